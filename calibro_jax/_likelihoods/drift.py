"""White noise and a slow error, which is an Ornstein-Uhlenbeck process in time.

Its own coordinates are ``ln`` of the noise's precision, unless that is known, of the slow error's
variance, and of its memory in typical steps. It is a density of the whole series, so an evidence
under it does not depend on where a variant's basis happens to end.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from calibro_jax._likelihoods import kalman
from calibro_jax._likelihoods.interface import STATIC, Family, Gaussian, Likelihood, Readings
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.gaussian import log_gamma_density

# The slow error's variance has a beta-prime prior. Its first shape is below 1, so that a model with no
# error loses little evidence to the possibility.
_LOWER_SHAPE = 0.3
_FREE_VARIANCE = 15  # noise variances: each such amount of slow error costs about one nat, at first
# For ranking variants: as if a tenth of the steps vouched for the simulator
_STEPS_PER_TAIL_EXPONENT = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Drift(Likelihood):
    """The likelihood ``"drift"``, and that of the evidence under ``"auto"``."""

    tail: Array  # the exponent with which the prior of the slow error's variance falls
    doubt: Array  # the share of the emulator's variance that is integrated over
    fits_noise: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, readings: Readings) -> "Drift":
        """With a tail so heavy that the readings decide the size of any slow error."""
        return cls(np.float64(0.5), np.float64(1), not readings.known)

    @classmethod
    def for_ranking(cls, readings: Readings, doubt: float, xp: Array = np) -> "Drift":
        """With a light tail, though one that leaves the prior a mean.

        Under a heavy one, a gross error would be free as long as it was slow, and a variant that is
        far off could win on its step-to-step changes alone.
        """
        tail = xp.maximum(2.0, readings.count / _STEPS_PER_TAIL_EXPONENT)
        return cls(tail, np.float64(doubt), True)

    @property
    def own_count(self) -> int:
        """The length of ``own``."""
        return self.fits_noise + 2

    def log_precision(self, readings: Readings, own: Array, xp: Array) -> Array:
        """Of the noise, for coordinates (..., own_count)."""
        return own[..., 0] if self.fits_noise else -2 * xp.log(readings.noise_sd) + 0 * own[..., 0]

    def _priors(self, readings: Readings, xp: Array) -> tuple[Array, Array, Array]:
        """The variance's scale, and the mean and sd of ln memory, which runs from one step to all."""
        log_duration = xp.log(xp.sum(readings.elapsed))
        scale = _FREE_VARIANCE * self.tail * readings.noise_sd**2
        return scale, log_duration / 2, xp.maximum(1.0, log_duration / 3)

    def log_prior(self, readings: Readings, own: Array) -> Array:
        """It depends on the measurements alone."""
        scale, mean, sd = self._priors(readings, jnp)
        total = -(((own[-1] - mean) / sd) ** 2) / 2 - jnp.log(sd) - LOG_ROOT_TWO_PI
        excess, shapes = own[-2] - jnp.log(scale), _LOWER_SHAPE + self.tail
        total += _LOWER_SHAPE * excess - shapes * jax.nn.softplus(excess)
        total += gammaln(shapes) - gammaln(_LOWER_SHAPE) - gammaln(self.tail)
        if self.fits_noise:
            total += log_gamma_density(own[0], readings.shape, readings.rate * readings.noise_sd**2)
        return total

    def sample_prior(
        self, readings: Readings, generator: np.random.Generator, n: int
    ) -> np.ndarray:
        """Draws (n, own_count) from `log_prior`."""
        scale, mean, sd = self._priors(readings, np)
        precision = generator.gamma(readings.shape, 1 / (readings.rate * readings.noise_sd**2), n)
        variance = (
            scale * generator.gamma(_LOWER_SHAPE, size=n) / generator.gamma(self.tail, size=n)
        )
        every = np.column_stack(
            [np.log(precision), np.log(variance), generator.normal(mean, sd, n)]
        )
        return every[:, -self.own_count :]

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """In O(N), by a Kalman filter over the residual and the emulator's basis."""
        log_precision = self.log_precision(readings, own, jnp)
        terms = kalman.gaussian_terms_of(
            jnp.exp(own[-2]),
            jnp.exp(-readings.elapsed * jnp.exp(-own[-1])),
            readings.weight * jnp.exp(log_precision / 2),
            output.factors(self.doubt),
            readings.observed - output.mean,
            output.gaussian_terms,
        )
        constant = readings.count * (log_precision / 2 - LOG_ROOT_TWO_PI)
        return readings.log_weight + readings.log_jacobian + constant - terms / 2

    def own_values(self, readings: Readings, own: np.ndarray) -> dict[str, np.ndarray]:
        """The memory is in typical steps."""
        noise = {"noise_sd": np.exp(-own[:, 0] / 2)} if self.fits_noise else {}
        return noise | {"drift_sd": np.exp(own[:, -2] / 2), "memory": np.exp(own[:, -1])}

    def columns(self, output_columns: int) -> int:
        """With the filter's own."""
        return output_columns + 4

    def error_variance(
        self, readings: Readings, simulated: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """The noise's and the slow error's together."""
        white = np.exp(-self.log_precision(readings, own, np))[:, None]
        return readings.step_variance(white) + np.exp(own[:, [-2]])


FAMILY = Family(Drift.of, "white noise and a slow drift", ("noise_sd", "transform"))
