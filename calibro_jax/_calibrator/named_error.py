"""A likelihood that the user named, with the emulator's error as it is at the record's mode."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from calibro_jax._likelihoods.interface import Gaussian, Readings
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import cholesky, log_diagonal


def exact_log_prob(likelihood: Any, readings: Readings, simulated: Array, own: Array) -> Array:
    """Of a series that has no error of its own. It is 0 for a member that lacks the series."""
    none = simulated[:0]
    output = Gaussian(simulated, jnp.zeros((len(simulated), 0)), none, none, 0 * simulated, True)
    return jnp.where(readings.weight.any(), likelihood.log_prob(readings, output, own), 0)


class NamedError(NamedTuple):
    """Laplace's method over the emulator's error, with the curvature of the mode.

    The likeliest amounts of that error are then linear in the simulated series, so a draw factorises
    nothing. For normal errors of a known level it is exact.
    """

    factors: Array  # (N, Q)
    amounts: Array  # (Q,), were the series zero
    gain: Array  # (Q, N)
    log_volume: Array
    curvature: Array  # (N,), roughly the precision of each reading
    pearson: Array  # the summed squares of the standardised residuals

    @classmethod
    def at(
        cls, likelihood: Any, readings: Readings, simulated: Array, own: Array, factors: Array
    ) -> "NamedError":
        """Near a simulated series (N,)."""
        if hasattr(likelihood, "derivatives"):
            slope, curvature = likelihood.derivatives(readings, simulated, own)
            bent = curvature[:, None] * factors
        else:
            slope, push = jax.linearize(
                jax.grad(lambda values: exact_log_prob(likelihood, readings, values, own)),
                simulated,
            )
            bent = -jax.vmap(push, 1, 1)(factors)
            curvature = (readings.weight > 0) * (slope @ slope / readings.count)
        pearson = jnp.sum(jnp.where(curvature > 0, slope**2 / (curvature + 1e-300), 0))
        if not factors.size:
            return cls(factors, simulated[:0], factors.T, jnp.zeros(()), curvature, pearson)
        factor, inverse = cholesky(jnp.eye(factors.shape[1]) + factors.T @ bent)
        covariance = inverse.T @ inverse
        amounts = covariance @ (slope @ factors + simulated @ bent)
        return cls(factors, amounts, covariance @ bent.T, -log_diagonal(factor), curvature, pearson)

    def log_prob(self, likelihood: Any, readings: Readings, simulated: Array, own: Array) -> Array:
        """With the emulator's error integrated out."""
        amounts = self.amounts - self.gain @ simulated
        value = exact_log_prob(likelihood, readings, simulated + self.factors @ amounts, own)
        return value - amounts @ amounts / 2 + self.log_volume
