"""The densities against the NumPy reference, dense linear algebra and quadrature."""

import types
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import calibro_jax as cj
from calibro_jax import reference
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct
from calibro_jax._inference import discrepancy
from calibro_jax._inference.choice import evidence_term, posterior_term
from calibro_jax._inference.targets import target_of
from calibro_jax._model import solvers
from calibro_jax._model.discrepancy import from_unbounded
from calibro_jax._model.observation import Term
from calibro_jax._model.r_squared import explained_share
from calibro_jax._priors.priors import make_priors
from calibro_jax._runtime.arrays import pad
from calibro_jax.reference.method import hyperparameters
from tests import toy


def finite_differences(function, x, steps):
    return np.array([(function(x + s) - function(x - s)) / (2 * s.sum()) for s in np.diag(steps)])


@pytest.fixture(scope="module")
def oracle(paper_fit, runs):
    """The reference emulator with our hyperparameters, on a basis scaled as the paper's is."""
    training = paper_fit._model.series[0].training
    kernels = [
        (k.amplitude, k.nugget, k.diagonal - k.nugget, k.roughness) for k in training.kernels
    ]
    lengths = 3.0 + np.arange(len(kernels))
    return reference.Emulator(
        training.design, runs.outputs, training.basis * lengths, kernels
    ), lengths


@pytest.fixture(scope="module")
def residuals(paper_fit):
    return paper_fit._model.outside_basis(paper_fit._model.series[0])


def term_of(fit, **readings):
    term = fit._model.term(fit._model.series[0])
    return replace(term, readings=replace(term.readings, **readings))


@pytest.fixture(scope="module")
def explicit(residuals, measured):
    conditions = [residuals.points[:, residuals.owner == s] for s in range(residuals.conditions)]
    return reference.DiscrepancyModel(residuals.frame, measured.observed, conditions)


@pytest.mark.parametrize("confidence", [2 / 384, 0.1, 1.0])
def test_the_sampled_calibration_density_matches_the_reference(
    paper_fit, oracle, measured, confidence, x64
):
    """The reference's joint density, with its precisions integrated out on a fine grid."""
    emulator, lengths = oracle
    shape, priors = 384 * confidence, paper_fit._model.priors.table
    model = reference.CalibrationModel(
        emulator, measured.observed, shape, shape * measured.noise_sd**2
    )
    z = np.vstack([priors.quantile(np.random.default_rng(0).random((15, 6))), paper_fit.sample(5)])
    grid = np.arange(-25, 9, 0.02)
    precisions = lengths**2 * np.exp(grid)[:, None]
    prior = model.precision_prior.logpdf(precisions) + np.log(precisions)
    expected = []
    for row in z:
        # The density is a product over the precisions, so each is integrated with the rest fixed.
        moments, fixed = emulator.coefficients(row[None]), model.precision_prior.mean()
        model.emulator = types.SimpleNamespace(
            coefficients=lambda rows, moments=moments: [np.repeat(m, len(rows), 0) for m in moments]
        )
        total = base = model.log_likelihood(row[None], fixed[None])[0]
        for q, varied in enumerate(np.eye(len(lengths), dtype=bool)):
            terms = model.log_likelihood(grid, np.where(varied, precisions, fixed))
            total = total + special.logsumexp(terms + prior[:, q], b=0.02) - base
        expected.append(total)
    term = term_of(paper_fit, shape=shape, rate=shape)
    log_prior, log_target = target_of(priors, [term]).evaluate(priors.to_unbounded(z, np))
    # The reference's Jacobian is what makes it independent of how K is scaled.
    np.testing.assert_allclose(log_target - log_prior, expected, rtol=1e-8, atol=1e-7)


def test_the_sampled_robust_density_is_a_student_t(x64):
    """With no emulator, integrating out the noise precision has this closed form."""
    sd = np.linspace(0.05, 0.2, toy.STEPS)
    measured, priors = cj.Measurements(toy.observed(), noise_sd=sd), make_priors(toy.PRIORS)
    direct = Direct.of(Snapshot(lambda z: z @ toy.SHAPES, priors.names), None, toy.STEPS)
    term = posterior_term(measured, direct, np.linalg.qr(toy.SHAPES.T)[0])
    u = np.random.default_rng(0).normal(size=(20, 2))
    log_prior, log_target = target_of(priors.table, [term]).evaluate(u)
    miss = toy.observed() - priors.table.to_parameters(u, np) @ toy.SHAPES
    expected = stats.multivariate_t(shape=np.diag(sd**2), df=2 * 9.6).logpdf(miss)
    np.testing.assert_allclose(log_target - log_prior, expected, rtol=1e-10)


def test_the_widened_robust_density_is_a_gaussian_with_the_emulators_variance(sealed_fit, x64):
    o, z = term_of(sealed_fit), sealed_fit.sample(1).to_numpy()[0]
    variance = jax.jit(type(o.surrogate).coefficients)(o.surrogate, pad(z, 8))[1]
    covariance = (
        sealed_fit._model.series[0].error.widened_variance * np.eye(384)
        + o.surrogate.basis * np.array(variance) @ o.surrogate.basis.T
    )
    expected = stats.multivariate_t(np.array(sealed_fit.emulator(z)), covariance, df=2e6).logpdf(
        o.readings.observed
    )
    assert sealed_fit.log_likelihood(z) == pytest.approx(expected, rel=1e-8)


def test_discrepancy_density_matches_the_reference(residuals, explicit, x64):
    density = solvers.exact(residuals)
    likelihood = jax.jit(type(density).log_likelihood)
    for u in np.random.default_rng(1).normal(0.5, 1, (100, 8)):
        precision, amplitude, decay = hyperparameters(u, residuals.shape, residuals.rate)
        np.testing.assert_allclose(np.exp(from_unbounded(u, np)[2:]), decay, 1e-9, atol=1e-15)
        ours = likelihood(density, np.log([precision, amplitude, *decay + 1e-300]))
        assert ours == pytest.approx(explicit.log_likelihood(precision, amplitude, decay), rel=1e-8)


def test_discrepancy_prior_is_the_papers(residuals, explicit, x64):
    precision, amplitude, alpha = 40.0, 0.3, np.array([0.2, 0.5, 0.9, 0.99, 0.6, 0.999])
    prior = stats.gamma.logpdf(precision, residuals.shape, scale=1 / residuals.rate) + np.log(
        precision
    )
    prior += np.log(amplitude / (1 + amplitude) ** 2)
    prior += np.sum(stats.beta.logpdf(alpha, 1, 0.1) + np.log(-alpha * np.log(alpha)))
    ours = solvers.exact(residuals)(np.log([precision, amplitude, *-np.log(alpha)]))
    assert ours == pytest.approx(
        prior + explicit.log_likelihood(precision, amplitude, -np.log(alpha))
    )


def test_gradients_match_finite_differences(fit, paper_fit, residuals, x64):
    z, spread = fit.summary()["mean"].to_numpy(), fit._model.priors.spread
    cases = [(f.log_density, z, spread) for f in (fit, paper_fit)]
    cases.append(
        (solvers.exact(residuals), np.array([3.6, -2, -1, 0.3, -3, -2, -1, -4]), np.ones(8))
    )
    for density, x, scale in cases:
        expected = finite_differences(density, x, 1e-4 * scale) * scale
        np.testing.assert_allclose(jax.grad(density)(x) * scale, expected, rtol=1e-3, atol=2e-3)


def test_r2_matches_the_reference(residuals, explicit):
    draw = np.array([3.6, -1, -1, 2.5, -3, 0.5, -1, -4])
    ours = [explained_share(residuals, draw[None], s)[0] for s in range(6)]
    np.testing.assert_allclose(
        ours, explicit.r_squared(*np.exp(draw[:2]), np.exp(draw[2:])), atol=1e-6
    )


def test_scalable_solver_converges_to_the_exact_one(residuals, x64):
    draw = np.array([3.7, -3, -0.5, -1, -0.5, -1, -2, -3])
    exact = solvers.exact(residuals)(draw)
    errors = [
        abs(discrepancy.build(residuals, rank, draw[None])(draw) - exact) for rank in (16, 128, 256)
    ]
    assert errors[2] < 0.05 and errors[2] < errors[1] / 5 < errors[0] / 25


@pytest.mark.parametrize("shape", [2.0, 38.4, 900.0])
@pytest.mark.parametrize("shift", [0.0, 5.0])
def test_precisions_are_integrated_out(paper_fit, shape, shift, x64):
    term = term_of(paper_fit, shape=shape, rate=shape, observed=paper_fit.measured.observed + shift)
    o, z, project = term.readings, pad(paper_fit._model.best_fit, 8), term.likelihood.projection
    output = term.surrogate.output(z)
    miss, variance = np.asarray(project(o, output)[0]), np.asarray(output.variances)
    grid = np.linspace(-25, 9, 60001)
    prior = stats.gamma.logpdf(np.exp(grid), shape, scale=1 / (shape * o.noise_sd**2)) + grid
    expected = 0.0
    for m, v in zip(miss[project.used > 0], variance):
        terms = prior + stats.norm.logpdf(m, 0, np.sqrt(v + np.exp(-grid)))
        expected += terms.max() + np.log(integrate.trapezoid(np.exp(terms - terms.max()), grid))
    assert jax.jit(Term.log_prob)(term, z, z[:0]) == pytest.approx(expected, rel=1e-9, abs=1e-8)


def test_kalman_filter_matches_a_dense_gaussian_with_gaps_and_uneven_steps(fit, x64):
    generator, surrogate = np.random.default_rng(2), term_of(fit).surrogate
    sd, time = generator.uniform(0.05, 0.2, 384), np.cumsum(generator.uniform(0.3, 3, 384))
    seen, z = generator.random(384) > 0.1, pad(fit._model.best_fit * 1.02, 8)
    measured = cj.Measurements(
        np.where(seen, fit.measured.observed, np.nan), noise_sd=sd, time=time
    )
    error, output = np.array([3.0, -1.5, 2.5]), jax.device_get(surrogate.output(z))
    basis, steps = surrogate.basis[seen], time[seen] / np.median(np.diff(time))
    covariance = np.exp(error[1] - abs(steps[:, None] - steps) / np.exp(error[2]))
    covariance += np.diag(np.exp(-error[0]) * sd[seen] ** 2 / np.mean(sd[seen] ** 2))
    covariance += (basis * output.variances) @ basis.T
    expected = stats.multivariate_normal.logpdf(
        measured.observed[seen], output.mean[seen], covariance
    )
    term = evidence_term(measured, surrogate)
    assert jax.jit(Term.log_prob)(term, z, error) == pytest.approx(expected, rel=1e-9)
