"""The densities against the NumPy reference, dense linear algebra and quadrature."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from calibro_jax import reference
from calibro_jax._inference import discrepancy
from calibro_jax._model import calibration, slow_error, solvers
from calibro_jax._model.discrepancy import from_unbounded
from calibro_jax._model.r_squared import explained_share
from calibro_jax._runtime.arrays import pad
from calibro_jax.reference.method import hyperparameters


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
    series = paper_fit._model.series[0]
    return discrepancy.gather(
        paper_fit.log_likelihood._observations[0], series.measured, series.offset
    )


@pytest.fixture(scope="module")
def explicit(residuals, measured):
    conditions = [residuals.points[:, residuals.owner == s] for s in range(residuals.conditions)]
    return reference.DiscrepancyModel(residuals.frame, measured.observed, conditions)


def test_calibration_density_matches_the_reference(paper_fit, oracle, measured, x64):
    (emulator, lengths), o = oracle, paper_fit.log_likelihood._observations[0]
    model = reference.CalibrationModel(
        emulator, measured.observed, 38.4, 38.4 * measured.noise_sd**2
    )
    generator = np.random.default_rng(0)
    z = paper_fit._model.priors.table.quantile(generator.random((100, 6)))
    precision = model.precision_prior.rvs((100, len(lengths)), random_state=generator)
    prior = model.precision_prior.logpdf(precision) + np.log(precision)
    density = jax.jit(jax.vmap(calibration.paper_joint_log_density, (None, 0, 0)))
    ours = density(o, pad(z, 100, 8), pad(np.log(precision / lengths**2), 100, 16))
    # The reference's Jacobian is what makes it independent of how K is scaled.
    expected = model.log_likelihood(z, precision) + prior.sum(1)
    np.testing.assert_allclose(ours, expected, rtol=1e-8)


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
    o = paper_fit.log_likelihood._observations[0]
    o = replace(o, shape=shape, rate=shape, observed=o.observed + shift)
    z = pad(paper_fit._model.best_fit, 8)
    miss, variance, _ = map(np.asarray, jax.jit(type(o).project)(o, z))
    grid = np.linspace(-12, 9, 60001)
    prior = stats.gamma.logpdf(np.exp(grid), shape, scale=1 / (shape * o.noise_sd**2)) + grid
    expected = 0.0
    for m, v in zip(miss[o.used > 0], variance):
        terms = prior + stats.norm.logpdf(m, 0, np.sqrt(v + np.exp(-grid)))
        expected += terms.max() + np.log(integrate.trapezoid(np.exp(terms - terms.max()), grid))
    assert jax.jit(calibration.paper_log_likelihood)(o, z) == pytest.approx(expected, abs=2e-3)


def test_kalman_filter_matches_a_dense_gaussian_with_gaps_and_uneven_steps(fit, x64):
    generator, o = np.random.default_rng(2), fit.log_likelihood._observations[0]
    weight = generator.uniform(0.5, 2, 384) * (generator.random(384) > 0.1)
    o = replace(o, weight=weight, elapsed=generator.uniform(0.3, 3, 384))
    z, error, seen = pad(fit._model.best_fit * 1.02, 8), np.array([3.0, -1.5, 2.5]), weight > 0
    offset, mean, variance = jax.device_get(jax.jit(type(o.surrogate).parts)(o.surrogate, z))
    basis, time = o.surrogate.basis[seen], np.cumsum(o.elapsed)[seen]
    covariance = np.exp(error[1] - abs(time[:, None] - time) / np.exp(error[2]))
    covariance += np.diag(np.exp(-error[0]) / weight[seen] ** 2) + (basis * variance) @ basis.T
    expected = stats.multivariate_normal.logpdf(
        o.observed[seen], offset[seen] + basis @ mean, covariance
    )
    assert jax.jit(slow_error.log_likelihood)(o, z, error) == pytest.approx(expected, rel=1e-9)


def test_error_prior_is_normalised_and_is_what_is_sampled(fit, x64):
    o = fit.log_likelihood._observations[0]
    draws = slow_error.sample_prior(o, np.random.default_rng(0), 40_000)
    inner = stats.multivariate_normal(np.median(draws, axis=0), np.diag([0.1, 1.0, 1.0]) ** 2)
    log_prior = np.asarray(jax.jit(jax.vmap(slow_error.log_prior, (None, 0)))(o, draws))
    assert np.mean(np.exp(inner.logpdf(draws) - log_prior)) == pytest.approx(1, abs=0.04)
