"""Forecasts of a house, their totals, and what a correction adds to them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._diagnosis.error_size import ErrorSize
from calibro_jax._diagnosis.errors_in_time import ErrorModel
from calibro_jax._diagnosis.lasting_errors import lasting_errors
from calibro_jax._results.totals import shares_within
from tests import houses
from tests.houses import COLD, OUTDOORS, TRUE, baseline, errors, house, measured
from tests.toy import codes


def test_a_black_box_is_run_at_draws_once_and_gives_the_band_of_least_squares(tmp_path):
    fit, later = baseline(), measured(house(TRUE) + errors(1), "2022")
    found = fit.predict(house, later, folder=tmp_path, draws=12, workers=1)
    kept = {each: each.stat().st_mtime_ns for each in tmp_path.rglob("*.npz")}
    again = fit.predict(house, later, folder=tmp_path, draws=12, workers=1)
    assert kept == {each: each.stat().st_mtime_ns for each in tmp_path.rglob("*.npz")}
    assert len(kept) <= 12 and again.table.equals(found.table) and not codes(found)
    old, new = (np.column_stack([np.ones(365), COLD[year]]) for year in ("2021", "2022"))
    sd = np.sqrt(np.sum(new @ np.linalg.inv(old.T @ old) * new, axis=1))
    width = found.table["simulator_high"] - found.table["simulator_low"]
    np.testing.assert_allclose(width, 3.92 * sd, rtol=0.3)
    assert 0.9 < found.scores["coverage"] < 0.99
    for options, words in [
        ({"drwas": 9}, "Did you mean 'draws'"),
        ({"draws": 9}, "for a black box"),
    ]:
        with pytest.raises(cj.InputError, match=words):
            fit.predict(houses.runs(), later, **options)


def test_every_reading_is_scored_and_totals_add_up():
    use = house(TRUE) + errors(1)
    use[["2022-07-04", "2022-11-24", "2022-11-25"]] *= 0.2
    found = pickle.loads(pickle.dumps(baseline().predict(houses.runs(), measured(use, "2022"))))
    whole, months = found.total(), found.total("month")
    assert whole["observed"] == pytest.approx(use["2022"].sum()) and whole["steps"] == 365
    assert whole["mean"] == pytest.approx(found.table["mean"].sum(), abs=0.05 * whole["sd"])
    assert months["mean"].sum() == pytest.approx(whole["mean"]) and whole.attrs["unit"] == "kWh"
    assert found.total(("2022-03-01", "2022-03-31")).to_numpy() == pytest.approx(months.iloc[2])
    # The errors of both years count, and a little is allowed for any that last unseen.
    assert 0.85 < whole["sd"] / np.sqrt(2 * 365) < 1.6
    with pytest.raises(cj.InputError, match="no total from 2022-12-01"):
        found.total(("2022-12-01", "2023-01-31"))


def test_a_power_is_summed_to_energy_and_steps_with_no_dates_by_number(plain):
    table = plain.predict().table
    assert plain.predict().total()["mean"] == pytest.approx(table["mean"].sum(), rel=0.01)
    runs = cj.Ensemble(houses.runs().parameters, houses.runs("2022").outputs, houses.PRIORS)
    some = baseline().predict(runs)
    assert some.total((0, 9))["mean"] == pytest.approx(some.table["mean"][:10].sum(), rel=0.01)
    power = cj.Ensemble(runs.parameters, runs.outputs, time=COLD["2022"].index, unit="kW")
    found = baseline().predict(power)
    assert found.total()["mean"] == pytest.approx(24 * found.table["mean"].sum(), rel=0.01)


@pytest.mark.parametrize("memory", [0, 5, 40])
def test_the_interval_of_a_total_holds_it_however_long_errors_last(memory):
    held, ones = [], np.ones(365)
    for seed in range(80):
        both = (errors(seed, 1, memory) + errors(seed + 99, 0.5)).to_numpy()[:730]
        process = lasting_errors(ErrorModel(both[:365], ones, ones), ones[:, None])
        generator, signs = np.random.default_rng(seed), np.repeat([-1, 1], 365)
        draws = [
            process.lasting(row, np.arange(730.0), np.empty((730, 0)), 8, generator) @ signs
            + generator.normal(0, np.sqrt(730 * process.white[row]), 8)
            for row in range(32)
        ]
        held.append(abs(both @ signs) < np.quantile(np.abs(draws), 0.95))
    assert np.mean(held) >= 0.85


@given(st.floats(0, 1), st.integers(0, 99))
def test_the_errors_size_follows_the_power_that_it_has(power, seed):
    generator = np.random.default_rng(seed)
    values = np.exp(generator.uniform(0, 3, 4000))
    size = ErrorSize.of(values, values**power * generator.standard_normal(4000), True)
    assert np.log(size.at(np.array(20.0)) / size.at(np.array(2.0))) / np.log(10) == pytest.approx(
        power, abs=0.12
    )
    assert np.mean(size.at(values) ** 2) == pytest.approx(1)


@given(st.lists(st.integers(1, 50), min_size=1, max_size=9), st.integers(1, 40))
def test_periods_share_out_each_step_as_its_hours_fall(lengths, period):
    edges, hours = np.append(0, np.cumsum(lengths)), np.arange(sum(lengths))
    steps, periods = (
        pd.IntervalIndex.from_breaks(houses.DAYS[0] + pd.to_timedelta(each, "h"), closed="left")
        for each in (edges, np.arange(0, edges[-1] + period, period))
    )
    expected = np.zeros((len(periods), len(steps)))
    np.add.at(expected, (hours // period, np.searchsorted(edges, hours, "right") - 1), 1)
    np.testing.assert_allclose(shares_within(periods, steps).toarray(), expected / lengths)


def test_bands_suit_the_value_stay_above_zero_and_new_conditions_are_named():
    use = house({"base": 2.2, "loss": 2.5}) * np.exp(errors(2, 0.25))
    fit = houses.fit(measured(use, "2021"))
    table = fit.predict(houses.runs(), measured(use, "2022")).table
    width, inside = (
        table["high"] - table["low"],
        table["observed"].between(table["low"], table["high"]),
    )
    assert table["low"].min() >= 0 and width["2022-01"].mean() > 2.5 * width["2022-07"].mean()
    assert inside[COLD["2022"] > 10].mean() > 0.85
    hot = cj.Measurements(use["2022"], {"Te": OUTDOORS["2022"] + 15}, unit="kWh")
    found = fit.predict(houses.runs(), hot)
    assert "extrapolated" in codes(found)
    assert found.extrapolated["2022-07"].mean() > 0.8 and not found.extrapolated["2022-01"].any()


def test_a_model_that_misses_forecasts_as_least_squares_does():
    columns, slow = np.column_stack([np.ones(len(COLD)), COLD]), errors(7, 5, memory=15)
    slow -= columns @ np.linalg.lstsq(columns[:365], slow["2021"])[0]
    plain = house({"base": 2.1, "loss": 3.5})  # so near a bound that a wide posterior leaves it
    fit = houses.fit(measured(plain + slow, "2021", outliers="keep"))
    assert fit.summary().loc["base", "mean"] > 2.6
    found = fit.predict(houses.runs("2022")).table["mean"]
    assert found.to_numpy() == pytest.approx(plain["2022"], abs=0.2)


def test_a_total_is_no_surer_than_the_fitted_one_was_right():
    use = house({"base": -2, "loss": 3.5}) + errors(7)  # beyond the prior's reach
    fit = houses.fit(measured(use, "2021", outliers="keep"))
    total = fit.predict(houses.runs(), measured(use, "2022")).total()
    assert total["mean"] - total["observed"] > 400 and total["low"] < total["observed"]


def test_a_level_that_the_fit_never_had_is_least_sure_where_the_model_misses():
    colder = cj.design(houses.PRIORS, 24)
    outputs = [(house(p) + 8 * p["loss"])["2022"] for p in colder.to_dict("records")]
    colder = cj.Ensemble(colder, outputs, houses.PRIORS, unit="kWh")
    missing = houses.fit(measured(house(TRUE) + errors(8, 4, memory=3), "2021"))
    for fit, misses in ((baseline(), False), (missing, True)):
        usual, found = fit.predict(houses.runs("2022")), fit.predict(colder)
        assert ("extrapolated" in codes(found)) == misses and "extrapolated" not in codes(usual)
        # Between seeds, the ratio is 2.9 to 3.1 for the true model and about 5.7 for the other.
        assert (found.total()["sd"] > 4 * usual.total()["sd"]) == misses


def test_a_trend_fades_beyond_the_record_and_says_so():
    use = house(TRUE) - 7 * np.arange(len(COLD)) / 365 + errors(3, 0.3)
    fit, later = houses.fit(measured(use, "2021")), measured(house(TRUE), "2023")
    plain, corrected = (each.predict(houses.runs(), later) for each in (fit, fit.corrected))
    assert fit.changes().empty and "trend_faded" in codes(corrected)
    assert corrected.table["low"].min() >= 0
    assert corrected.table["mean"].sum() == pytest.approx(plain.table["mean"].sum(), rel=0.03)


def test_a_term_that_foretells_nothing_gets_no_weight():
    gusts = errors(4).abs()
    use = (
        house(TRUE)
        + errors(5, 0.5)
        + 6 * gusts * houses.DAYS.isin(pd.date_range("2021-05-05", "2021-06-25"))
    )
    before, after = (
        cj.Measurements(use[y], {"gusts": gusts[y]}, unit="kWh", outliers="keep")
        for y in ("2021", "2022")
    )
    fit = houses.fit(before)
    plain, corrected = (each.predict(houses.runs(), after) for each in (fit, fit.corrected))
    assert "weak_correction" in codes(corrected)
    assert corrected.scores["rmse"] < 1.05 * plain.scores["rmse"]


def test_a_correction_of_bills_applies_to_daily_runs():
    use = house(TRUE) + 3 * np.maximum(OUTDOORS - 18, 0) + errors(6, 0.5)
    fit = houses.fit(houses.bills(use, slice("2021", "2022")))
    plain, daily = (
        each.predict(houses.runs(), measured(use, "2023")) for each in (fit, fit.corrected)
    )
    monthly = fit.corrected.predict(houses.runs(), houses.bills(use, "2023"))
    assert "finer_steps" in codes(daily) and daily.table["term"].abs().mean() > 0.5
    assert daily.total()["mean"] == pytest.approx(monthly.total()["mean"], rel=0.01)
    plain_miss, miss = (
        each.total("month").eval("mean - observed").std() for each in (plain, daily)
    )
    assert miss < 0.5 * plain_miss
