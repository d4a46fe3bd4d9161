"""Files as loggers and simulators write them. In each, the hour h reads 10 + h, as the first run does."""

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.study_file import read_study

HOURS = np.arange(10)
TIME = pd.date_range("2024-01-15", periods=10, freq="h", name="time")
UNIX = 1705276800 + 3600 * HOURS  # TIME, in UTC
RUNS = 12
EPW_HEAD = (
    "LOCATION,Here,,,,,40,-3,1.0,600\n"
    + "COMMENTS 1,\n" * 6
    + "DATA PERIODS,1,1,Data,Monday,1/15,1/15\n"
)


def lines(head, *columns, gap=","):
    return head + "\n" + "".join(gap.join(map(str, row)) + "\n" for row in zip(*columns))


PLAIN = lines("time,T", TIME, 10 + HOURS)


@pytest.fixture
def read(tmp_path):
    def read(log=PLAIN, series="", run=None, time=TIME, target="T", **files):
        files |= {"log": log, "parameters": lines("a", np.arange(RUNS))}
        if run is None:
            outputs = '"outputs.csv"'
            table = pd.DataFrame(
                {f"run{a + 1}": 10 + np.arange(len(time)) + a for a in range(RUNS)}, time
            )
            files["outputs"] = table.to_csv()
        else:
            outputs = '{ file = "run{run}.csv", column = "T" }'
            files |= {f"run{a + 1}": run(a) for a in range(RUNS)}
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, "utf-8")
        (tmp_path / "study.toml").write_text(
            f'[measurements.y]\nfile = "log.csv"\ntarget = "{target}"\nnoise_sd = 0.1\n{series}\n'
            f'[models.m]\nparameters = "parameters.csv"\noutputs.y = {outputs}\nyear = 2024\n'
        )
        inputs = read_inputs(read_study(tmp_path / "study.toml"))
        return prepare_record("y", inputs.ensembles["m"], "y", inputs.fitted["y"])

    return read


def assert_paired(found, steps=10):
    assert found.outputs.shape == (RUNS, steps)
    np.testing.assert_allclose(found.measured.observed, found.outputs[0])


@pytest.mark.parametrize("scale", [1, 1000, 10**6, 10**9])
@pytest.mark.parametrize("order", [1, -1], ids=["forward", "newest first"])
def test_unix_time_in_any_unit_and_order(read, scale, order):
    assert_paired(read(lines("timestamp,T", (scale * UNIX)[::order], (10 + HOURS)[::order])))


def test_unix_time_is_utc_whatever_the_zone_of_the_runs(read):
    log = lines("timestamp,T", UNIX - 3600, 10 + HOURS)
    assert_paired(read(log, 'timezone = "Europe/Madrid"', time=TIME.tz_localize("Europe/Madrid")))


def test_months_are_matched_by_name(read):
    months = pd.date_range("2024-01-01", periods=12, freq="MS", name="time")
    log = lines("Month,T", months.strftime("%b")[::-1], (10 + np.arange(12))[::-1])
    assert_paired(read(log, time=months), 12)


def test_a_clock_with_no_date_is_not_paired_by_position(read):
    log = lines("time,T", TIME[2:].strftime("%H:%M"), 12 + HOURS[:8])
    assert_paired(read(log, time=TIME.strftime("%H:%M")), 8)
    assert_paired(read(log, "origin = 2024-01-15"), 8)
    with pytest.raises(cj.InputError, match="one has dates"):
        read(log)


def test_periods_are_stamped_with_their_start(read):
    periods = [f"{t:%Y-%m-%d %H:%M} to {t + pd.Timedelta(hours=1):%Y-%m-%d %H:%M}" for t in TIME]
    found = read(lines("Period,T", periods, 10 + HOURS))
    assert found.measured.time.equals(TIME)


def energyplus(a):
    stamps = [
        f" {day}  {hour + 1:02}:00:00"
        for day, count in (("07/21", 24), ("01/15", 10))
        for hour in range(count)
    ]
    return lines("Date/Time,T [C](Hourly)", stamps, [99] * 24 + list(10 + HOURS + a))


def test_energyplus_stamps_end_their_hour_and_design_days_are_passed_over(read):
    minutes = pd.date_range(TIME[0], periods=60, freq="10min")
    log = lines("time,T (°F)", minutes, 32 + 1.8 * (10 + minutes.hour))
    found = read(log, 'resample = "1h"', energyplus)
    assert_paired(found)
    assert found.measured.unit == "°F"


def test_a_solvers_events_leave_every_run_whole(read):
    def run(a):
        rows = [(3600 * h, 10 + h + a) for h in HOURS]
        rows[4:4] = [(14400, -1)]
        rows[2:2] = [(4000 + a, -1), (4000 + a, -2)] * (a % 2)
        return lines("time,T", *zip(*rows))

    assert_paired(read(lines("time,T", 3600 * HOURS, 10 + HOURS), run=run))


def test_a_summary_under_the_data_is_passed_over(read):
    def run(a):
        return lines("TIME T", HOURS, 10 + HOURS + a, gap=" ") + "\nMaximum 19\nSum 145\n"

    assert_paired(read(lines("TIME,T", HOURS, 10 + HOURS), run=run))


def test_seconds_are_resampled(read):
    seconds = 600 * np.arange(60)
    log = lines("time,T", seconds, 10 + seconds // 3600 + np.tile([-1, 1], 30))
    assert_paired(read(log, 'resample = "1h"', time=pd.Index(3600 * HOURS, name="time")))


def test_finer_weather_is_averaged_over_the_step(read):
    minutes = pd.date_range(TIME[0], periods=60, freq="10min")
    weather = lines("time,Gv", minutes, 10 * minutes.minute + minutes.hour)
    found = read(series='boundary_file = "weather.csv"\nresample = "1h"', weather=weather)
    np.testing.assert_allclose(found.measured.boundary["Gv"], 250 + HOURS)


def test_epw_weather_by_its_short_names(read):
    rows = [f"2024,1,15,{h + 1},60,?,{h + 0.5},0,80,101325" for h in range(24)]
    rows[3] = rows[3].replace("3.5", "99.9")
    series = 'boundary_file = "weather.csv"\nboundary = ["Te"]'
    found = read(series=series, weather=EPW_HEAD + "\n".join(rows))
    np.testing.assert_array_equal(
        found.measured.boundary["Te"][:6], [np.nan, 0.5, 1.5, 2.5, np.nan, 4.5]
    )


@pytest.mark.parametrize("grouped", [False, True])
def test_sensors_of_a_long_table_are_never_mixed(read, grouped):
    rows = [(t, n, v) for t, h in zip(TIME, HOURS) for n, v in (("room", 10 + h), ("damp", 50 - h))]
    log = lines("time,sensor,value", *zip(*sorted(rows, key=lambda row: grouped and row[1])))
    found = read(log, 'boundary = ["damp"]', target="room")
    assert_paired(found)
    np.testing.assert_array_equal(found.measured.boundary["damp"], 50 - HOURS)
    with pytest.raises(cj.InputError, match="2 sensors"):
        read(log, 'resample = "1h"', target="value")


def test_an_influx_export_is_timed_by_its_own_column(read):
    same = ["2024-01-01T00:00:00Z"] * 10
    head = "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double\n"
    stamps = TIME.strftime("%Y-%m-%dT%H:%M:%SZ")
    log = lines(
        head + ",result,table,_start,_stop,_time,_value",
        [",,0"] * 10,
        same,
        same,
        stamps,
        10 + HOURS,
    )
    assert_paired(read(log, time=TIME.tz_localize("UTC"), target="_value"))


@pytest.mark.parametrize("units", ["", "\n[-],[-],[°C]"])
def test_a_loggers_mark_is_a_gap_and_its_header_gives_the_unit(read, units):
    head = '"#","Date Time, GMT+01:00","T, °C (LGR S/N: 1, SEN S/N: 1)"' + units
    found = read(lines(head, HOURS + 1, TIME, np.where(HOURS == 3, -7999, 10 + HOURS)))
    assert found.measured.unit == "°C"
    assert np.flatnonzero(np.isnan(found.measured.observed)).tolist() == [3]


def test_a_clock_change_on_one_side_only_warns(read):
    steady = pd.date_range("2024-03-30 22:00", periods=10, freq="h", name="time")
    local = steady.tz_localize("Etc/GMT-1").tz_convert("Europe/Madrid").tz_localize(None)
    found = read(lines("time,T", local, 10 + HOURS), time=steady)
    assert "clock_change" in {notice.code for notice in found.notices}


def test_too_many_rows_are_refused_before_the_rest_is_parsed(read):
    log = lines("time,T", np.arange(130_000), np.ones(130_000)) + "this row,is not read\n"
    with pytest.raises(cj.InputError, match="100,000"):
        read(log)


@pytest.mark.parametrize(
    "log",
    [
        f"```csv\n{PLAIN}```\n",
        lines("T\uff08C\uff09,time", 10 + HOURS, TIME) + ",\nLargest values,\n19,Largest\n",
        lines("name,T,time", ["total"] * 10, 10 + HOURS, TIME),
        lines("name,T,time", ["room"] * 10, 10 + HOURS, TIME) + "Total,145,\n",
        "Plot Title: room,\n"
        + lines('#,Date Time,"T, °C (S/N: 1)",', HOURS, TIME, 10 + HOURS, [""] * 10),
    ],
    ids=[
        "fenced",
        "summary to the right",
        "a sensor called total",
        "sum of a long table",
        "padded",
    ],
)
def test_edited_copies_read_the_same(read, log):
    assert_paired(read(log))


@pytest.mark.parametrize("title", ["", '"Plot Title: room"\n'])
def test_a_loggers_column_of_events_may_be_empty(read, title):
    head = title + '"#","Date Time","T, °C (LGR S/N: 1)","Coupler Attached (LGR S/N: 1)"'
    assert_paired(read(lines(head, HOURS + 1, TIME, 10 + HOURS, [""] * 10)))
