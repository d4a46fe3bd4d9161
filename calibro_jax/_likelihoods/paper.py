"""The calibration model: the density of a measured series given the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from scipy import special

from calibro_jax._emulator.surrogate import EXTRAPOLATION_COST
from calibro_jax._model.observation import GAUSSIAN_SHAPE, Observation, log_gamma_density
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.gaussian import gaussian_terms

# The trapezoid rule over ln λ*_q, good to 1e-9 for any shape from 2. A Gamma density falls slowly
# to the left in that coordinate, so most nodes lie there.
_NODES, _SHARE_TO_THE_LEFT, _SPACING = 48, 0.7, 0.7  # The spacing is in the integrand's sds.
_EM_STEPS = 6  # bring a window near enough to the peak
# Over wide priors, an emulator's variance at one place is known only to a factor, whose logarithm
# has an sd of about 1. Taken as exact, it would draw the posterior to wherever the runs lie thickest.
_LOG_SIZES = tuple(np.linspace(-3, 3, 13).tolist())
# Such an emulator's errors fill fewer directions than it has components, so the full determinant
# would overstate the case against a place where it is unsure. An exact emulator has none to halve.
_VOLUME_SHARE = 0.5
_SIZE_LOG_WEIGHTS = tuple(special.log_softmax(-np.square(_LOG_SIZES) / 2).tolist())


def robust_log_likelihood(observation: Observation, z: Array) -> Array:
    """``ln p(y* | z)`` under white noise whose level is integrated out, or widened and fixed."""
    o = observation
    miss, variance, outside = o.project(z)
    widened = o.error_variance > 0
    shape = jnp.where(widened, GAUSSIAN_SHAPE, o.shape)
    rate = jnp.where(widened, GAUSSIAN_SHAPE * o.error_variance, o.rate * o.noise_sd**2)
    level = (rate + outside / 2) / (shape + (o.count - o.used.sum()) / 2)
    if len(o.spectrum):
        diagonals = (
            1
            + jnp.exp(jnp.array(_LOG_SIZES, miss.dtype))[:, None]
            * (variance.sum() / level * o.spectrum)[None, :]
        )
        log_determinant, inside = (
            _VOLUME_SHARE * jnp.log(diagonals).sum(1),
            jnp.sum(miss[None, :] ** 2 / diagonals, axis=1),
        )
    else:
        covariance = (o.mixing * (variance / level)[None, :]) @ o.mixing.T
        covariance += jnp.eye(len(miss), dtype=miss.dtype)
        log_determinant, square = gaussian_terms(covariance, miss[:, None])
        inside = square[0, 0]
    fit = -log_determinant / 2 - (shape + o.count / 2) * jnp.log1p((outside + inside) / (2 * rate))
    return (
        o.log_constant
        + o.log_jacobian
        - o.count * (LOG_ROOT_TWO_PI + jnp.log(rate / shape) / 2)
        - EXTRAPOLATION_COST * o.surrogate.straying(variance) ** 2
        + (logsumexp(fit + jnp.array(_SIZE_LOG_WEIGHTS, fit.dtype)) if len(o.spectrum) else fit)
    )


def _coefficient_terms(o: Observation, miss: Array, variance: Array, log_precision: Array) -> Array:
    total = variance + jnp.exp(-log_precision)
    normal = -(miss**2) / (2 * total) - jnp.log(total) / 2 - LOG_ROOT_TWO_PI
    return normal + log_gamma_density(log_precision, o.shape, o.rate * o.noise_sd**2)


def paper_log_likelihood(observation: Observation, z: Array) -> Array:
    """``ln p(ŵ* | z)`` (Monari, section 2.1.2, Observation model, equation 5).

    Each coefficient's precision λ*_q is integrated out.
    The integrand can peak twice: where the noise explains the miss, and at the prior's mode,
    where the emulator's variance does. A window of nodes covers each, adjoining when they meet.
    """
    o = observation
    miss, variance, _ = o.project(z)
    variance = o.mixing**2 @ variance
    shape, rate = o.shape + 0.5, o.rate * o.noise_sd**2
    precision = shape / (rate + miss**2 / 2)
    for _ in range(_EM_STEPS):  # Expectation-maximisation climbs to the lower peak.
        share = 1 / (1 + precision * variance)
        precision = shape / (rate + ((share * miss) ** 2 + share * variance) / 2)
    spacing = _SPACING / jnp.sqrt(shape + 2)  # A small shape is further from normal.
    low = jnp.log(precision)
    high = jnp.maximum(low + _NODES * spacing, jnp.log(shape / rate))
    offsets = (
        spacing
        * (jnp.arange(_NODES, dtype=miss.dtype) - _SHARE_TO_THE_LEFT * (_NODES - 1))[:, None]
    )
    grid = jax.lax.stop_gradient(jnp.concatenate([low[None] + offsets, high[None] + offsets]))
    terms = _coefficient_terms(o, miss[None], variance[None], grid)
    return jnp.sum(o.used * (logsumexp(terms, axis=0) + jnp.log(spacing))) + o.log_jacobian


def white_log_evidence(observation: Observation, z: Array) -> Array:
    """``ln p(v̂)`` with no boundary condition: white noise, in closed form. z is immaterial.

    Monari, section 2.4, Model selection: the second integral of equation 9, with ζ = 0.
    """
    o = observation
    half, rate = (o.count - o.used.sum()) / 2, o.rate * o.noise_sd**2
    return (
        gammaln(o.shape + half)
        - gammaln(o.shape)
        - half * jnp.log(2 * jnp.pi * rate)
        - (o.shape + half) * jnp.log1p(o.project(z)[2] / (2 * rate))
    )
