import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import calibro_jax as cj
from calibro_jax._screening.conditions import judge_conditions
from calibro_jax._screening.interpolation import filled_gaps, find_knots
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._screening.unit_slips import find_unit_slip


@pytest.fixture(scope="module")
def suspects(runs, weather):
    def suspects(values, boundary=weather, runs=runs, **options):
        measured = cj.Measurements(values, boundary, angles=["Wd"], **options)
        record = prepare_record("y", runs, None, measured).record
        return {(each.column, each.reason): each.steps.tolist() for each in record.suspects}

    return suspects


def edited(values, steps, new):
    copy = np.array(values)
    copy[steps] = new
    return copy


def test_a_sound_record_has_none_even_when_it_is_rounded(suspects, measured):
    assert suspects(measured.observed) == suspects(np.round(2 * measured.observed) / 2) == {}


@settings(max_examples=12)
@given(
    st.sets(st.integers(0, 47), min_size=1, max_size=11),
    st.floats(12, 200),
    st.sampled_from([-1, 1]),
)
def test_spikes_are_found_at_any_place_and_size(suspects, measured, places, size, sign):
    steps = 7 * np.array(sorted(places)) + 3
    spiked = edited(
        measured.observed, steps, measured.observed[steps] + sign * size * measured.noise_sd
    )
    found = set(suspects(spiked)[None, "spike"])
    # Among spikes, the record's one reading that is nearly 4 sd off passes for another.
    assert found >= set(steps) and len(found) <= len(steps) + 1


def test_each_kind_is_named_and_can_be_kept(suspects, measured):
    y = measured.observed
    dropped, limit = edited(y, [40, 41, 300], 0), np.quantile(y, 0.85)
    assert suspects(dropped) == {(None, "dropout"): [40, 41, 300]}
    assert suspects(edited(y, slice(150, 190), y[150])) == {(None, "stuck"): list(range(151, 190))}
    assert suspects(np.minimum(y, limit)) == {
        (None, "clipped"): np.flatnonzero(y >= limit).tolist()
    }
    assert suspects(dropped, outliers="keep") == {}


def test_boundary_conditions_are_screened_too(suspects, measured, weather):
    outdoors = edited(edited(weather["Te"], 100, 85), slice(200, 230), weather["Te"].iloc[200])
    found = suspects(measured.observed, weather.assign(Te=outdoors))
    assert found == {("Te", "spike"): [100], ("Te", "stuck"): list(range(201, 230))}


def test_a_cloud_is_no_spike(suspects, measured, weather):
    noon = weather["Gv"].argmax()
    sun = edited(weather["Gv"], noon, 0.2 * weather["Gv"].max()) + np.sin(np.arange(384) ** 2)
    assert suspects(measured.observed, weather.assign(Gv=sun)) == {}


def test_a_sharp_event_is_model_error(suspects, measured, weather, runs):
    door = edited(np.zeros(384), [50, 140, 333], 1)
    assert suspects(measured.observed - 5 * door, weather.assign(door=door)) == {}
    assert suspects(measured.observed - 5 * np.convolve(door, 0.6 ** np.arange(12))[:384]) == {}
    leaping = cj.Ensemble(runs.parameters, runs.outputs + 5 * door)
    assert suspects(measured.observed, runs=leaping) == {}


def test_a_set_point_that_the_runs_hold_too_is_not_clipping(suspects, measured, runs):
    limit = np.quantile(measured.observed, 0.7)
    cooled = cj.Ensemble(runs.parameters, np.minimum(runs.outputs, limit))
    assert suspects(np.minimum(measured.observed, limit), runs=cooled) == {}


def test_settings_leave_out_and_move_what_they_say(runs, measured):
    time = measured.time
    given = cj.Measurements(
        pd.Series(measured.observed, time),
        clock_offset="30min",
        sensor_offset=0.5,
        warm_up="1h",
        exclude=[(time[100], time[109])],
    )
    expected = (
        edited(np.append(measured.observed[2:], [np.nan] * 2), np.r_[:4, 98:108], np.nan) - 0.5
    )
    np.testing.assert_array_equal(
        prepare_record("y", runs, None, given).measured.observed, expected
    )


@pytest.mark.parametrize(
    "setting, message",
    [
        ({"outliers": "drop"}, "set_aside"),
        ({"clock_offset": "an hour"}, 'such as "1h"'),
        ({"clock_offset": ("1h", "-1h")}, "lower first"),
        ({"sensor_offset": "1K"}, "must be a number"),
        ({"warm_up": "30D"}, "shorter than the record"),
        ({"exclude": [("1999-01-01", "1999-02-01")]}, "holds none of the record"),
        ({"exclude": ("2013-06-28", "2013-06-29")}, "list of"),
    ],
)
def test_bad_settings_are_explained(measured, setting, message):
    with pytest.raises(cj.InputError, match=message):
        cj.Measurements(measured.observed, time=measured.time, **setting)


@pytest.mark.parametrize(
    "scale, shift, words",
    [(1, 273.15, "kelvin"), (1.8, 32, "Fahrenheit"), (1e-3, 0, "1000 times smaller")],
)
def test_a_slip_of_the_unit_is_named(runs, measured, scale, shift, words):
    assert words in find_unit_slip(scale * measured.observed + shift, runs.outputs).finding
    assert find_unit_slip(measured.observed + 3, runs.outputs) is None


@settings(max_examples=20)
@given(
    st.integers(0, 999), st.sampled_from([4, 6, 12]), st.sampled_from([3, 12]), st.integers(0, 5)
)
def test_interpolated_weather_is_judged_by_its_own_readings(seed, spacing, decimals, missing):
    generator, hours = np.random.default_rng(seed), np.arange(96)
    hourly = np.round(15 + 6 * np.sin(hours * np.pi / 12) + generator.normal(0, 0.5, 96), 1)
    hourly[31] = hourly[30]
    gaps = generator.integers(96, 45 * spacing, missing)

    def stuck(hourly, spacing):
        fine = np.interp(np.arange(95 * spacing + 1) / spacing, hours, hourly).round(decimals)
        fine[gaps[gaps < len(fine)]] = np.nan
        measured = cj.Measurements(generator.standard_normal(len(fine)), {"Te": fine})
        return judge_conditions(measured)["Te"] == "stuck"

    assert not stuck(hourly, spacing).any()
    frozen = edited(hourly, range(51, 66), hourly[50])  # from the morning to the night
    assert stuck(frozen, spacing)[::spacing].tolist() == stuck(frozen, 1).tolist()
    assert stuck(frozen, spacing)[51 * spacing : 65 * spacing].all()


@pytest.mark.parametrize("gaps", [[], [7, 8, 9, 90, 250]])
def test_interpolated_measurements_are_judged_by_their_own_readings(suspects, measured, gaps):
    def interpolated(hourly):
        return edited(np.interp(np.arange(384) / 4, np.arange(96), hourly), gaps, np.nan)

    hourly = measured.observed[::4].round(1)
    hourly = edited(hourly, 31, hourly[30])
    assert suspects(interpolated(hourly)) == {}
    found = suspects(interpolated(edited(hourly, range(41, 56), hourly[40])))
    assert found == {(None, "stuck"): list(range(40 * 4 + 1, 56 * 4))}


def test_a_curve_that_only_turns_sharply_on_the_hour_was_not_interpolated():
    heat = np.repeat(np.arange(96) % 2, 4)
    warmed = signal.lfilter([0.2], [1, -0.8], heat) * 6 + np.arange(384) / 50
    assert len(find_knots(warmed.round(1), pd.RangeIndex(384)).positions) == 384
    lines = np.interp(np.arange(384), np.arange(3, 384, 4), warmed[3::4]).round(1)
    assert find_knots(lines, pd.RangeIndex(384)).positions.tolist() == list(range(3, 384, 4))


def test_interpolated_measurements_are_warned_of_and_their_readings_alone_are_not(runs, measured):
    def spacings(values):
        notices = prepare_record("y", runs, None, cj.Measurements(values)).notices
        return [each.figure for each in notices if each.code == "interpolated_readings"]

    steps, y = np.arange(384), measured.observed
    assert spacings(np.interp(steps, steps[1::6], y[1::6])) == [6]
    assert spacings(np.where(steps % 6 == 1, y, np.nan)) == spacings(y) == []


@pytest.mark.parametrize("floor", [-0.004, 0.003])
def test_a_pyranometer_may_rest_beside_zero(floor):
    step, generator = np.arange(576), np.random.default_rng(0)
    sun = np.maximum(np.sin(2 * np.pi * step / 96) - 0.3, 0) * generator.uniform(0.5, 0.7, 576)
    night = floor + np.maximum(0.0005 * (step // 96 % 3) + generator.normal(0, 3e-4, 576), 0)
    measured = cj.Measurements(20 + 5 * sun, {"sun": np.where(sun > 0, sun, night)})
    assert not any(judge_conditions(measured)["sun"])


def test_a_faulty_condition_costs_no_measurement(runs, weather, measured):
    stuck = weather.assign(Te=edited(weather["Te"], slice(100, 160), weather["Te"].iloc[100]))
    prepared = prepare_record(
        "y", runs, None, cj.Measurements(measured.observed, stuck, angles=["Wd"])
    )
    assert {each.column for each in prepared.record.suspects} == {"Te"}
    assert prepared.measured._usable.all()


@settings(max_examples=10)
@given(st.integers(5, 300), st.integers(4, 70), st.sampled_from([2, 12]))
def test_a_gap_that_was_filled_is_set_aside(suspects, measured, start, length, digits):
    gap = list(range(start, start + length))
    read = edited(np.round(measured.observed, digits), gap, np.nan)
    found = suspects(pd.Series(read).interpolate().to_numpy()).get((None, "interpolated"), [])
    # A short line between rounded readings may hold only values that the sensor gives too.
    assert (
        set(gap) <= set(found)
        or (digits == 2 and length < 8)
        or read[start - 1] == read[gap[-1] + 1]
    )
    assert len(set(found) - set(gap)) <= 2


@pytest.mark.parametrize("noise", [0, 0.003, 0.03, 0.3])
def test_a_coarse_sensor_on_a_slope_has_no_filled_gap(noise):
    steps = np.arange(5000)
    wave = 3 * np.sin(steps / 30) + np.random.default_rng(0).normal(0, noise, len(steps))
    assert filled_gaps(np.round(wave, 1)) == filled_gaps(0.3 * steps) == []


def test_a_ramp_that_the_runs_have_too_is_kept(suspects):
    steps = np.arange(100)

    def ramp(k):
        return k * np.where(steps < 30, steps / 30, 1 + np.sin(steps / 5))

    parameters = cj.design({"k": (1, 2)}, 12)
    runs = cj.Ensemble(parameters, np.array([ramp(k) for k in parameters["k"]]), {"k": (1, 2)})
    assert len(filled_gaps(ramp(1.5))) == 1
    assert suspects(ramp(1.5), {"Wd": steps}, runs) == {}
