"""Gradients of the mode and of the evidence, against finite differences."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import calibro_jax as cj
from tests import toy


@pytest.mark.slow
def test_gradient_of_the_mode(fit, x64):
    y, noise = fit.measured.observed, fit.measured.noise_sd
    direction, sd = np.sin(np.arange(384) / 20), fit.summary()["sd"].to_numpy()
    by_y, by_noise = jax.jacobian(fit.mode, (0, 1))(y, noise)
    expected = (
        fit.mode(y + 1e-3 * direction, noise) - fit.mode(y - 1e-3 * direction, noise)
    ) / 2e-3
    np.testing.assert_allclose(by_y @ direction / sd, expected / sd, rtol=0.01, atol=0.01)
    expected = (fit.mode(y, noise + 0.005) - fit.mode(y, noise - 0.005)) / 0.01
    np.testing.assert_allclose(by_noise / sd, expected / sd, atol=0.01)


@pytest.mark.parametrize("method, solver", [("robust", "skip"), ("paper", "exact")])
def test_gradient_of_the_evidence_matches_refitting(method, solver):
    def refit(y, noise=toy.NOISE):
        return toy.calibrate(
            None, y, noise, {"wind": toy.WIND}, method=method, discrepancy=solver, ess=600
        )

    def slope(above, below, step):
        return (
            np.log(10)
            * (above.log10_evidence.estimate - below.log10_evidence.estimate)
            / (2 * step)
        )

    y, direction = toy.observed(), toy.observed() - toy.TRUTH @ toy.SHAPES
    gradient = refit(y).evidence_gradient()
    expected = slope(refit(y + 0.05 * direction), refit(y - 0.05 * direction), 0.05)
    assert gradient.observed @ direction == pytest.approx(expected, rel=0.04)
    expected = slope(refit(y, 0.16), refit(y, 0.14), 0.01)
    assert refit(y, 0.15).evidence_gradient().noise_sd == pytest.approx(expected, rel=0.1)


def test_evidence_gradient_passes_through_the_scalable_solver(paper_fit, x64):
    record, series = paper_fit._model, paper_fit._model.series[0]
    run = series.discrepancy.run
    few = replace(run, positions=run.positions[:40], log_weights=run.log_weights[:40])

    def with_rank(rank):
        changed = replace(series, discrepancy=replace(series.discrepancy, run=few, rank=rank))
        return cj.Fit(replace(record, series=(changed,))).evidence_gradient().observed

    exact = with_rank(0)
    assert np.linalg.norm(with_rank(128) - exact) < 0.02 * np.linalg.norm(exact)


def test_the_mode_can_be_first_touched_inside_jit_and_vmapped_over_many_records():
    fit, records = toy.calibrate(), np.array([toy.observed(seed=seed) for seed in range(200)])
    found = jax.jit(jax.vmap(lambda y: fit.mode(y)))(records)
    assert np.asarray(found) == pytest.approx(
        np.linalg.lstsq(toy.SHAPES.T, records.T)[0].T, abs=2e-3
    )


@pytest.mark.slow
def test_the_mode_of_a_far_record_is_right_or_says_that_the_emulator_cannot_know():
    def cup(p):
        return p["excess"] * np.exp(-np.arange(48) / p["tau"])

    priors, noise = (
        {"excess": (5, 200), "tau": (0.5, 100)},
        np.random.default_rng(0).normal(0, 0.05, 48),
    )
    measured = cj.Measurements(cup({"excess": 50, "tau": 9}) + noise, noise_sd=0.05)
    fit = cj.calibrate(
        cup, measured, priors=priors, max_runs=60, workers=1, discrepancy="skip", ess=100
    )
    records = np.array([cup(p) + noise for p in cj.design(priors, 20, seed=1).to_dict("records")])
    found = np.asarray(jax.vmap(fit.mode)(np.vstack([measured.observed, records])))
    assert found[0] == pytest.approx([50, 9], rel=0.01) and np.isnan(found[1:]).any()
    for z, observed in zip(found[1:], records):
        assert np.isnan(z).all() or np.std(cup(dict(zip(priors, z))) - observed) < 0.06
