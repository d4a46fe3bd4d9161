"""The paper's discrepancy model: a Gaussian process over the boundary conditions, outside K.

Its hyperparameters are the vector ``(ln λ*, ln((1 - τ²)/τ²), ln(-ln α_1), ...)``, with the noise
precision λ* in the user's units and the amplitude in units of var(y*).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._emulator.kernels import correlation
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.gaussian import gaussian_terms, gaussian_terms_on_host, log_gamma_density
from calibro_jax._runtime.precision import new_views, with_exact_products

_BETA = 0.1  # α ~ Beta(1, 0.1) (Monari, section 2.2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DiscrepancyDensity:
    """The unnormalised log posterior of the discrepancy's hyperparameters. It is a pytree.

    Call it with ``(ln noise precision, ln amplitude, ln(-ln α) ...)``: an α per boundary condition
    that varies, in their order, and a last one for the decoy. Its integral is ``p(v̂)``. Its fields
    are the solver's own: r points, which are the steps or a compression of them.

    Example:
        >>> value = fit.discrepancy_log_density(np.array([3.7, -3, -1, -1, -2, -2, -3, -4]))
    """

    points: Array  # (r, F), boundary conditions on [-0.5, 0.5]; an angle takes two columns
    gain: Array  # (r,), each point's weight; 0 for padding
    columns: Array  # (r, Q + 1), K and then y*
    noise_shape: (
        Array | None
    )  # (r, r), of unit white noise at the points; None if they are the steps
    remainder: Array  # (Q + 1, Q + 1), Gram matrix of what the points do not carry
    log_volume: Array  # -ln |noise_shape|
    owner: Array  # (F, S), 1 where a column belongs to a condition; all 0 for padding
    used: Array  # (Q,), 0 for padding
    count: Array  # N
    variance: Array  # var(y*)
    shape: Array  # a*
    rate: Array  # b*

    @with_exact_products
    def log_likelihood(self, hyperparameters: Array) -> jax.Array:
        """``ln p(v̂ | hyperparameters)`` (Monari, section 2.1.2, Observation model, equation 6).

        H is never built. With ``C = ζ + I/λ*``, ``ln|HᵀCH| = ln|C| + ln|KᵀC⁻¹K|``, and the quadratic
        form is the generalised least-squares residual of y* on K. Both are in units of the noise.

        Args:
            hyperparameters: (2 + S + 1,), as for a call.

        Returns:
            A scalar.

        Example:
            >>> value = fit.discrepancy_log_density.log_likelihood(-jax.numpy.ones(8))
        """
        return log_likelihood(self, hyperparameters)

    def log_scale_prior(self, hyperparameters: Array) -> jax.Array:
        """The log prior of the noise precision and the amplitude (Monari, section 2.2).

        Args:
            hyperparameters: As for a call. A uniform τ² makes the second logistic.

        Returns:
            A scalar.

        Example:
            >>> value = fit.discrepancy_log_density.log_scale_prior(-jax.numpy.ones(8))
        """
        logistic = -jax.nn.softplus(hyperparameters[1]) - jax.nn.softplus(-hyperparameters[1])
        return log_gamma_density(hyperparameters[0], self.shape, self.rate) + logistic

    def __call__(self, hyperparameters: Array) -> jax.Array:
        """The log posterior, a scalar, at hyperparameters (2 + S + 1,)."""
        return _log_posterior(new_views(self), jnp.asarray(hyperparameters, dtype=float))


def log_likelihood(density: DiscrepancyDensity, hyperparameters: Array, xp: Array = jnp) -> Array:
    """`DiscrepancyDensity.log_likelihood`, by JAX or by NumPy."""
    terms: Callable[..., Any] = gaussian_terms if xp is jnp else gaussian_terms_on_host
    log_precision, size = hyperparameters[0], len(density.gain)
    ratio = xp.exp(log_precision + hyperparameters[1]) * density.variance
    roughness = density.owner[:, : len(hyperparameters) - 2] @ xp.exp(hyperparameters[2:])
    kernel = correlation(density.points, density.points, roughness, xp)
    covariance = kernel * xp.outer(ratio * density.gain, density.gain)
    identity = xp.eye(size, dtype=covariance.dtype)
    covariance += identity if density.noise_shape is None else density.noise_shape
    if covariance.dtype != np.float64:  # Keeps a float32 factorisation finite.
        slack = xp.finfo(covariance.dtype).eps * (size**0.5 + 16 * roughness.sum())
        covariance += identity * (slack * ratio * density.gain**2)[None, :]
    log_determinant, gram = terms(covariance, density.columns)
    gram += density.remainder
    inner = gram[:-1, :-1] + xp.diag(1 - density.used)
    log_inner, explained = terms(inner, gram[:-1, -1:])
    square = xp.exp(log_precision) * (gram[-1, -1] - explained[0, 0])
    free = density.count - density.used.sum()
    volume = log_determinant + density.log_volume + log_inner - free * log_precision
    return -free * LOG_ROOT_TWO_PI - (volume + square) / 2


@jax.jit
def _log_posterior(density: DiscrepancyDensity, hyperparameters: Array) -> Array:
    log_roughness = hyperparameters[2:]
    roughness = jnp.exp(log_roughness)
    # ln(1 - α), which is ln(-ln α) to working precision when α is all but 1.
    safe = jnp.maximum(roughness, 1e-20)
    log_gap = jnp.where(roughness > 1e-20, jnp.log(-jnp.expm1(-safe)), log_roughness)
    beta = float(np.log(_BETA)) + (_BETA - 1) * log_gap - roughness + log_roughness
    prior = density.log_scale_prior(hyperparameters) + beta.sum()
    return prior + density.log_likelihood(hyperparameters)


def from_unbounded(x: Array, xp: Array = jnp) -> Array:
    """Hyperparameters from the sampler's coordinates, in which each α has a standard normal prior."""
    erfc = jax.lax.erfc if xp is jnp else special.erfc
    u = xp.clip(x[..., 2:], -6.0, 36.0)
    log_share = xp.log1p(-0.5 * erfc(u * 0.5**0.5)) / _BETA  # ln(1 - α)
    near_one = log_share < -1
    small = -xp.log1p(-xp.exp(xp.where(near_one, log_share, -1)))
    large = -xp.log(-xp.expm1(xp.where(near_one, -1, log_share)))
    return xp.concatenate([x[..., :2], xp.log(xp.where(near_one, small, large))], axis=-1)


def sampler_density(density: DiscrepancyDensity, x: Array) -> tuple[Array, Array]:
    """Log prior and log posterior in the sampler's coordinates."""
    active = density.owner.max(0)
    prior = density.log_scale_prior(x) - jnp.sum(active * (x[2:] ** 2 / 2 + LOG_ROOT_TWO_PI))
    return prior, prior + density.log_likelihood(from_unbounded(x))
