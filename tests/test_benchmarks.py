import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from benchmarks import device, real_records, traffic, trust
from benchmarks.real_simulators import Case
from tests import toy

REAL = Path(os.environ.get("CALIBRO_JAX_DATA", "no such folder"))


def test_the_trust_studys_kept_seeds_belong_to_one_version_of_the_code(monkeypatch):
    before = trust.code_version()
    assert trust.code_version() == before
    monkeypatch.setattr(trust, "source_digest", lambda: "edited")
    assert trust.code_version() != before


def test_the_interval_score_is_the_width_plus_forty_times_the_miss():
    trial = trust.Experiment("battery", 0)
    true, (low, high) = trial.truth["capacity"], trial.world.priors["capacity"]
    summary = pd.DataFrame(
        {"mean": true + 2, "hdi_low": true + 1, "hdi_high": true + 4}, ["capacity"]
    )
    expected = {"covered": 0, "width": 3, "score": 43, "error": 2}
    assert trust._scores(trial, summary) == pytest.approx(
        {k: v / (high - low) for k, v in expected.items()}
    )


@pytest.mark.slow
def test_a_fault_of_the_trust_study_is_named_and_corrected():
    trial, (fixed, cause) = (
        trust.Experiment("catchment", 0),
        trust.WORLDS["catchment"].faults["no melt"],
    )
    fit = trial.fit(trial.runs(fixed), trial.noisy)
    assert fit.attribution.loc[0, ["boundary", "confirmed"]].tolist() == [cause, True]
    plain, corrected = (trust._scores(trial, each.summary()) for each in (fit, fit.corrected))
    assert corrected["error"] < plain["error"] and corrected["covered"] > 0.7


@pytest.mark.parametrize(
    "change",
    [
        {"mean": [1.0, 2.1]},
        {"sd": [0.1, 0.3]},
        {"log_evidence": 5.5},
        {"log_evidence": float("nan")},
        {"r2": [0.4]},
        {"causes": []},
    ],
)
def test_the_check_of_a_device_notices_each_kind_of_difference(change):
    cpu = {"mean": [1.0, 2.0], "sd": [0.1, 0.2], "log_evidence": 5.0, "r2": [0.5], "causes": ["Ws"]}
    assert device.agree(device.differences(cpu, cpu | {"mean": [1.01, 2.0]}))
    assert not device.agree(device.differences(cpu, cpu | change))


def test_programs_that_overlap_count_once():
    assert traffic.Traffic([(0, 2), (5, 6), (1, 3), (1.5, 1.75)]).busy() == 4


def test_least_squares_in_the_benchmark_of_real_records_keeps_to_the_bounds():
    case = Case(
        "toy/a",
        lambda z: z @ toy.SHAPES,
        toy.PRIORS,
        toy.observed(np.array([2.3, 0.4])),
        None,
        np.zeros(96, bool),
    )
    best = optimize.lsq_linear(toy.SHAPES.T, case.observed, ([0, 0], [2, 1])).x
    assert real_records.least_squares(case, np.array([[1.0, 0.5]])) == pytest.approx(
        best @ toy.SHAPES, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.skipif(
    not (REAL / "homes").is_dir(), reason="CALIBRO_JAX_DATA names no folder of real bills"
)
def test_real_bills_are_fitted_about_as_closely_as_by_least_squares():
    twelve = [case for case in real_records.cases(REAL, "homes") if len(case.observed) == 12]
    rows = pd.DataFrame(map(real_records.score, twelve[::3]))
    assert len(rows) >= 8 and abs(rows["nmbe"].median()) < 0.03
    assert (rows["nmbe"].abs() - rows["ls nmbe"].abs()).max() < 0.1
    assert (rows["rmse"] / rows["ls rmse"]).median() < 1.15
