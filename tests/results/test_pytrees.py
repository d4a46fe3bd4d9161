"""A fit inside other JAX and NumPyro programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import calibro_jax as cj
from tests import toy


def test_pytrees_pass_through_every_transformation_in_either_precision(fit):
    def program(emulator, density, discrepancy, draws):
        def one(total, z):
            value, gradient = jax.value_and_grad(density)(z)
            return total + value, (emulator(z), gradient)

        total, (means, gradients) = jax.lax.scan(one, 0.0, draws)
        other = jax.value_and_grad(discrepancy)(jnp.array([3.7, -3, -1, -1, -2, -2, -3, -4]))
        return total / len(draws), means, gradients, jax.vmap(emulator.variance)(draws), *other

    arguments = (
        fit.emulator,
        fit.log_density,
        fit.discrepancy_log_density,
        fit.sample(20).to_numpy(),
    )
    single = jax.device_get(jax.jit(program)(*arguments))
    with jax.enable_x64(True):
        double = jax.device_get(jax.jit(program)(*arguments))
    assert all(
        a.dtype == np.float32 and b.dtype == np.float64 and np.isfinite(a).all()
        for a, b in zip(single, double)
    )
    noise, sd = fit.measured.noise_sd, fit.summary()["sd"].to_numpy()
    assert abs(single[1] - double[1]).max() < 0.01 * noise
    assert abs(np.sqrt(single[3]) - np.sqrt(double[3])).max() < 0.01 * noise
    assert abs(single[0] - double[0]) < 0.05 and abs(single[4] - double[4]) < 0.1
    assert abs((single[2] - double[2]) * sd).max() < 0.1


@pytest.mark.slow
def test_float32_keeps_its_digits_where_the_emulator_is_all_but_exact():
    """Many runs of a smooth response give the worst-conditioned kernels."""
    time, priors = np.linspace(0, 1, toy.STEPS), {"level": (1, 3), "rate": (1, 6)}
    table = cj.design(priors, toy.RUNS)
    runs = cj.Ensemble(
        table, [level * np.exp(-rate * time) for level, rate in table.values], priors
    )
    noise = np.random.default_rng(0).normal(0, 0.002, toy.STEPS)
    fit = toy.calibrate(runs, 2.7 * np.exp(-5 * time) + noise, 0.002)
    draws, sd = fit.sample(20).to_numpy(), fit.summary()["sd"].to_numpy()

    def at(emulator, density, z):
        return emulator(z), jax.grad(density)(z), jax.hessian(density)(z)

    program = jax.jit(jax.vmap(at, (None, None, 0)))
    single = jax.device_get(program(fit.emulator, fit.log_density, draws))
    with jax.enable_x64(True):
        double = jax.device_get(program(fit.emulator, fit.log_density, draws))
    for low, high, scale in zip(single, double, (1 / 0.002, sd, np.outer(sd, sd))):
        assert low.dtype == np.float32 and abs((low - high) * scale).max() < 0.01


def test_closures_work_in_one_precision_after_the_other():
    fit, programs = toy.calibrate(), []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            programs.append(jax.jit(lambda z: fit.emulator(z).sum() + fit.log_density(z)))
            assert programs[-1](toy.TRUTH).dtype == (np.float64 if x64 else np.float32)


def test_no_float32_product_is_left_to_a_gpus_ten_bits(fit):
    def program(emulator, density, discrepancy, z):
        gradients = jax.grad(density)(z), jax.grad(discrepancy)(-jnp.ones(8))
        return emulator(z), emulator.variance(z), gradients

    z = fit.summary()["mean"].to_numpy()
    text = (
        jax.jit(program)
        .lower(fit.emulator, fit.log_density, fit.discrepancy_log_density, z)
        .as_text()
    )
    products = [line for line in text.splitlines() if "dot_general" in line and "f32" in line]
    assert len(products) > 10 and all("HIGHEST" in line for line in products)
