"""Noise that grows with the signal."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._data.transforms import TRANSFORMS, Transform
from calibro_jax._diagnosis.fanning import fanning
from tests import toy

LOGS = toy.runs()
RUNS = cj.Ensemble(LOGS.parameters, np.exp(LOGS.outputs), toy.PRIORS)
COUNTS = np.exp(toy.observed())


def calibrate(**options):
    return cj.calibrate(RUNS, cj.Measurements(COUNTS, **options), ess=100, discrepancy="skip")


@pytest.fixture(scope="module")
def logged():
    return calibrate(noise_sd=toy.NOISE, transform="log")


def test_a_log_is_a_fit_to_the_logs_with_their_jacobian(logged, plain):
    np.testing.assert_allclose(logged.summary()["mean"], plain.summary()["mean"], atol=2e-3)
    expected = plain.log10_evidence.estimate - np.log10(COUNTS).sum()
    assert logged.log10_evidence.estimate == pytest.approx(expected, abs=0.1)


def test_results_are_in_the_users_units_also_after_loading(logged, plain, tmp_path):
    logged.save(tmp_path / "fit.nc")
    fit = cj.load(tmp_path / "fit.nc")
    table, logs = fit.predict().table, plain.predict().table
    np.testing.assert_allclose(table, np.exp(logs), rtol=5e-3)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean((COUNTS - table["mean"]) ** 2)))
    np.testing.assert_allclose(fit.emulator(toy.TRUTH), np.exp(toy.TRUTH @ toy.SHAPES), rtol=1e-3)
    assert fit.predict(RUNS, fit.measured).scores["rmse"] == pytest.approx(fit.rmse, rel=0.02)
    with pytest.raises(cj.InputError, match="Give both the same"):
        fit.predict(RUNS, cj.Measurements(COUNTS))


def test_the_likelihood_is_one_of_raw_measurements(logged, plain, x64):
    other = np.exp(toy.observed(seed=1))
    expected = plain.log_likelihood(toy.TRUTH, np.log(other)) - np.log(other).sum()
    assert logged.log_likelihood(toy.TRUTH, other) == pytest.approx(float(expected), abs=0.01)
    same_draws = cj.Fit(replace(logged._model, evidence=plain._model.evidence))
    by_logs = same_draws.evidence_gradient().observed * COUNTS + 1
    np.testing.assert_allclose(by_logs, plain.evidence_gradient().observed, atol=0.05)


def test_even_noise_is_warned_of_and_loses_the_comparison(logged):
    even = calibrate()
    assert 'transform="log"' in next(n.message for n in even.warnings if n.code == "noise_grows")
    assert cj.compare({"even": even, "log": logged})["verdict"].to_dict() == {
        "log": "best",
        "even": "decisive",
    }


@pytest.mark.parametrize("power, expected", [(0, None), (0.5, "sqrt"), (1, "log")])
def test_the_transform_that_is_suggested_follows_the_noise(power, expected):
    level = np.exp(2 + 2 * np.sin(np.arange(400) / 9))
    for seed in range(20):
        found = fanning(
            level,
            0.05 * level**power * np.random.default_rng(seed).standard_normal(400) + 0.1 * level,
        )
        assert (found and found[0]) == expected


@given(st.sampled_from(TRANSFORMS), st.floats(1e-6, 1e6), st.floats(1, 1e6))
def test_a_transform_has_its_inverse_and_its_slope(kind, smallest, factor):
    transform, value = Transform(kind, smallest), np.array(smallest * factor)
    assert transform.restore(transform.simulated(value)) == pytest.approx(value, rel=1e-6)
    slope = (transform.measured(value * (1 + 1e-6)) - transform.measured(value)) / (1e-6 * value)
    assert np.log(slope) == pytest.approx(transform.log_slope(value), abs=1e-4)
    assert np.isfinite(
        [*transform.simulated(np.array([0, -1.0])), transform.log_slope(np.array(0.0))]
    ).all()


def test_a_floored_output_has_a_finite_gradient(x64):
    assert np.isfinite(jax.grad(lambda x: Transform("sqrt").simulated(x, jax.numpy))(0.0))


@pytest.mark.parametrize(
    "kind, value, text", [("log", 0, "row 2.*sqrt"), ("sqrt", -1, "row 2"), ("ln", 1, "'log'")]
)
def test_what_a_transform_cannot_take_is_refused(kind, value, text):
    with pytest.raises(cj.InputError, match=text):
        cj.Measurements([1.0, value, 2.0, np.nan], transform=kind)
