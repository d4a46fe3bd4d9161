"""Faults of the record, on a linear simulator whose least-squares answer is known."""

import json

import numpy as np
import pandas as pd
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._diagnosis.fanning import fanning
from tests import toy

STEP = np.arange(toy.STEPS)
TRUTH = np.array([1.2, 0.6])
NOISE = 0.03 * np.random.default_rng(1).standard_normal(toy.STEPS)
FAULTS = {"clock_offset", "sensor_offset", "warm_up", "unit_mismatch"}


def shapes(step=STEP):
    return np.array([np.sin(2 * np.pi * step / 31), 3 * np.exp(-(((step - 60) / 8) ** 2))])


RUNS = toy.runs(shapes=shapes())
CLEAN = TRUTH @ shapes() + NOISE


def fit(values, runs=RUNS, **settings):
    measured = cj.Measurements(pd.Series(values, toy.TIME), {"wind": toy.WIND}, **settings)
    return cj.calibrate(runs, measured, ess=100, discrepancy="skip")


def faults(result):
    return {each.code: each for each in result.warnings if each.code in FAULTS}


def causes(result):
    return result.attribution.query("confirmed")["boundary"].tolist()


def assert_least_squares(result, values, steps):
    best = np.linalg.lstsq(shapes()[:, steps].T, values[steps])[0]
    summary = result.summary()
    np.testing.assert_array_less(np.abs(summary["mean"] - best), 0.3 * summary["sd"])


def test_suspect_readings_do_not_move_the_fit(tmp_path):
    values = CLEAN + 3 * np.isin(STEP, [20, 70])
    result = fit(values)
    assert_least_squares(result, values, values == CLEAN)
    assert result.suspect["step"].tolist() == [20, 70] and "suspect_readings" in toy.codes(result)
    assert result.suspect["time"].tolist() == toy.TIME[[20, 70]].tolist()
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cj.load(tmp_path / "fit.nc").suspect, result.suspect)
    assert not faults(result)


def test_a_clock_and_an_offset_are_named_and_no_cause_is_blamed():
    result = fit(TRUTH @ shapes(STEP - 3) + 0.5 + NOISE)
    found = faults(result)
    assert (
        found["clock_offset"].figure == 3 and 'clock_offset="3h"' in found["clock_offset"].message
    )
    assert found["sensor_offset"].figure == pytest.approx(0.5, abs=0.02) and not causes(result)


def test_a_jump_of_an_hour_is_put_down_to_daylight_saving():
    message = faults(fit(TRUTH @ shapes(STEP - (STEP >= 45)) + NOISE))["clock_offset"].message
    assert "1 h late after" in message and "daylight saving" in message


def test_a_cold_start_is_named_with_the_setting_that_mends_it():
    values = CLEAN + 2 * np.exp(-STEP / 3)
    steps = int(faults(fit(values))["warm_up"].figure)
    mended = fit(values, warm_up=steps)
    assert 12 <= steps <= 24 and not faults(mended)
    assert_least_squares(mended, values, steps <= STEP)


def test_kelvin_is_named():
    assert "kelvin" in faults(fit(CLEAN + 273.15))["unit_mismatch"].message


def test_working_hours_are_put_down_to_the_time_of_day():
    result = fit(CLEAN + 0.4 * ((toy.TIME.hour >= 9) & (toy.TIME.hour < 17)))
    assert causes(result) == ["time of day"] and not faults(result)


def test_the_sun_and_the_hour_are_said_to_be_alike():
    sun = np.maximum(np.sin(2 * np.pi * (STEP - 6) / 24), 0)
    measured = cj.Measurements(pd.Series(CLEAN + 0.15 * sun, toy.TIME), {"sun": sun})
    result = cj.calibrate(RUNS, measured, ess=100, discrepancy="skip")
    assert causes(result) == ["sun", "time of day"] and "alike_causes" in toy.codes(result)


def test_fitted_offsets_hold_the_truth_and_are_saved(tmp_path):
    values = TRUTH @ shapes(STEP - 2.4) + 0.5 + NOISE
    fit(values, clock_offset=("-5h", "5h"), sensor_offset=(-1, 1)).save(tmp_path / "fit.nc")
    result = cj.load(tmp_path / "fit.nc")
    summary = result.summary()
    assert summary.index.tolist() == ["a", "b", "clock_offset", "sensor_offset"]
    np.testing.assert_array_less(np.abs(summary["mean"] - [*TRUTH, 2.4, 0.5]), 3 * summary["sd"])
    assert summary["sd"].max() < 0.05 and result.rmse < 0.035 and not faults(result)


def test_variants_are_compared_on_the_same_steps():
    event = 2.0 * (STEP == 30)
    knowing = cj.Ensemble(RUNS.parameters, RUNS.outputs + event, toy.PRIORS)
    fits = {"lacking": fit(CLEAN + event), "knowing": fit(CLEAN + event, knowing)}
    assert [len(each.suspect) for each in fits.values()] == [1, 0]
    kept = fit(CLEAN + event, outliers="keep").log10_evidence.estimate
    assert cj.compare(fits).loc["lacking", "log10_evidence"] == pytest.approx(
        kept, abs=0.05 * abs(kept) + 1
    )


def test_a_study_checks_and_reports_its_record(tmp_path, capsys):
    study = toy.write_study(tmp_path, ["full"], 'warm_up = "3h"\nunit = "<i>K"')
    pd.DataFrame({"y": toy.observed() + 9 * (STEP == 50)}, toy.TIME).to_csv(tmp_path / "log.csv")
    out = tmp_path / "out"
    assert main(["check", str(study), "--out", str(out)]) == 0
    said = capsys.readouterr().out
    assert "by time stamp" in said and "step 50" in said and "3 readings were left out" in said
    assert [path.name for path in out.iterdir()] == ["check.html"]
    assert main(["run", str(study), "--out", str(out), "--quiet"]) == 0
    stored = json.loads((out / "results.json").read_text())["models"]["full"]["suspect"]
    assert [(row["step"], row["reason"]) for row in stored] == [(50, "spike")]
    for name in ("check.html", "report.html"):
        page = (out / name).read_text()
        assert "step 50" in page and "by time stamp" in page and "<i>K" not in page


def test_a_change_in_use_over_the_first_bills_is_no_warm_up():
    months = pd.interval_range(pd.Timestamp("2019"), periods=60, freq="MS", closed="left")
    cold = np.maximum(200 + 300 * np.cos(np.arange(60) * np.pi / 6), 0)
    design = cj.design(priors := {"base": (100, 600), "loss": (0.5, 6)}, 20)
    runs = cj.Ensemble(design, [base + loss * cold for base, loss in design.values], priors)
    used = 300 + 2.5 * cold + 400 * np.exp(-np.arange(60) / 3)
    measured = cj.Measurements(used + 10 * NOISE[:60] / 0.03, time=months, aggregate="sum")
    assert "warm_up" not in faults(cj.calibrate(runs, measured, ess=50, discrepancy="skip"))


def test_no_logarithm_is_advised_for_heads_far_above_zero():
    swing = np.linspace(0, 1, 400)
    residual = (0.02 + 0.2 * swing) * np.random.default_rng(0).standard_normal(400)
    assert fanning(0.1 + swing, residual)[0] == "log"
    assert fanning(374 + swing, residual) is None
