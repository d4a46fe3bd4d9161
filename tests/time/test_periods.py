import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._data.pairing import pair
from tests import toy

DAYS = pd.date_range("2023-06-01", "2024-07-31")
LOAD = pd.Series(30 + 20 * np.cos(2 * np.pi * np.arange(len(DAYS)) / 365), DAYS)  # kWh a day
EDGES = DAYS[[9, 41, 69, 100, 135, 162, 193, 225, 255, 284, 316, 345, 377]]
BILLS = pd.IntervalIndex.from_breaks(EDGES)
USED = np.array([LOAD[bill.left : bill.right].iloc[:-1].sum() for bill in BILLS])
DESIGN = cj.design({"use": (0.5, 2)}, 16)


def ensemble(series, **options):
    """The first run is the series itself."""
    return cj.Ensemble(
        {"a": np.arange(8.0)}, pd.DataFrame({a: (1 + a) * series for a in range(8)}), **options
    )


def paired(series, measured, **options):
    return pair(ensemble(series, **options), None, measured)


@given(
    st.sampled_from([None, "UTC", "Europe/Madrid", "America/Santiago"]),
    st.sampled_from(["start", "end"]),
    st.sampled_from(["h", "6h"]),
    st.lists(st.integers(3 * 24 * 60, 35 * 24 * 60), min_size=1, max_size=9),
)
def test_sums_conserve_the_total_over_any_periods_zones_and_leap_days(zone, stamp, step, minutes):
    edges = pd.date_range("2024-02-20", "2024-11-20", freq=step, tz=zone)
    series = pd.Series(
        np.random.default_rng(0).random(len(edges) - 1), edges[1:] if stamp == "end" else edges[:-1]
    )
    cuts = edges[0] + pd.to_timedelta(np.cumsum(minutes), unit="min")
    cuts = edges[:1].append(cuts[cuts < edges[-1] - pd.Timedelta(days=3)]).append(edges[-1:])
    measured = cj.Measurements(
        np.ones(len(cuts) - 1), time=pd.IntervalIndex.from_breaks(cuts), aggregate="sum"
    )
    found = paired(series, measured, stamp=stamp).outputs[0]
    running = np.interp(
        cuts.as_unit("s").asi8, edges.as_unit("s").asi8, np.append(0, series.cumsum())
    )
    np.testing.assert_allclose(found, np.diff(running), rtol=1e-9)
    assert found.sum() == pytest.approx(series.sum(), rel=1e-12)


@pytest.mark.parametrize("aggregate, method", [("sum", "sum"), ("mean", "mean"), ("peak", "max")])
@pytest.mark.parametrize("rule", ["MS", "ME", "period"])
def test_months_agree_with_pandas(aggregate, method, rule):
    monthly = LOAD.resample("MS" if rule == "period" else rule).agg(method)
    monthly = monthly.to_period() if rule == "period" else monthly
    found = paired(LOAD, cj.Measurements(monthly.drop(monthly.index[3]), aggregate=aggregate))
    np.testing.assert_allclose(found.outputs[0], found.measured.observed)
    assert len(found.measured) == 13
    # One date for each bill leaves open whether the bill beside a missing one covers its month too.
    assert [each.code for each in found.notices] == ["period_gaps"] * (rule != "period")


def test_the_last_day_is_included_only_when_the_intervals_say_so():
    def sums(closed):
        periods = pd.IntervalIndex.from_arrays(
            EDGES[:-1], EDGES[1:] - pd.Timedelta(days=1), closed=closed
        )
        return paired(LOAD, cj.Measurements(USED, time=periods, aggregate="sum"))

    np.testing.assert_allclose(sums("both").outputs[0], USED)
    assert (sums("left").outputs[0] < USED).all() and sums("left").notices[0].code == "period_gaps"


def test_a_period_that_the_runs_cover_in_part_is_left_out():
    found = paired(LOAD[10:].drop(DAYS[150]), cj.Measurements(USED, time=BILLS, aggregate="sum"))
    np.testing.assert_allclose(found.outputs[0], np.delete(USED, [0, 4]))
    assert [(n.code, n.figure) for n in found.notices] == [("unsimulated_steps", 2)]


@pytest.mark.parametrize(
    "unit, size", [("kWh", 1), ("therms", 29.3071), ("MJ", 1 / 3.6), ("J", 1 / 3.6e6)]
)
def test_amounts_and_rates_are_converted(unit, size):
    bills = cj.Measurements(USED / size, time=BILLS, aggregate="sum", unit=unit)
    for series, own in ((3.6e6 * LOAD, "J"), (1000 * LOAD / 24, "W")):
        np.testing.assert_allclose(
            paired(series, bills, unit=own).outputs[0], bills.observed, rtol=1e-5
        )
    demand = cj.Measurements(LOAD.resample("MS").max() / 24, aggregate="peak", unit="kW")
    np.testing.assert_allclose(
        paired(LOAD / size, demand, unit=unit).outputs[0], demand.observed, rtol=1e-5
    )


def test_a_meters_readings_become_sums_and_the_weather_means():
    readings = pd.Series(np.append(500, 500 + USED.cumsum()), EDGES)
    readings.iloc[4] = np.nan
    measured = cj.Measurements(readings, {"Te": LOAD}, aggregate="cumulative")
    np.testing.assert_allclose(paired(LOAD, measured).outputs[0], measured.observed)
    np.testing.assert_allclose(
        measured.boundary["Te"] * measured.periods.length.days, measured.observed
    )
    assert len(measured) == 11


def test_resample_sums_energy_and_takes_months():
    daily = cj.Measurements(LOAD[5:], {"Te": LOAD[5:]}, unit="kWh")
    monthly, expected = daily.resample("month"), LOAD.resample("MS")
    np.testing.assert_allclose(monthly.observed, [np.nan, *expected.sum()[1:]])
    np.testing.assert_allclose(monthly.boundary["Te"][1:], expected.mean()[1:])
    np.testing.assert_allclose(cj.Measurements(LOAD).resample("MS").observed, expected.mean())
    undated = cj.Ensemble({"a": np.arange(8.0)}, np.arange(1, 9)[:, None] * LOAD.to_numpy()[5:])
    np.testing.assert_allclose(pair(undated, None, monthly).outputs[0], expected.sum()[1:])
    np.testing.assert_allclose(daily.resample("7D").observed[0], LOAD[5:12].sum())


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: paired(LOAD, cj.Measurements(LOAD.resample("MS").sum())),
            "Say what a measurement is",
        ),
        (lambda: cj.Measurements(USED, time=BILLS), "`aggregate`"),
        (lambda: cj.Measurements(USED, aggregate="sum"), "needs dates"),
        (lambda: cj.Measurements(USED, time=EDGES[1:], aggregate="sum"), "uneven dates"),
        (
            lambda: cj.Measurements(USED, time=BILLS.set_closed("both"), aggregate="sum"),
            "Period 2 starts",
        ),
        (
            lambda: cj.Measurements(USED, time=EDGES[1:], aggregate="cumulative"),
            "backwards at row 2",
        ),
        (
            lambda: paired(
                LOAD.resample("MS").sum(), cj.Measurements(USED, time=BILLS, aggregate="sum")
            ),
            "too long",
        ),
        (
            lambda: paired(
                LOAD.shift(900, "D"), cj.Measurements(USED, time=BILLS, aggregate="sum")
            ),
            "Check the year",
        ),
    ],
)
def test_what_would_be_guessed_is_refused(make, message):
    with pytest.raises(cj.InputError, match=message):
        make()


def test_sparse_readings_may_be_instants():
    found = paired(LOAD, cj.Measurements(LOAD[::30], aggregate="instant"))
    np.testing.assert_array_equal(found.outputs[0], LOAD[::30])


def test_a_study_of_bills_gives_the_guidelines_figures(tmp_path, capsys):
    billed = 1.2 * USED * (1 + 0.03 * np.random.default_rng(0).standard_normal(12))
    last_days = EDGES[1:] - pd.Timedelta(days=1)
    pd.DataFrame({"From": EDGES[:-1], "To": last_days, "Gas [kWh]": billed})[::-1].to_csv(
        tmp_path / "bills.csv", index=False
    )
    DESIGN.to_csv(tmp_path / "p.csv", index=False)
    pd.DataFrame(
        {f"run{i}": 3.6e6 * use * LOAD for i, use in enumerate(DESIGN["use"])}
    ).rename_axis("time").to_csv(tmp_path / "o.csv")
    (tmp_path / "study.toml").write_text(
        '[measurements.gas]\nfile = "bills.csv"\ntarget = "Gas"\nstart = "From"\nend = "To"\naggregate = "sum"\n'
        '[models.m]\nparameters = "p.csv"\noutputs.gas = { file = "o.csv", unit = "J" }\n'
    )
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path), "--quiet"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "include its last day" in said and "15% and ±5%, monthly passes" in said
    assert "Guideline 14" in (tmp_path / "report.html").read_text()
    fit, use = cj.load(tmp_path / "m.nc"), USED @ billed / (USED @ USED)
    assert fit.summary().loc["use", "mean"] == pytest.approx(use, abs=0.004)
    assert fit.measured.periods.right.equals(EDGES[1:].as_unit("ns"))
    miss, level = billed - fit.expected_rmse.parameters["use"] * USED, billed.mean()
    expected = [np.sqrt(miss @ miss / 11) / level, miss.sum() / 11 / level]
    stored = json.loads((tmp_path / "results.json").read_text())["models"]["m"]["guideline14"][
        "gas"
    ]
    for row in (stored, fit.guideline14.loc["gas"]):
        assert [row["cv_rmse"], row["nmbe"]] == pytest.approx(expected, abs=2e-4) and row["passes"]


@pytest.mark.slow
def test_a_black_box_is_confirmed_on_its_bills():
    billed = 1.2 * USED + 400 * toy.SHAPES[0, ::8]
    bills = cj.Measurements(billed, time=BILLS, aggregate="sum")
    fit = cj.calibrate(
        lambda p: p["use"] * LOAD, bills, priors={"use": (0.5, 2)}, max_runs=30, ess=100
    )
    row, miss = fit.guideline14.loc["y"], billed - fit.verification.parameters["use"] * USED
    assert row["source"] == "confirming run" and not row["passes"]
    assert row["nmbe"] == pytest.approx(miss.sum() / 11 / billed.mean())
