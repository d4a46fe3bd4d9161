"""The density of a measured series given the parameters, under either preset."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from scipy import special

from calibro_jax._model.gaussian import gaussian_terms
from calibro_jax._model.priors import LOG_ROOT_TWO_PI
from calibro_jax._model.surrogate import Surrogate
from calibro_jax._runtime import Array, pad, padded_components

_KNOWN = 1e6  # A Gamma shape that makes a Student-t density Gaussian.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observation:
    """One measured series beside the surrogate that should explain it.

    The noise precision λ* has the prior ``Gamma(shape, rate × noise_sd²)``.
    """

    surrogate: Surrogate
    observed: Array  # (N,), any finite number at a gap
    weight: Array  # (N,), noise_sd over the step's own sd; 0 at a gap
    elapsed: Array  # (N,), time since the step before, in typical steps
    frame: Array  # (N, Q), orthonormal, spanning the weighted basis
    mixing: Array  # (Q, Q or 0), the surrogate's weighted basis in that frame
    used: Array  # (Q,), 0 for padding
    noise_sd: Array
    shape: Array  # a*
    rate: Array  # b* / noise_sd²
    error_variance: Array  # stands in for the noise's where model error was found; else 0
    log_constant: Array  # of the Student-t density; too large a difference for float32

    @property
    def count(self) -> Array:
        """The number of measurements."""
        return jnp.sum(jnp.sign(self.weight))

    @property
    def log_jacobian(self) -> Array:
        """Turns a density of the weighted series into one of the measurements."""
        return jnp.sum(jnp.log(jnp.where(self.weight > 0, self.weight, 1)))

    def project(self, z: Array) -> tuple[Array, Array, Array]:
        """The miss ``ŵ* - w'`` (Q,), the emulator's variances, and the square of v̂."""
        offset, mean, variance = self.surrogate.parts(z)
        weighted = self.weight * (self.observed - offset)
        exact = jax.lax.Precision.HIGHEST
        inside = jnp.matmul(weighted, self.frame, precision=exact)
        outside = weighted - jnp.matmul(self.frame, inside, precision=exact)
        miss = inside - jnp.matmul(self.mixing, mean, precision=exact)
        return miss, variance, jnp.sum(outside**2)


def orthonormal_frame(basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The orthonormal columns nearest to the weighted basis: itself, for even noise and no gap."""
    seen = weight > 0
    left, _, right = np.linalg.svd((weight[:, None] * basis)[seen], full_matrices=False)
    frame = np.zeros_like(basis)
    frame[seen] = left @ right
    return frame


def observe(
    surrogate: Surrogate,
    basis: np.ndarray,
    observed: np.ndarray,
    weight: np.ndarray,
    elapsed: np.ndarray,
    noise: tuple[float, float, float],
    error_variance: float,
) -> Observation:
    """Build an `Observation`. ``noise`` is its ``(noise_sd, shape, rate)``."""
    size = padded_components(basis.shape[1])
    frame = pad(orthonormal_frame(basis, weight), len(basis), size)
    shape, half = _KNOWN if error_variance > 0 else noise[1], np.sum(weight > 0) / 2
    constant = special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(shape)
    return Observation(
        surrogate,
        np.where(weight > 0, observed, 0.0),
        weight,
        elapsed,
        frame,
        frame.T @ (weight[:, None] * surrogate.basis),
        pad(np.ones(basis.shape[1]), size),
        *(np.float64(value) for value in (*noise, error_variance, constant)),
    )


def log_gamma_density(log_value: Array, shape: Array, rate: Array) -> Array:
    """The density of ``ln x`` for ``x ~ Gamma(shape, rate)``."""
    scaled = log_value + jnp.log(rate)
    return shape * scaled - jnp.exp(scaled) - gammaln(shape)


def robust_log_likelihood(observation: Observation, z: Array) -> Array:
    """``ln p(y* | z)`` under white noise whose level is integrated out, or widened and fixed."""
    o = observation
    miss, variance, outside = o.project(z)
    widened = o.error_variance > 0
    shape = jnp.where(widened, _KNOWN, o.shape)
    rate = jnp.where(widened, _KNOWN * o.error_variance, o.rate * o.noise_sd**2)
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


def paper_joint_log_density(observation: Observation, z: Array, log_precision: Array) -> Array:
    """``ln p(ŵ*, ln λ* | z)`` as published, with one precision λ*_q per coefficient (Q,)."""
    o = observation
    miss, variance, _ = o.project(z)
    terms = _coefficient_terms(o, miss, o.mixing**2 @ variance, log_precision)
    return jnp.sum(o.used * terms) + o.log_jacobian


def paper_log_likelihood(observation: Observation, z: Array) -> Array:
    """``ln p(ŵ* | z)``: `paper_joint_log_density` with each precision integrated out.

    The integrand can peak twice: where the noise explains the miss, and at the prior's mode,
    where the emulator's variance does. A window of nodes covers each, adjoining when they meet.
    """
    o = observation
    miss, variance, _ = o.project(z)
    variance = o.mixing**2 @ variance
    shape, rate = o.shape + 0.5, o.rate * o.noise_sd**2
    precision = shape / (rate + miss**2 / 2)
    for _ in range(6):  # Expectation-maximisation climbs to the lower peak.
        share = 1 / (1 + precision * variance)
        precision = shape / (rate + ((share * miss) ** 2 + share * variance) / 2)
    nodes, spacing = 24, 0.7 / jnp.sqrt(shape)
    low = jnp.log(precision)
    high = jnp.maximum(low + nodes * spacing, jnp.log(shape / rate))
    offsets = spacing * (jnp.arange(nodes, dtype=miss.dtype) - (nodes - 1) / 2)[:, None]
    grid = jax.lax.stop_gradient(jnp.concatenate([low[None] + offsets, high[None] + offsets]))
    terms = _coefficient_terms(o, miss[None], variance[None], grid)
    return jnp.sum(o.used * (logsumexp(terms, axis=0) + jnp.log(spacing))) + o.log_jacobian


def white_log_evidence(observation: Observation, z: Array) -> Array:
    """``ln p(v̂)`` with no boundary condition: white noise, in closed form. z is immaterial."""
    o = observation
    half, rate = (o.count - o.used.sum()) / 2, o.rate * o.noise_sd**2
    return (
        gammaln(o.shape + half)
        - gammaln(o.shape)
        - half * jnp.log(2 * jnp.pi * rate)
        - (o.shape + half) * jnp.log1p(o.project(z)[2] / (2 * rate))
    )
