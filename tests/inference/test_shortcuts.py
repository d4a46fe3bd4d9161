"""What is done for speed alone must not change the answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

import calibro_jax as cj
from calibro_jax._diagnosis import errors_in_time
from calibro_jax._inference import discrepancy, integrals
from calibro_jax._inference.choice import evidence_term
from calibro_jax._inference.posterior import sample_posterior
from calibro_jax._inference.steady_variance import with_steady_variance
from calibro_jax._inference.targets import target_of
from calibro_jax._model import solvers
from calibro_jax._model.discrepancy import from_unbounded, log_likelihood
from calibro_jax._runtime import threads
from calibro_jax._runtime.threads import fitting
from tests import toy


@pytest.mark.slow
def test_a_steady_variance_leaves_both_densities_as_they_are(fit):
    model = fit._model
    series, table = model.series[0], model.priors.table
    exact = model.surrogate(series)
    steady = with_steady_variance(exact, series.training)
    for make, run in (
        (lambda s: target_of(table, [replace(model.term(series), surrogate=s)]), model.posterior),
        (lambda s: target_of(table, [evidence_term(series.measured, s)]), model.evidence),
    ):
        draws = run.resampled(256, np.random.default_rng(0))
        with fitting():
            gap = make(steady).evaluate(draws)[1] - make(exact).evaluate(draws)[1]
        assert abs(gap.mean()) < 0.03 and gap.std() < 0.05


@pytest.mark.filterwarnings("ignore::calibro_jax.CalibrationWarning")
@pytest.mark.parametrize(("reach", "steady"), [(2.0, True), (6.0, False)])
def test_the_variance_is_not_held_where_the_priors_leave_the_runs(monkeypatch, reach, steady):
    held = []

    def watched(variant, *rest):
        held.append(variant.series[0].surrogate.steady_variance is not None)
        return sample_posterior(variant, *rest)

    monkeypatch.setattr(integrals, "sample_posterior", watched)
    table = cj.design(toy.PRIORS, toy.RUNS)
    outputs = np.column_stack([np.sin(2 * table["a"]), table["b"]]) @ toy.SHAPES
    runs = cj.Ensemble(table, outputs, toy.PRIORS | {"a": (0.0, reach)})
    toy.calibrate(runs, toy.observed(np.array([0.6, 0.4])))
    assert held == [steady]


@pytest.mark.parametrize("size", [0.0, 1.0, 10.0])
def test_a_long_records_error_is_fitted_as_a_short_ones(monkeypatch, size):
    generator, steps = np.random.default_rng(3), 2200
    effects = ndimage.gaussian_filter1d(generator.standard_normal((steps, 12)), 20, axis=0)
    slow = signal.lfilter([0.2], [1, -0.98], generator.standard_normal(steps))
    residual = generator.standard_normal(steps) + size * slow + 20 * effects[:, 0]
    model = errors_in_time.ErrorModel(residual, np.ones(steps), generator.choice([1.0, 4.0], steps))
    effects = np.hstack([effects, 2 * effects[:, :1]])
    quick = model.fit(effects)
    monkeypatch.setattr(errors_in_time, "LONG", np.inf)
    thorough = model.fit(effects)
    assert quick.columns == thorough.columns == 12
    assert quick.log_likelihood == pytest.approx(thorough.log_likelihood, abs=0.2)


@pytest.mark.filterwarnings("ignore::calibro_jax.CalibrationWarning")
def test_a_rank_that_only_settles_r2_still_gives_an_accurate_density(monkeypatch, tmp_path):
    monkeypatch.setattr(discrepancy, "_RANKS", (16, 1024))
    monkeypatch.setattr(discrepancy, "_TOLERANCE", -1.0)
    given = {"values": toy.observed() + np.sin(toy.WIND), "boundary": {"wind": toy.WIND}}
    quick, exact = (toy.calibrate(**given, discrepancy=each) for each in ("auto", "exact"))
    found = quick._model.series[0].discrepancy
    assert found.rank == 16 and found.shares_settled and "solver_rank" not in toy.codes(quick)
    assert quick.attribution["r2"][0] == pytest.approx(exact.attribution["r2"][0], abs=0.03)
    quick.save(tmp_path / "fit.cj")
    point = from_unbounded(found.run.resampled(1, np.random.default_rng(0)), np)[0]
    dense = solvers.exact(quick._model.outside_basis(quick._model.series[0]))
    with fitting():
        value = cj.load(tmp_path / "fit.cj").discrepancy_log_density.log_likelihood(point)
    assert float(value) == pytest.approx(log_likelihood(dense, point, np), abs=1e-6)


@pytest.mark.slow
def test_an_accelerators_programs_give_the_cpus_answer(monkeypatch):
    values = toy.observed(np.array([2.05, 0.4]))  # so that the best fit lies on a bound
    fits = []
    for style in ("cpu", "accelerator"):
        monkeypatch.setenv("CALIBRO_JAX_DEVICE_STYLE", style)
        with pytest.warns(cj.CalibrationWarning):
            fits.append(toy.calibrate(values=values, ess=400))
    one, other = (fit.summary() for fit in fits)
    np.testing.assert_allclose(*(fit._model.best_fit for fit in fits), atol=1e-3)
    assert ((one["mean"] - other["mean"]).abs() < 0.1 * one["sd"]).all()
    np.testing.assert_allclose(one["sd"], other["sd"], rtol=0.1)
    np.testing.assert_allclose(*(fit.log10_evidence.estimate for fit in fits), atol=0.08)


def test_stages_side_by_side_give_what_they_give_in_turn(monkeypatch):
    given = {"values": toy.observed(), "boundary": {"wind": toy.WIND}, "discrepancy": "auto"}
    together = toy.calibrate(**given)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    in_turn = toy.calibrate(**given)
    assert together.log10_evidence == in_turn.log10_evidence
    assert together.summary().equals(in_turn.summary())
    assert together.attribution.equals(in_turn.attribution)
