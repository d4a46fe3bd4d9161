"""The paper's calibration model: each coefficient of the basis has a noise precision of its own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from calibro_jax._likelihoods.interface import Gaussian, Likelihood, Readings
from calibro_jax._likelihoods.projection import Projection
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.gaussian import log_gamma_density

# The trapezoid rule over ln λ*_q, good to 1e-9 for any shape from 2. A Gamma density falls slowly
# to the left in that coordinate, so most nodes lie there.
_NODES, _SHARE_TO_THE_LEFT, _SPACING = 48, 0.7, 0.7  # The spacing is in the integrand's sds.
_EM_STEPS = 6  # bring a window near enough to the peak


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Published(Likelihood):
    """The density of the readings' coefficients. What lies outside the basis is the discrepancy's."""

    projection: Projection
    prediction_variance: Array  # (N,)

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """``ln p(ŵ* | z)`` (Monari, section 2.1.2, Observation model, equation 5).

        Each coefficient's precision λ*_q is integrated out.
        The integrand can peak twice: where the noise explains the miss, and at the prior's mode,
        where the emulator's variance does. A window of nodes covers each, adjoining when they meet.
        """
        r, miss = readings, self.projection(readings, output)[0]
        variance = self.projection.mixing**2 @ output.variances
        shape, rate = r.shape + 0.5, r.rate * r.noise_sd**2
        precision = shape / (rate + miss**2 / 2)
        for _ in range(_EM_STEPS):  # Expectation-maximisation climbs to the lower peak.
            share = 1 / (1 + precision * variance)
            precision = shape / (rate + ((share * miss) ** 2 + share * variance) / 2)
        spacing = _SPACING / jnp.sqrt(shape + 2)  # A small shape is further from normal.
        low = jnp.log(precision)
        high = jnp.maximum(low + _NODES * spacing, jnp.log(shape / rate))
        nodes = jnp.arange(_NODES, dtype=miss.dtype) - _SHARE_TO_THE_LEFT * (_NODES - 1)
        offsets = spacing * nodes[:, None]
        grid = jax.lax.stop_gradient(jnp.concatenate([low[None] + offsets, high[None] + offsets]))
        total = variance[None] + jnp.exp(-grid)
        terms = -(miss[None] ** 2) / (2 * total) - jnp.log(total) / 2 - LOG_ROOT_TWO_PI
        each = logsumexp(terms + log_gamma_density(grid, r.shape, rate), axis=0) + jnp.log(spacing)
        return jnp.sum(self.projection.used * each) + r.log_weight + r.log_jacobian

    def white_log_evidence(self, readings: Readings, output: Gaussian) -> Array:
        """``ln p(v̂)`` with no boundary condition: white noise, in closed form.

        Monari, section 2.4, Model selection: the second integral of equation 9, with ζ = 0.
        """
        r, outside = readings, self.projection(readings, output)[1]
        half, rate = (r.count - self.projection.used.sum()) / 2, r.rate * r.noise_sd**2
        constant = gammaln(r.shape + half) - gammaln(r.shape) - half * jnp.log(2 * jnp.pi * rate)
        return constant - (r.shape + half) * jnp.log1p(outside / (2 * rate))

    def error_variance(
        self, readings: Readings, simulated: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """That of the best fit's residual."""
        return self.prediction_variance
