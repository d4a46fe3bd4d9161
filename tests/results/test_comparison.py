import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._results.comparison import verdict
from calibro_jax._sampling.estimate import Estimate
from tests import toy


def test_compare_refuses_other_measurements_and_warns_of_unfair_rules(plain):
    for other in (toy.calibrate(values=toy.observed(seed=1)), toy.calibrate(noise_sd=0.11)):
        with pytest.raises(cj.InputError, match="cannot be compared"):
            cj.compare({"a": plain, "b": other})
    wider = toy.calibrate(toy.runs({"a": (-9.0, 11.0), "b": (0.0, 1.0)}, 30))
    with pytest.warns(cj.CalibrationWarning):
        table = cj.compare({"wide": wider, "narrow": plain})
    assert {w.code for w in table.attrs["warnings"]} == {"unequal_runs", "unequal_priors"}
    assert table.loc["wide", "log10_bayes_factor"] == pytest.approx(1, abs=0.12)  # Occam's factor


def test_verdicts_follow_the_papers_table():
    words = [verdict(Estimate(factor, 0.05)) for factor in (0.05, 0.3, 0.7, 1.5, 2.1)]
    assert words == ["inconclusive", "weak", "substantial", "strong", "decisive"]


def test_a_winner_with_the_larger_error_is_pointed_out():
    """One variant is off by a slow drift, and the other by less, but at every step."""
    table, jitter = (
        cj.design(toy.PRIORS, toy.RUNS),
        np.random.default_rng(3).normal(0, 0.2, toy.STEPS),
    )
    fits = {
        name: toy.calibrate(cj.Ensemble(table, table.to_numpy() @ toy.SHAPES + error, toy.PRIORS))
        for name, error in (("drifting", toy.DRIFT), ("jittery", jitter))
    }
    with pytest.warns(cj.CalibrationWarning, match="rmse_disagrees.*'drifting' has the most"):
        (notice,) = cj.compare(fits).attrs["warnings"]
    assert notice.figure == pytest.approx(fits["drifting"].rmse / fits["jittery"].rmse)
