"""Which parameter changed, and when."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import calibro_jax as cj
from calibro_jax._diagnosis.change_evidence import Regression, Scan, Stretch, during
from calibro_jax._diagnosis.errors_in_time import ErrorFit, ErrorModel
from tests import houses
from tests.houses import COLD, DAYS, TRUE, errors, house, measured
from tests.release.surface import FIXTURES
from tests.toy import codes


def test_a_step_is_named_dated_sized_and_kept_and_no_trend_is_blamed(tmp_path):
    fit = houses.fit(
        measured(house(TRUE) + 0.55 * COLD * (DAYS >= "2021-10-14") + errors(0), "2021")
    )
    ((_, row),) = fit.changes().iterrows()
    assert row["parameter"] == "loss" and pd.isna(row["end"]) and row["probability"] > 0.99
    assert (
        row["start_low"]
        <= pd.Timestamp("2021-10-14")
        <= row["start_high"]
        < pd.Timestamp("2021-10-21")
    )
    assert row["after"] - row["before"] == pytest.approx(0.55, abs=4 * row["sd"])
    assert row["before"] == pytest.approx(2.5, abs=0.05) and 0.008 < row["sd"] < 0.02
    assert "parameter_changed" in codes(fit) and not fit.attribution["confirmed"].any()
    assert "'loss' rose by 2" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    assert cj.load(tmp_path / "fit.nc").changes().equals(fit.changes())


def test_a_change_that_comes_back_is_found_beside_another():
    away = (DAYS >= "2021-06-10") & (DAYS <= "2021-07-20")
    use = house(TRUE) - 5 * away - 0.5 * COLD * (DAYS >= "2021-11-10") + errors(1)
    table = houses.fit(measured(use, "2021")).changes().set_index("parameter")
    assert sorted(table.index) == ["base", "loss"] and pd.isna(table.loc["loss", "end"])
    assert table.loc["base", ["start", "end"]].tolist() == [
        pd.Timestamp("2021-06-10"),
        pd.Timestamp("2021-07-20"),
    ]


def test_a_retrofit_is_dated_in_three_years_of_bills():
    use = house(TRUE) - COLD * (DAYS >= "2022-11-01") + errors(2, 1, 10)
    row = houses.fit(houses.bills(use, slice(None))).changes().iloc[0]
    assert row["parameter"] == "loss" and abs((row["start"] - pd.Timestamp("2022-11-01")).days) < 32


@pytest.mark.parametrize(
    "error", [0 * COLD, errors(3, 3, 60), 4 * np.sin(np.arange(len(DAYS)) / 70), 0.05 * COLD**2]
)
def test_noise_a_drift_and_a_missing_cause_are_no_change(error):
    table = houses.fit(measured(house(TRUE) + error + errors(4), "2021")).changes()
    assert table.empty and list(table)[:5] == [
        "start",
        "start_low",
        "start_high",
        "end",
        "parameter",
    ]


def test_a_change_in_the_last_days_is_no_larger_than_what_was_read():
    ramp = np.clip(np.arange(len(COLD)) - 354, 0, 10) * 0.6
    found = houses.fit(
        measured(house(TRUE) + ramp + errors(9, 0.3), "2021", outliers="keep")
    ).changes()
    assert 3 < found["after"].iloc[0] - found["before"].iloc[0] < 6.5


def test_parameters_that_act_alike_are_both_named():
    priors = {"walls": (0.5, 2), "roof": (0.5, 2)}
    design, cold = cj.design(priors, 24), COLD["2021"].to_numpy()
    runs = cj.Ensemble(design, 9 + np.outer(design.sum(axis=1), cold), priors)
    use = 9 + (2.5 + 0.4 * (np.arange(365) >= 320)) * cold + errors(5)[:365].to_numpy()
    row = cj.calibrate(runs, cj.Measurements(use), ess=100, discrepancy="skip").changes().iloc[0]
    assert {row["parameter"], row["alike"]} == set(priors) and abs(row["start"] - 320) < 4


def test_a_file_of_an_earlier_release_is_searched_when_asked():
    assert cj.load(FIXTURES / "format-1" / "full.nc").changes().empty


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0.5, 20))
def test_an_effect_builds_up_and_fades_as_in_a_store_of_that_lag(start, length, lag):
    inflow, steps = np.random.default_rng(0).standard_normal(60), np.arange(60)
    store = [1.0], [1, -np.exp(-1 / lag)]
    expected = signal.lfilter(*store, inflow * ((steps >= start) & (steps < start + length)))
    found = during(signal.lfilter(*store, inflow), steps + 1.0, start, start + length, lag)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-9)


def test_the_evidence_of_a_stretch_is_a_ratio_of_normal_densities():
    generator, place = np.random.default_rng(0), np.arange(40.0)
    known, effects, weight = (
        generator.normal(size=(40, 2)),
        generator.normal(size=(40, 1)),
        generator.uniform(0.5, 2, 40),
    )
    residual, noise = generator.normal(size=40), ErrorFit(0, -0.5, 1.0, 0.7, 0)
    regression = Regression(ErrorModel(residual, weight, np.ones(40)), known)
    slow = np.exp(-0.5 - np.abs(place - place[:, None]) / np.e) * np.outer(weight, weight)
    covariance = 0.7 * (np.eye(40) + slow) + known @ known.T
    column, projected = (
        Scan(regression, effects).columns(Stretch(0, 10, 25)),
        regression.projected(noise),
    )
    without, *each = (
        stats.multivariate_normal(cov=covariance + sd**2 * column @ column.T).pdf(residual)
        for sd in (0, 0.25, 1, 4)
    )
    assert projected.gains(column)[0] == pytest.approx(np.log(np.mean(each) / without))
    assert projected.log_evidence == pytest.approx(np.log(without) + 20 * np.log(2 * np.pi))
