"""The whole method on the test box, at the paper's size."""

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax import testbox

QUICK = {"discrepancy": "skip", "ess": 200}


def assert_same_posterior(first, second, sds=0.3, spread=0.25):
    ours, theirs = first.summary(), second.summary().loc[list(first.parameter_names)]
    assert (abs(ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < sds
    assert abs(ours["sd"] / theirs["sd"] - 1).max() < spread


def test_each_upgrade_wins_decisively_and_the_missing_leak_is_named(
    fit, sealed_fit, weather, measured
):
    first = cj.calibrate(testbox.ensemble("M1", weather), measured, **QUICK)
    table = cj.compare({"M1": first, "M2": sealed_fit, "M3": fit})
    assert list(table.index) == ["M3", "M2", "M1"]
    assert list(table["verdict"]) == ["best", "decisive", "decisive"]
    assert np.diff(table["log10_bayes_factor"]).min() > 2
    assert sealed_fit.attribution.loc[0, ["boundary", "confirmed"]].tolist() == ["Ws", True]
    assert sealed_fit.effects.query("boundary == 'Ws'")[["value", "error"]].corr().iloc[0, 1] < -0.8
    assert not fit.attribution[["confirmed", "significant"]].any(axis=None)
    assert not fit.warnings


@pytest.mark.slow
def test_the_emulated_fit_is_the_simulators_own(fit, weather, measured):
    direct = cj.calibrate(
        testbox.simulator("M3", weather), measured, priors=testbox.PRIORS["M3"], **QUICK
    )
    assert_same_posterior(fit, direct)
    assert abs(fit.log10_evidence.estimate - direct.log10_evidence.estimate) * np.log(10) < 1
    assert set(direct.attribution["boundary"]) == {*measured.boundary, "time of day", "trend"}


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_units_and_order_do_not_matter(method, fit, paper_fit, runs, measured):
    original = fit if method == "robust" else paper_fit
    order = np.random.default_rng(0).permutation(len(runs))
    table = runs.parameters.iloc[order, ::-1]
    moved = cj.calibrate(
        cj.Ensemble(table, 1000 * (runs.outputs[order] + 273.15), testbox.PRIORS["M3"]),
        cj.Measurements(
            1000 * (measured.observed + 273.15),
            measured.boundary,
            1000 * measured.noise_sd,
            angles=["Wd"],
        ),
        method=method,
        seed=1,
        **QUICK if method == "robust" else {"ess": 200},
    )
    # One parameter has a thin tail. Its sd varies by 5% between seeds, and under the paper's preset its mean
    # varies by 0.05 sd.
    assert_same_posterior(moved, original, 0.3 if method == "paper" else 0.15)
    # A density of the measurements scales with their unit, by the same factor for every variant.
    shift = moved.log10_evidence.estimate + 3 * len(measured) - original.log10_evidence.estimate
    assert abs(shift) < 4 * np.hypot(moved.log10_evidence.se, original.log10_evidence.se)


@pytest.mark.slow
def test_gaps_and_failed_runs_barely_move_the_posterior(fit, runs, measured):
    generator = np.random.default_rng(1)
    observed, outputs = measured.observed.copy(), runs.outputs.copy()
    observed[generator.choice(384, 38, replace=False)] = np.nan
    outputs[generator.choice(100, 5, replace=False), 200:] = np.nan
    damaged = cj.calibrate(
        cj.Ensemble(runs.parameters, outputs, testbox.PRIORS["M3"]),
        cj.Measurements(observed, noise_sd=measured.noise_sd),
        **QUICK,
    )
    assert_same_posterior(damaged, fit, 1.0)
    assert {("gaps", 38), ("failed_runs", 5)} <= {(w.code, w.figure) for w in damaged.warnings}


@pytest.mark.slow
def test_a_flux_series_narrows_the_posterior(fit, weather, measured):
    series = {"indoor": measured, "flux": testbox.measurements(weather[:192], output="flux")}
    both = cj.calibrate(testbox.ensemble("M3", weather, output="both"), series, **QUICK)
    summary = both.summary()
    narrowing = summary["sd"] / fit.summary()["sd"]
    assert narrowing.max() < 1.05 and narrowing.min() < 0.9
    assert (abs(summary["mean"] - list(testbox.TRUTH.values())) < 3.5 * summary["sd"]).all()
    assert both.attribution.groupby("series").size().to_dict() == {"flux": 7, "indoor": 7}
    assert {k: v.shape for k, v in both.emulator(testbox.TRUTH).items()} == {
        "indoor": (384,),
        "flux": (192,),
    }
