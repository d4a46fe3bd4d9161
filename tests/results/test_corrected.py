"""A linear simulator that lacks the wind, which `b` half imitates."""

import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax import plots
from calibro_jax._cli import main
from calibro_jax._diagnosis import term_sizes
from tests import toy

LATER = toy.TIME + pd.Timedelta(days=30)


def wind(seed):
    return np.random.default_rng(seed).gamma(1.5, 0.4, toy.STEPS) + 0.8 * toy.SHAPES[1]


def measured(seed, time=toy.TIME, **options):
    values = pd.Series(toy.observed(seed=seed) + 0.4 * wind(seed), time)
    return cj.Measurements(values, {"wind": wind(seed)}, toy.NOISE, unit="K", **options)


@pytest.fixture(scope="module")
def windy():
    return cj.calibrate(toy.runs(), measured(0), ess=100, discrepancy="skip")


def test_a_sound_model_has_no_correction(plain):
    assert plain.corrected is None
    with pytest.raises(cj.InputError, match="confirmed cause"):
        plots.missing_term(plain)


def test_the_corrected_parameters_are_those_of_the_right_regression(windy):
    design = np.column_stack([*toy.SHAPES, wind(0)])
    right = np.linalg.lstsq(design, measured(0).observed)[0][:2]
    plain, corrected = windy.summary().loc["b"], windy.corrected.summary()
    assert abs(plain["mean"] - right[1]) > 0.3
    np.testing.assert_array_less(np.abs(corrected["mean"] - right), 2 * corrected["sd"])
    assert (
        abs(corrected.loc["b", "mean"] - right[1]) < 0.2 and "a" not in windy.corrected.unidentified
    )
    twice, (mean, sd) = (
        windy.corrected.derive(lambda p: 2 * p["a"]),
        corrected.loc["a", ["mean", "sd"]],
    )
    assert twice.mean == pytest.approx(2 * mean, abs=4 * 2 * sd / np.sqrt(100))
    assert np.corrcoef(windy.corrected.term["mean"], wind(0))[0, 1] > 0.95


def test_an_amplitude_that_is_too_small_misses_the_truth_and_one_too_large_learns_nothing(
    monkeypatch,
):
    """The fault is mostly a copy of what ``b`` does, and more so than its cause is."""
    rest = np.random.default_rng(7).standard_normal(toy.STEPS)
    wind = pd.Series(toy.SHAPES[1] + 0.5 * rest, toy.TIME)
    given = cj.Measurements(
        pd.Series(toy.observed() + 0.27 * toy.SHAPES[1] + 0.1 * rest, toy.TIME),
        {"wind": wind},
        toy.NOISE,
    )

    def corrected(shift):
        mean, sd = term_sizes.HIDDEN_PRIOR
        with monkeypatch.context() as patch:
            patch.setattr(term_sizes, "HIDDEN_PRIOR", (mean + shift, sd))
            return (
                cj.calibrate(toy.runs(), given, ess=100, discrepancy="skip")
                .corrected.summary()
                .loc["b"]
            )

    small, right, large = map(corrected, (-4, 0, 3))
    assert small["hdi_low"] > toy.TRUTH[1] > right["hdi_low"] and right["sd"] < 0.21 < large["sd"]


def test_the_term_follows_new_weather_and_the_plain_prediction_has_none(windy):
    new = measured(1, LATER)
    plain, corrected = windy.predict(toy.runs(), new), windy.corrected.predict(toy.runs(), new)
    assert corrected.scores["rmse"] < 1.3 * toy.NOISE < 0.75 * plain.scores["rmse"]
    assert corrected.scores["coverage"] > 0.9 and "term" not in plain.table
    unmeasured = windy.corrected.predict(toy.runs(), boundary={"wind": wind(1)})
    np.testing.assert_allclose(unmeasured.table["mean"], corrected.table["mean"], atol=1e-6)
    with pytest.raises(cj.InputError, match="lacks 'wind'"):
        windy.corrected.predict(toy.runs())


def test_a_gap_in_the_new_weather_is_not_filled(windy):
    gappy = np.where(np.arange(toy.STEPS) == 9, np.nan, wind(1))
    found = windy.corrected.predict(toy.runs(), boundary={"wind": gappy})
    assert np.flatnonzero(found.table["mean"].isna()).tolist() == [9] and toy.codes(found) == {
        "gaps"
    }


def test_a_period_that_goes_on_from_the_fit_carries_the_terms_state(windy):
    given, tail = measured(0), slice(60, None)
    whole = windy.corrected.predict(toy.runs(), given).table
    np.testing.assert_allclose(whole["term"], windy.corrected.term["mean"], atol=toy.NOISE)
    last = cj.Measurements(pd.Series(given.observed, toy.TIME)[tail], {"wind": wind(0)[tail]})
    runs = cj.Ensemble(toy.runs().parameters, toy.runs().outputs, toy.PRIORS, time=toy.TIME)
    found = windy.corrected.predict(runs, last).table
    np.testing.assert_allclose(found["term"], whole["term"][tail], atol=0.003)


def test_a_quantity_that_was_never_fitted_says_so(windy):
    flux = cj.Measurements(50 * toy.observed(), noise_sd=0.5, unit="W")
    runs = toy.runs(shapes=50 * toy.SHAPES)
    for source in (windy, windy.corrected):
        table = (found := source.predict(runs, flux)).table
        assert "unfitted_quantity" in toy.codes(found)
        assert (table["high"] - table["mean"]).min() > 0.95 * table["mean"].std(ddof=0)


def test_it_is_saved_exported_and_shown(windy, tmp_path):
    windy.save(tmp_path / "fit.nc")
    loaded = cj.load(tmp_path / "fit.nc").corrected
    assert loaded.summary().equals(windy.corrected.summary()) and loaded.term.equals(
        windy.corrected.term
    )
    new = toy.runs(), measured(1, LATER)
    np.testing.assert_allclose(
        *(each.predict(*new).table for each in (loaded, windy.corrected)), atol=1e-6
    )
    means = az.summary(loaded.to_arviz(), round_to=6)["mean"]
    np.testing.assert_array_less(
        np.abs(means - loaded.summary()["mean"]), 0.3 * loaded.summary()["sd"]
    )
    for shown in (repr(windy), windy._repr_html_(), repr(loaded), loaded._repr_html_()):
        assert "To learn about the real thing" in shown and "corrected 95% HDI" in shown
    assert any(
        "fit.corrected" in w.message for w in windy.warnings if w.code == "biased_parameters"
    )
    np.testing.assert_array_equal(
        np.ravel(plots.missing_term(windy))[0].lines[0].get_ydata(), loaded.term["mean"]
    )
    plt.close("all")


@pytest.mark.slow
def test_a_jax_simulator_and_a_second_series_are_corrected_too(windy):
    def simulate(z):
        return {"y": z @ toy.SHAPES, "other": z[0] * toy.SHAPES[0]}

    other = cj.Measurements(toy.observed([1.2, 0], seed=3), noise_sd=toy.NOISE)
    fit = cj.calibrate(
        simulate, {"y": measured(0), "other": other}, priors=toy.PRIORS, ess=100, discrepancy="skip"
    )
    both, alone = fit.corrected.summary(), windy.corrected.summary()
    assert (
        both.loc["a", "sd"] < alone.loc["a", "sd"] and not fit.corrected.term["other"]["mean"].any()
    )
    assert both.loc["b", "mean"] == pytest.approx(alone.loc["b", "mean"], abs=alone.loc["b", "sd"])


@pytest.mark.slow
def test_a_study_reports_it(windy, tmp_path):
    study = toy.write_study(tmp_path, ["full"], 'boundary = ["wind"]')
    pd.DataFrame({"y": measured(0).observed, "wind": wind(0)}, toy.TIME).to_csv(
        tmp_path / "log.csv"
    )
    assert main(["run", str(study), "--out", str(tmp_path), "--quiet"]) == 0
    stored = json.loads((tmp_path / "results.json").read_text())["models"]["full"]["corrected"]
    expected = windy.corrected.summary().loc["b"]
    assert stored["parameters"]["b"]["mean"] == pytest.approx(expected["mean"], abs=expected["sd"])
    assert "What the simulator lacks in y" in (tmp_path / "report.html").read_text()
    assert len(pd.read_csv(tmp_path / "tables" / "missing_term.csv")) == toy.STEPS
