"""Fixed ensembles that are too coarse, runs that blow up, and long curved ridges."""

import jax.numpy as jnp
import numpy as np
import pytest

import calibro_jax as cj
from tests import rooms, toy


def test_a_coarse_emulator_widens_warns_and_says_what_to_expect():
    measured = rooms.measured()
    fit = cj.calibrate(rooms.ensemble(24), measured, ess=100)
    summary, expected = fit.summary(), fit.expected_rmse
    assert np.all((summary["hdi_low"] < [3, 7]) & (summary["hdi_high"] > [3, 7]))
    assert np.all(summary["sd"] > 2 * rooms.exact(measured.observed)[1])
    own = np.sqrt(np.mean((rooms.room(expected.parameters) - measured.observed) ** 2))
    assert expected.interval[0] < own < expected.interval[1] < 20 * own
    assert fit.verification is None and "emulator_coarse" in toy.codes(fit)
    assert list(expected.runs_to_confirm) == list(rooms.PRIORS) and "No run has confirmed" in repr(
        fit
    )


def test_runs_that_blew_up_are_named_and_move_nothing(plain):
    runs = toy.runs()
    outputs = runs.outputs * np.where(np.isin(np.arange(toy.RUNS), [3, 20]), 1e3, 1)[:, None]
    fit = toy.calibrate(cj.Ensemble(runs.parameters, outputs, toy.PRIORS))
    assert "3, 20" in next(n.message for n in fit.warnings if n.code == "blown_up_runs")
    assert np.all(
        np.abs(fit.summary()["mean"] - plain.summary()["mean"]) < 0.15 * plain.summary()["sd"]
    )


@pytest.mark.slow
def test_the_whole_of_a_thin_curved_ridge_is_sampled():
    """Only ``a b`` is seen, so a has the density 1 / a between the bounds that b allows."""
    measured = cj.Measurements(
        1.5 * toy.SHAPES[0] + 0.1 * np.random.default_rng(0).standard_normal(96), noise_sd=0.1
    )
    priors = {"a": (0.1, 10), "b": (0.1, 10)}
    fit = cj.calibrate(lambda z: z[0] * z[1] * toy.SHAPES[0], measured, priors=priors, ess=100)
    quantiles = np.quantile(fit.sample(2000)["a"], [0.05, 0.5, 0.95])
    np.testing.assert_allclose(
        quantiles, 0.15 * (10 / 0.15) ** np.array([0.05, 0.5, 0.95]), rtol=0.2
    )
    assert "mean_fits_poorly" in toy.codes(fit) and fit.verification.rmse < 0.11


@pytest.mark.slow
def test_the_emulators_error_does_not_excuse_a_wrong_models_evidence():
    wrong = rooms.measured().observed + 0.3 * np.sin(np.arange(96.0) / 3)
    measured, hours = cj.Measurements(wrong, noise_sd=rooms.NOISE), np.arange(1, 97) / 3

    def direct(z):
        return z[0] * -jnp.expm1(-hours / z[1]) + np.sin(hours) / jnp.hypot(1, z[1])

    looped = cj.calibrate(rooms.room, measured, priors=rooms.PRIORS, max_runs=200, ess=100)
    own = cj.calibrate(direct, measured, priors=rooms.PRIORS, ess=100)
    assert looped.log10_evidence.estimate == pytest.approx(own.log10_evidence.estimate, abs=0.4)
