"""Steering and focus, which compile nothing and so are quick to test on many cases."""

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._priors.priors import make_priors
from calibro_jax._search.failures import FailureMap, blown_up, failure_notices
from calibro_jax._search.focus import choose_focus
from calibro_jax._search.misses import Misses
from calibro_jax._search.screening import inert
from calibro_jax._search.steering import Steering
from tests import rooms

HOURS = np.linspace(0.3, 12, 40)


def steer(function, priors, truth, noise_sd, most=200, works=lambda z: True):
    """The runs that worked, those that did not, and the focus that they lead to."""
    table, clean = make_priors(priors).table, function(np.array(truth))
    noise = noise_sd * np.random.default_rng(0).standard_normal(len(clean))
    measured, steering = cj.Measurements(clean + noise, noise_sd=noise_sd), Steering(table, 0)
    asked = batch = cj.design(priors, 40).to_numpy()
    while len(batch):
        worked = np.array([works(z) for z in asked])
        series = [Misses.of(measured, np.array([function(z) for z in asked[worked]]))]
        batch = steering.advise(asked[worked], series, asked[~worked], most - len(asked)).batch
        asked = np.vstack([asked, batch])
    return asked[worked], asked[~worked], choose_focus(asked[worked], series, table)


def test_both_of_two_modes_are_kept():
    def rates(z):
        return np.exp(-z[0] * HOURS) + np.exp(-z[1] * HOURS)

    modes = steer(rates, {"a": (0.05, 5), "b": (0.05, 5)}, [0.2, 2.0], 0.002)[2].guesses
    np.testing.assert_allclose(modes[np.argsort(modes[:, 0])], [[0.2, 2], [2, 0.2]], rtol=0.03)


def test_a_ridge_is_followed_to_both_of_its_ends():
    """Only the ratio is fixed, at 1, so the posterior of log10 a is uniform from -4 to 4."""

    def ratio(z):
        return np.exp(-HOURS * z[0] / (z[0] + z[1]) * z[2])

    priors = {
        "a": dist.LogUniform(1e-4, 1e4),
        "b": dist.LogUniform(1e-4, 1e4),
        "rate": (0.499, 0.501),
    }
    focus = steer(ratio, priors, [1, 1, 0.5], 0.01, most=120)[2]
    a, b, _ = np.log10(make_priors(priors).table.to_parameters(focus.particles[0], np)).T
    assert np.abs(a - b).max() < 0.1
    # Each end has a tenth of the mass. The mean of two draws of the prior gets there one time in fifty.
    assert np.sum(a < -3.2) >= 4 and np.sum(a > 3.2) >= 4


def test_five_parameters_are_found_among_thirty():
    def five(z):
        return (
            z[0] * np.exp(-HOURS / z[6]) + z[12] * np.sin(HOURS + z[18]) + np.log(z[24]) * HOURS / 9
        )

    priors = {f"p{i}": (0.5, 2.0) for i in range(30)}
    focus = steer(five, priors, np.linspace(0.7, 1.6, 30), 0.01)[2]
    assert np.flatnonzero(focus.active).tolist() == [0, 6, 12, 18, 24]
    np.testing.assert_allclose(focus.guesses[0][::6], np.linspace(0.7, 1.6, 30)[::6], rtol=0.05)


def test_runs_keep_out_of_a_region_that_fails_and_its_share_is_told():
    def line(z):
        return (z[0] + z[1]) * HOURS

    good, bad, _ = steer(
        line, {"a": (0, 1), "b": (0, 1)}, [0.5, 0.5], 0.1, works=lambda z: z[0] < 0.6
    )
    assert len(bad) - 16 < 0.25 * (len(good) + len(bad) - 40)  # 16 of the first 40 fail.
    ridge = np.column_stack([np.linspace(0, 1, 200), np.linspace(1, 0, 200)])
    assert failure_notices(good, bad, ridge)[0].figure == pytest.approx(0.4, abs=0.08)


def test_failures_at_random_mark_no_region():
    points = np.random.default_rng(0).random((120, 3))
    assert not failure_notices(points[12:], points[:12], points)
    moved = (
        FailureMap.of(points[12:], points[:12]).retreat(points[:40] + 0.01) != points[:40] + 0.01
    )
    assert moved.any(1).mean() < 0.2


def test_detail_that_cannot_be_followed_is_taken_for_noise():
    steps = np.arange(200.0)

    def switching(z):
        return 1.0 * ((steps * z[1] + 40 * z[0] * z[1]) % 1 < z[0])

    focus = steer(
        switching, {"duty": (0.2, 0.8), "rate": (0.1, 40)}, [0.4, 17.123], 0.02, most=100
    )[2]
    assert focus.form.broad and focus.guesses[0][0] == pytest.approx(0.4, abs=0.12)


def test_a_smooth_response_is_emulated_in_logarithms_and_in_any_order():
    runs, table = rooms.ensemble(), make_priors(rooms.PRIORS).table
    design, order = runs.parameters.to_numpy(), np.random.default_rng(0).permutation(64)
    focus, other = (
        choose_focus(design[rows], [Misses.of(rooms.measured(), runs.outputs[rows])], table)
        for rows in (np.arange(64), order)
    )
    assert not focus.form.broad and focus.overview.bend[1] > 0.1
    np.testing.assert_array_equal(focus.runs, order[other.runs])


@given(st.sets(st.integers(0, 39), max_size=8), st.floats(100, 1e200), st.integers(0, 99))
def test_exactly_the_runs_that_blew_up_are_found(rows, factor, seed):
    outputs = 20 + np.random.default_rng(seed).standard_normal((40, 12))
    outputs[list(rows)] *= factor
    assert set(np.flatnonzero(blown_up(outputs, np.full(12, 20.0)))) == rows


def test_far_runs_stay_if_the_measurements_are_far_too():
    outputs = np.exp(np.linspace(0, 30, 40))[:, None] * np.ones(5)
    assert blown_up(outputs).any() and not blown_up(outputs, outputs[-2]).any()


@given(st.lists(st.floats(0, 2), min_size=1, max_size=30))
def test_inert_parameters_have_no_effect_together_and_one_is_always_left(effects):
    held = inert(np.array(effects))
    assert np.sum(np.square(effects)[held]) < 0.1 and not held.all()
