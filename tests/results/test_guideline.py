"""Guideline 14's figures, against those worked out here from the simulator at the best estimate."""

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._results.verification import best_estimate

PRIORS = {"base": (2, 30), "loss": (0.5, 6)}


def fitted(cold, measured):
    design = cj.design(PRIORS, 20)
    runs = [p["base"] + p["loss"] * cold for p in design.to_dict("records")]
    ensemble = cj.Ensemble(design, pd.DataFrame(dict(enumerate(runs))), PRIORS, unit="kWh")
    fit = cj.calibrate(ensemble, measured, discrepancy="skip", ess=50)
    best = dict(zip(PRIORS, best_estimate(fit._model)))
    return fit.guideline14.iloc[0], best["base"] + best["loss"] * cold


def figures(observed, simulated):
    miss, free = np.asarray(observed - simulated), len(observed) - 1
    return np.array([np.sqrt(miss @ miss / free), miss.sum() / free]) / observed.mean()


def bills(frequency):
    days = pd.date_range("2021-01-01", "2023-12-31")
    cold = pd.Series(np.maximum(7 + 10 * np.cos(np.arange(len(days)) / 58.1), 0), days)
    scatter = 1 + 0.01 * np.random.default_rng(0).standard_normal(12)
    periods = pd.interval_range(days[0], periods=12, freq=frequency, closed="left")
    return cold, (9 + 2.5 * cold).resample(frequency).sum()[:12] * scatter, periods


def test_a_bill_is_judged_though_a_condition_has_a_gap_in_it():
    cold, used, periods = bills("MS")
    used.iloc[0] *= 1.8
    outside = (16 - cold).mask((cold.index >= "2021-01-10") & (cold.index < "2021-01-15"))
    measured = cj.Measurements(
        used.values, {"Te": outside}, time=periods, aggregate="sum", unit="kWh"
    )
    row, best = fitted(cold, measured)
    expected = figures(used, best.resample("MS").sum()[:12])
    assert row[["cv_rmse", "nmbe"]].tolist() == pytest.approx(expected, abs=1e-3)
    assert (row["degrees_of_freedom"], row["passes"]) == (11, False)


def test_quarters_have_figures_and_no_limits():
    cold, used, periods = bills("QS")
    row, _ = fitted(cold, cj.Measurements(used.values, time=periods, aggregate="sum", unit="kWh"))
    assert row["cv_rmse"] < 0.03
    assert row[["interval", "passes", "cv_rmse_limit"]].isna().all()


def test_quarter_hours_are_judged_as_hours():
    time = pd.date_range("2021-01-01", periods=192, freq="15min")
    cold = pd.Series(5 + 4 * np.sin(np.arange(192) / 15), time)
    cycling = np.tile([1.45, 0.55, 1.4, 0.6], 48) + np.random.default_rng(0).normal(0, 0.05, 192)
    used = (9 + 2.5 * cold) * cycling
    row, best = fitted(cold, cj.Measurements(used, unit="kWh", outliers="keep"))
    expected = figures(used.resample("h").sum(), best.resample("h").sum())
    assert figures(used, best)[0] > 0.3
    assert row[["cv_rmse", "nmbe"]].tolist() == pytest.approx(expected, abs=1e-3)
    assert (row["interval"], row["degrees_of_freedom"], row["passes"]) == ("hourly", 47, True)
