"""Each warning, on a linear simulator."""

import numpy as np
import pytest

import calibro_jax as cj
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


def test_twelve_bills_and_eight():
    for steps, short in ((12, False), (8, True)):
        shapes = toy.SHAPES[:, : 2 * steps : 2]
        fit = toy.calibrate(toy.runs(shapes=shapes), toy.observed()[: 2 * steps : 2])
        assert (abs(fit.summary()["mean"] - toy.TRUTH) < 3 * fit.summary()["sd"]).all()
        assert ("short_series" in toy.codes(fit)) == short
