import pandas as pd
import pytest

from benchmarks import device, traffic, trust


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
