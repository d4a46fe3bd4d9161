"""Warps, rough kernels and the kernel that all components share."""

import jax
import numpy as np
import pytest
from scipy import special

import calibro_jax as cj
from calibro_jax._emulator.cross_validated import train_with_one_kernel
from calibro_jax._emulator.kernels import KERNELS, profile
from calibro_jax._emulator.shared_kernel import Form, SharedKernel
from calibro_jax._search.ladder import best_form, with_combination
from tests import rooms

DESIGN = np.random.default_rng(0).uniform(0.1, 3, (50, 2))
VALUES = np.column_stack([np.sin(DESIGN), np.log(DESIGN).prod(1), DESIGN.sum(1)])


@pytest.mark.parametrize("kernel, order", [("matern32", 1.5), ("matern52", 2.5)])
def test_rough_kernels_are_materns(kernel, order):
    squares = np.linspace(0.01, 3, 9)
    r = np.sqrt(4 * order * squares)
    expected = 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)
    np.testing.assert_allclose(profile(squares, kernel, np)[0], expected)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("combined", [False, True])
def test_the_gradient_of_the_likelihood_matches_differences(kernel, combined, monkeypatch):
    errors = []

    def search(loss, x, *_):
        x = x + 0.2 * np.random.default_rng(0).standard_normal(len(x))
        steps = 1e-5 * np.eye(len(x))
        errors.append([(loss(x + s)[0] - loss(x - s)[0]) / 2e-5 for s in steps] - loss(x)[1])
        return x

    form = Form(kernel, np.exp([0.3, 1]), np.exp([-2.0, -1]), np.exp(-5))
    if combined:
        form = SharedKernel.fit(DESIGN, VALUES, form, tune=False).combined(DESIGN)
    monkeypatch.setattr("calibro_jax._emulator.shared_kernel._search", search)
    SharedKernel.fit(DESIGN, VALUES, form)
    np.testing.assert_allclose(errors[0], 0, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS[::2])
@pytest.mark.parametrize("combined", [False, True])
def test_the_compiled_emulator_is_the_one_that_steers(kernel, combined, x64):
    form = Form(kernel, np.array([2.0, 0.0]), np.array([0.05, 0.1]), 1e-6)
    if combined:
        form = SharedKernel.fit(DESIGN, VALUES, form, tune=False).combined(DESIGN)
    quick, z = (
        SharedKernel.fit(DESIGN, 100 * VALUES, form, tune=False),
        np.array([[0.7, 2.9], [3.4, 0.2]]),
    )
    training = train_with_one_kernel(DESIGN, 100 * VALUES, 1.0, form, np.ones(50))
    coefficients, uncertainty = quick.moments(z)
    means, variances = jax.vmap(
        lambda x: (training.emulator.mean(x), training.emulator.variance(x).sum())
    )(np.pad(z, ((0, 0), (0, 6))))
    np.testing.assert_allclose(means, quick.mean + coefficients @ quick.axes.T, atol=1e-5)
    assert variances[0] / variances[1] == pytest.approx(uncertainty[0] / uncertainty[1], rel=1e-4)
    assert 1 <= variances[0] / (uncertainty[0] * quick.spread.sum()) < 20


def test_a_kink_gets_a_rough_kernel_and_noise_a_nugget():
    line = np.linspace(0, 1, 40)[:, None] - 0.52
    assert best_form(line, 100 * np.abs(line)).form.kernel != KERNELS[0]
    noise = np.random.default_rng(0).normal(0, 0.5, (50, 4))
    noisy = best_form(DESIGN, 10 * VALUES + noise)
    assert np.sqrt(noisy.spread.sum() * noisy.form.nugget / 4) == pytest.approx(0.5, rel=0.3)


def test_an_emulator_on_its_own_takes_logarithms_and_sets_blown_up_runs_aside():
    runs = rooms.ensemble()
    outputs = runs.outputs * np.where(np.arange(64) == 9, 1e3, 1)[:, None]
    with pytest.warns(cj.CalibrationWarning, match="blown_up_runs.*: 9"):
        emulator = cj.fit_emulator(
            cj.Ensemble(runs.parameters, outputs, rooms.PRIORS), noise_sd=0.05
        )
    np.testing.assert_allclose(emulator(rooms.TRUTH), rooms.room(rooms.TRUTH), atol=0.1)


def test_a_combination_follows_a_product_of_rates_of_which_one_levels_off():
    def run(z):
        rate = z[:, :1] / (1 / z[:, 1:2] + 1) / z[:, 2:]
        return 50 * np.tanh(np.log(rate) / np.array([1.0, 2, 4]))

    design, others = 10 ** np.random.default_rng(0).uniform(-3, 3, (2, 120, 3))
    plain = best_form(design, run(design))
    errors = [
        np.std(each.mean + each.coefficients(others) @ each.axes.T - run(others))
        for each in (plain, with_combination(design, run(design), plain))
    ]
    assert errors[1] < errors[0] / 3
