"""Measurements and ensembles as they come: gaps, clocks, failed runs and slips."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._data.pairing import pair
from calibro_jax._time.clock import elapsed_steps
from tests import toy

SERIES = pd.Series(toy.observed(), toy.TIME)
TABLE = cj.design(toy.PRIORS, toy.RUNS)
OUTPUTS = TABLE.to_numpy() @ toy.SHAPES


@pytest.mark.parametrize(
    "wrap", [list, jnp.asarray, pd.Series, xr.DataArray, pd.DataFrame, np.ma.array]
)
def test_every_kind_of_array(wrap):
    measured = cj.Measurements(wrap(toy.observed()), {"wind": wrap(toy.WIND)})
    np.testing.assert_allclose(
        [measured.observed, measured.boundary["wind"]], [toy.observed(), toy.WIND], rtol=1e-6
    )


def test_xarray_keeps_names_and_time():
    data = xr.Dataset(
        {"Ti": ("time", toy.observed()), "wind": ("time", toy.WIND)}, {"time": toy.TIME}
    )
    measured = cj.Measurements(data["Ti"], data[["wind"]])
    assert measured.name == "Ti" and measured.time.equals(toy.TIME)
    outputs = xr.DataArray(OUTPUTS.T, {"time": toy.TIME}, ("time", "run"))
    np.testing.assert_array_equal(pair(cj.Ensemble(TABLE, outputs), None, measured)[1], OUTPUTS)


@given(st.integers(0, 30), st.integers(0, 30))
def test_time_stamps_align_whatever_the_positions(late, early):
    runs = cj.Ensemble(TABLE, pd.DataFrame(OUTPUTS, columns=toy.TIME).iloc[:, late:])
    measured, outputs, notices, _ = pair(runs, None, cj.Measurements(SERIES[early:]))
    assert measured.time.equals(toy.TIME[max(late, early) :])
    np.testing.assert_array_equal(outputs, OUTPUTS[:, max(late, early) :])
    assert [n.figure for n in notices] == [late - early] * (late > early)


def test_a_shorter_boundary_condition_leaves_gaps_not_a_shift():
    wind = cj.Measurements(SERIES, {"wind": pd.Series(toy.WIND, toy.TIME)[5:]}).boundary["wind"]
    np.testing.assert_array_equal(wind, np.r_[[np.nan] * 5, toy.WIND[5:]])


@pytest.mark.parametrize("day", ["2023-10-29", "2023-03-26"])
@pytest.mark.parametrize("zoned", [True, False])
def test_clock_changes(day, zoned):
    time = pd.date_range(day, periods=toy.STEPS, freq="15min", tz="Europe/Madrid")
    time = time if zoned else time.tz_localize(None)
    measured = cj.Measurements(pd.Series(toy.observed(), time))
    assert elapsed_steps(measured.time)[0].min() == 1
    np.testing.assert_array_equal(
        pair(cj.Ensemble(TABLE, OUTPUTS, time=time), None, measured)[1], OUTPUTS
    )
    hourly = measured.resample("1h").observed
    np.testing.assert_allclose(hourly[np.isfinite(hourly)], toy.observed().reshape(-1, 4).mean(1))


def test_resampling_averages_angles_and_bootstraps_the_noise():
    generator = np.random.default_rng(0)
    time = pd.date_range("2024-01-01", periods=3000, freq="min")
    values = generator.normal(20, 0.5, 3000)
    values[30:45] = np.nan
    raw = cj.Measurements(values, {"Wd": np.tile([350.0, 10, 0], 1000)}, angles=["Wd"], time=time)
    averaged = raw.resample("15min")
    assert np.isnan(averaged.observed[2]) and len(averaged) == 200
    np.testing.assert_allclose(np.cos(np.radians(averaged.boundary["Wd"])), 1)
    means = generator.choice(values[45:].reshape(-1, 15), (300, 15), axis=1).mean(2)
    assert averaged.noise_sd == pytest.approx(np.sqrt(means.var(1).mean()), rel=0.05)


@pytest.mark.parametrize("stamped", [True, False])
def test_runs_at_the_raw_step_are_averaged_alike(stamped):
    runs = cj.Ensemble(TABLE, OUTPUTS, time=toy.TIME if stamped else None)
    outputs = pair(runs, None, cj.Measurements(SERIES).resample("4h"))[1]
    np.testing.assert_allclose(outputs, OUTPUTS.reshape(toy.RUNS, -1, 4).mean(2), atol=1e-12)


@given(
    st.integers(0, 99),
    st.sampled_from(["start", "end"]),
    st.sampled_from(["nan", "dropped", "unstamped"]),
)
def test_runs_are_averaged_over_the_rows_that_were_read(seed, stamp, gaps):
    lost = np.random.default_rng(seed).random(len(SERIES)) < 0.25
    lost[[0, -1]] = False
    read = pd.Series(OUTPUTS[0], toy.TIME).mask(lost)
    runs = cj.Ensemble(TABLE, OUTPUTS, time=None if gaps == "unstamped" else toy.TIME)
    raw = cj.Measurements(read.dropna() if gaps == "dropped" else read, stamp=stamp)
    measured, outputs, notices, _ = pair(runs, None, raw.resample("4h"))
    known = np.isfinite(measured.observed)
    np.testing.assert_allclose(outputs[0, known], measured.observed[known], atol=1e-12)
    assert np.isfinite(outputs).all() and not notices


@pytest.mark.parametrize(("logged", "simulated"), [("10min", "1h"), ("1h", "10min")])
def test_so_are_runs_of_another_step_and_whole_days_warn(logged, simulated):
    def hours(step):
        time = pd.date_range("2024-01-01", "2024-01-13", freq=step, inclusive="left")
        return pd.Series(1.0 * time.hour + time.day, time)

    def runs(series):
        return cj.Ensemble(TABLE, np.outer(1 + np.arange(toy.RUNS), series), time=series.index)

    days = cj.Measurements(hours(logged).between_time("08:00", "23:59")).resample("1D")
    np.testing.assert_allclose(pair(runs(hours(simulated)), None, days)[1][0], days.observed)
    lost = hours(logged).mask(hours(logged).index.hour < 8)
    for raw in (lost, lost.dropna()):
        daily = runs(hours(simulated).resample("1D").mean())
        notices = pair(daily, None, cj.Measurements(raw).resample("1D")).notices
        assert [(each.code, each.figure) for each in notices] == [("gaps", 12)]


def test_only_the_papers_preset_takes_the_bootstrapped_noise():
    averaged = cj.Measurements(SERIES).resample("4h")
    assert averaged._under("robust").noise_sd is None
    assert averaged._under("robust")._under("paper").noise_sd == averaged.noise_sd > 0
    assert cj.Measurements(SERIES, noise_sd=0.3).resample("4h")._under("robust").noise_sd == 0.3


def test_a_log_that_is_finer_than_the_runs_is_told_to_resample():
    runs = cj.Ensemble(TABLE, OUTPUTS[:, ::2], time=toy.TIME[::2])
    (notice,) = pair(runs, None, cj.Measurements(SERIES)).notices
    assert "`resample`" in notice.message and "Extend" not in notice.message


def test_failed_runs_are_set_aside_and_counted():
    rows = list(OUTPUTS.copy())
    rows[1], rows[4], rows[7][3] = None, rows[4][:50], np.nan
    runs = cj.Ensemble(TABLE, rows)
    assert runs.failed == (1, 4, 7)
    assert [(n.code, n.figure) for n in runs._notices] == [("failed_runs", 3)]
    np.testing.assert_array_equal(runs.outputs, runs.parameters.to_numpy() @ toy.SHAPES)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: cj.Measurements(SERIES[::-1]), "Sort the rows"),
        (lambda: cj.Measurements(SERIES.iloc[[0, 2, 1, 3]]), "row 3"),
        (lambda: cj.Measurements([1, np.inf, 2]), "Row 2"),
        (lambda: cj.Measurements(["a", "b"]), "must be numbers"),
        (lambda: cj.Measurements(SERIES, {"w": [1, 2]}), "2 values of the boundary condition 'w'"),
        (lambda: cj.Measurements(SERIES, {"Wd": toy.WIND}, angles=["wd"]), "Did you mean 'Wd'"),
        (lambda: cj.Measurements(SERIES, noise_sd=0), "positive"),
        (lambda: cj.Measurements(SERIES).resample("soon"), "fixed period"),
        (lambda: cj.Ensemble(TABLE, OUTPUTS.T), "Transpose"),
        (lambda: cj.Ensemble(TABLE, OUTPUTS, {"A": (0, 1)}), "Did you mean 'a'"),
        (lambda: cj.Ensemble(TABLE, OUTPUTS, {"a": (100, 200)}), "units"),
        (lambda: cj.Ensemble(TABLE[:3], OUTPUTS[:3]), "too few"),
        (lambda: cj.Ensemble(TABLE[::-1], pd.DataFrame(OUTPUTS)), "different orders"),
        (lambda: cj.Ensemble({"a": np.arange(5000)}, np.ones((5000, 2))), "limit is 4,000"),
        (lambda: toy.calibrate(values=np.arange(100_001)), "resample"),
        (lambda: toy.calibrate(values=toy.observed()[:50]), "50 measurements"),
        (lambda: toy.calibrate(values=np.ones(toy.STEPS)), "Every measurement"),
        (lambda: toy.calibrate(method="papper"), "Did you mean 'paper'"),
    ],
)
def test_bad_input_names_the_place_or_the_fix(make, message):
    with pytest.raises(cj.InputError, match=message):
        make()
