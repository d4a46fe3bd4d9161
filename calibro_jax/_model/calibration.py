"""The calibration model: the density of a measured series given the parameters."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp

from calibro_jax._emulator.gaussian import gaussian_terms
from calibro_jax._model.observation import GAUSSIAN_SHAPE, Observation, log_gamma_density
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

# The trapezoid rule over ln λ*_q, good to 1e-9 for any shape from 2. A Gamma density falls slowly
# to the left in that coordinate, so most nodes lie there.
_NODES, _SHARE_TO_THE_LEFT, _SPACING = 48, 0.7, 0.7  # The spacing is in the integrand's sds.
_EM_STEPS = 6  # bring a window near enough to the peak


def robust_log_likelihood(observation: Observation, z: Array) -> Array:
    """``ln p(y* | z)`` under white noise whose level is integrated out, or widened and fixed."""
    o = observation
    miss, variance, outside = o.project(z)
    widened = o.error_variance > 0
    shape = jnp.where(widened, GAUSSIAN_SHAPE, o.shape)
    rate = jnp.where(widened, GAUSSIAN_SHAPE * o.error_variance, o.rate * o.noise_sd**2)
    level = (rate + outside / 2) / (shape + (o.count - o.used.sum()) / 2)
    covariance = (o.mixing * (variance / level)[None, :]) @ o.mixing.T
    covariance += jnp.eye(len(miss), dtype=miss.dtype)
    log_determinant, inside = gaussian_terms(covariance, miss[:, None])
    return (
        o.log_constant
        + o.log_jacobian
        - o.count * (LOG_ROOT_TWO_PI + jnp.log(rate / shape) / 2)
        - log_determinant / 2
        - (shape + o.count / 2) * jnp.log1p((outside + inside[0, 0]) / (2 * rate))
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
