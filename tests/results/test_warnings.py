"""Each warning, on a linear simulator."""

import io
import re

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._api import fitting
from calibro_jax._inference import discrepancy
from calibro_jax._inference.settings import STAGES
from calibro_jax._runtime.progress import progress_bar
from tests import toy


def test_a_bound_is_reported_with_a_new_range():
    fit = toy.calibrate(values=toy.observed(np.array([2.1, 0.4])))
    assert fit.summary()["at_bound"].tolist() == ["upper", None]
    assert "1.5 to 3.5" in next(w.message for w in fit.warnings if w.code == "at_bound")


def rough_runs():
    table = cj.design(toy.PRIORS, toy.RUNS)
    wobble = np.random.default_rng(0).normal(0, 0.1, table.shape)
    return cj.Ensemble(table, (table.to_numpy() + wobble) @ toy.SHAPES, toy.PRIORS)


@pytest.mark.parametrize(
    "code, options",
    [
        (
            "uninformed",
            lambda: {
                "ensemble": toy.runs(shapes=toy.SHAPES * [[1], [1e-3]]),
                "values": toy.observed(np.array([1, 0])),
            },
        ),
        (
            "trade_off",
            lambda: {
                "ensemble": toy.runs(shapes=toy.SHAPES[[0, 0]]),
                "values": toy.observed(np.array([1.5, 0])),
            },
        ),
        ("emulator_coarse", lambda: {"ensemble": rough_runs()}),
        ("outside_envelope", lambda: {"values": toy.observed() + 30}),
        ("noise_mismatch", lambda: {"noise_sd": 0.02}),
        ("noise_mismatch", lambda: {"noise_sd": 0.5}),
        ("unexplained_error", lambda: {"values": toy.observed() + toy.DRIFT}),
        (
            "biased_parameters",
            lambda: {"values": toy.observed() + 0.2 * toy.WIND, "boundary": {"w": toy.WIND}},
        ),
        (
            "alike_causes",
            lambda: {
                "values": toy.observed() + 0.2 * toy.WIND,
                "boundary": {"w": toy.WIND, "gust": 2 * toy.WIND + 0.01 * toy.SHAPES[0]},
            },
        ),
        ("constant_boundary", lambda: {"boundary": {"off": np.zeros(96)}, "discrepancy": "auto"}),
        ("low_ess", lambda: {"start": "prior", "budget": 10}),
    ],
)
def test_each_warning_is_raised_and_kept(code, options):
    with pytest.warns(cj.CalibrationWarning, match=code):
        fit = toy.calibrate(**options())
    assert code in toy.codes(fit)


def test_a_coarse_emulator_is_not_mistaken_for_data_that_say_nothing():
    """Least squares fixes ``b`` to 0.01, but runs that are this rough cannot show that."""
    table = cj.design(toy.PRIORS, toy.RUNS)
    wobble = np.random.default_rng(0).normal(0, [0, 2], table.shape)
    fit = toy.calibrate(cj.Ensemble(table, (table.to_numpy() + wobble) @ toy.SHAPES, toy.PRIORS))
    message = next(w.message for w in fit.warnings if w.code == "unresolved_parameters")
    assert "'b' is as wide" in message and "uninformed" not in toy.codes(fit)
    assert int(re.search(r"About (\d+) runs", message)[1]) > toy.RUNS


def test_the_progress_bar_moves_while_the_posterior_is_sampled(monkeypatch):
    seen = []

    def bar(*args, **options):
        made = progress_bar(*args, **options, file=io.StringIO(), mininterval=0)
        made.display = lambda *_, **__: seen.append((made.postfix, made.n))
        return made

    monkeypatch.setattr(fitting, "progress_bar", bar)
    toy.calibrate(progress=True)
    first, during = STAGES.index("posterior"), {n for stage, n in seen if stage == "posterior"}
    assert len(during) > 5 and first <= min(during) and max(during) < first + 1
    assert seen[-1] == ("done", len(STAGES))


@pytest.mark.slow
def test_twelve_bills_and_eight():
    for steps, short in ((12, False), (8, True)):
        shapes = toy.SHAPES[:, : 2 * steps : 2]
        fit = toy.calibrate(toy.runs(shapes=shapes), toy.observed()[: 2 * steps : 2])
        assert (abs(fit.summary()["mean"] - toy.TRUTH) < 3 * fit.summary()["sd"]).all()
        assert ("short_series" in toy.codes(fit)) == short


def test_a_parameter_that_never_varies_is_left_out_and_named():
    runs = toy.runs()
    with pytest.warns(cj.CalibrationWarning, match="constant_parameter.*'c' is 3"):
        fit = toy.calibrate(cj.Ensemble(runs.parameters.assign(c=3.0), runs.outputs, toy.PRIORS))
    assert fit.parameter_names == ("a", "b") and toy.codes(fit) == {"constant_parameter"}


def test_extrapolation_is_measured_in_a_fit_and_in_a_prediction(plain):
    runs = toy.runs()
    fit = toy.calibrate(cj.Ensemble(runs.parameters, runs.outputs, {"a": (0.0, 4.0)}))
    first, last = runs.parameters["a"].agg(["min", "max"])
    assert [(w.code, w.figure) for w in fit.warnings] == [
        ("prior_beyond_runs", pytest.approx((3.8 - last) / (last - first)))
    ]
    with pytest.warns(
        cj.CalibrationWarning, match="prior_beyond_runs.*100% of the posterior of 'a'"
    ):
        plain.predict(toy.runs({"a": (0.0, 1.0), "b": (0.0, 1.0)}))


def test_steps_that_no_run_has_are_counted():
    shapes = np.where(np.arange(toy.STEPS) < 90, toy.SHAPES, np.nan)
    with pytest.warns(cj.CalibrationWarning, match="unsimulated_steps.*6 of the 96"):
        assert len(toy.calibrate(toy.runs(shapes=shapes)).measured) == 90


def test_a_solver_whose_largest_rank_is_too_small_says_so(monkeypatch):
    monkeypatch.setattr(discrepancy, "_RANKS", (4,))
    with pytest.warns(cj.CalibrationWarning, match="solver_rank.*rank of 4"):
        fit = toy.calibrate(
            values=toy.observed() + np.sin(toy.WIND),
            boundary={"wind": toy.WIND},
            discrepancy="auto",
        )
    assert next(w.figure for w in fit.warnings if w.code == "solver_rank") > 0.5
