import pandas as pd
import pytest

from benchmarks import trust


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
