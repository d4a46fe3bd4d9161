"""Causes and hidden error, against dense algebra and known faults."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

import calibro_jax as cj
from calibro_jax._diagnosis import modulation
from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.widening import hidden_variance
from tests import toy


def test_the_delay_of_a_cause_is_found():
    decay = np.exp(-1 / 4)
    effect = lfilter([1 - decay], [1, -decay], toy.WIND - toy.WIND.mean())
    fit = toy.calibrate(
        values=toy.observed() + effect, boundary={"other": toy.DRIFT, "wind": toy.WIND}
    )
    assert fit.attribution[["boundary", "confirmed"]].values.tolist() == [
        ["wind", True],
        ["other", False],
    ]
    assert fit.attribution["delay"][0] == 4


def test_a_condition_that_scales_a_parameter_is_named_with_it(tmp_path):
    generator = np.random.default_rng(3)
    current, cold, other = generator.standard_normal((3, 240))
    ramp, cold = np.linspace(0, 1, 240), lfilter([0.45], [1, -0.9], cold)
    design = generator.uniform(0, 2, (20, 2))
    runs = cj.Ensemble(
        pd.DataFrame(design, columns=["level", "resistance"]),
        design @ [ramp, current],
        {"level": (0, 2), "resistance": (0, 2)},
    )
    # The resistance is 1 where `cold` is -1, which is not its mean.
    values = ramp + (1 + 0.2 * (cold + 1)) * current + 0.05 * generator.standard_normal(240)
    measured = cj.Measurements(values, {"other": other, "cold": cold})
    cj.calibrate(runs, measured, ess=100, discrepancy="skip").save(tmp_path / "fit.nc")
    fit = cj.load(tmp_path / "fit.nc")
    assert fit.attribution.query("confirmed")[["boundary", "scales"]].values.tolist() == [
        ["cold", "resistance"]
    ]
    assert any("Let 'resistance' depend on 'cold'" in w.message for w in fit.warnings)
    plain, corrected = (each.summary().loc["resistance"] for each in (fit, fit.corrected))
    assert corrected["hdi_low"] < 1 < plain["hdi_low"]


def test_an_error_that_follows_a_parameters_effect_blames_no_condition_for_scaling_it():
    generator, blamed = np.random.default_rng(0), []
    effect = np.exp(-(((np.arange(240) - 100) / 25) ** 2))[:, None]
    for _ in range(40):
        shocks = generator.standard_normal((3, 240))
        bump, condition = lfilter([0.3], [1, -0.95], shocks[:2])
        model = ErrorModel.of(5 * effect[:, 0] * bump + shocks[2] / 5, np.ones(240), np.ones(240))
        known = effect, model.fit(effect)
        blamed.append(modulation.log_p_value(model, *known, condition[:, None], effect, 0.0))
    assert np.mean(np.exp(blamed) < 0.01) <= 0.075


def test_restricted_likelihood_matches_dense_algebra():
    generator = np.random.default_rng(0)
    weight, elapsed = generator.uniform(0.5, 2, (2, 96))
    residual, effects = (
        weight * (toy.observed() + toy.DRIFT),
        np.linalg.qr(toy.SHAPES.T * weight[:, None])[0],
    )
    found, time = ErrorModel(residual, weight, elapsed).fit(effects), np.cumsum(elapsed)
    process = np.exp(found.log_ratio - abs(time[:, None] - time) / np.exp(found.log_memory))
    outside = np.linalg.svd(effects)[0][:, 2:]
    covariance = (
        found.white_variance
        * outside.T
        @ (np.eye(96) + np.outer(weight, weight) * process)
        @ outside
    )
    expected = stats.multivariate_normal.logpdf(outside.T @ residual, cov=covariance)
    assert found.log_likelihood - 47 * np.log(2 * np.pi * np.e) == pytest.approx(expected)


@given(st.integers(0, 999), st.integers(20, 60), st.integers(1, 3))
def test_hidden_variance_is_the_sum_over_shifts(seed, steps, count):
    generator = np.random.default_rng(seed)
    directions = np.linalg.qr(generator.normal(size=(steps, count)))[0]
    residual = generator.normal(size=steps).cumsum()
    left = residual - directions @ (directions.T @ residual)
    shifted = np.array([np.roll(directions, shift, axis=0) for shift in range(steps)])
    seen = np.sum((left @ shifted) ** 2, axis=0)
    unabsorbed = np.sum(1 - np.sum((directions.T @ shifted) ** 2, axis=1), axis=0)
    np.testing.assert_allclose(hidden_variance(directions, residual), seen / unabsorbed)


@pytest.mark.parametrize("memory", [0.01, 4.0, 16.0])
def test_hidden_variance_is_on_average_what_a_stationary_error_has_along_a_direction(memory):
    steps, generator = np.arange(384), np.random.default_rng(0)
    pulses = lfilter([1], [1, -0.7], generator.normal(size=(2, 384))).T
    directions = np.linalg.qr(pulses - pulses.mean(0))[0]
    covariance = np.exp(-abs(steps[:, None] - steps) / memory)
    errors = generator.multivariate_normal(np.zeros(384), covariance, 300, method="cholesky")
    found = np.mean([hidden_variance(directions, error) for error in errors], axis=0)
    assert found == pytest.approx(np.diag(directions.T @ covariance @ directions), rel=0.12)
