"""The posterior's likelihood under ``"auto"``: normal errors whose variance allows for model error."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special

from calibro_jax._likelihoods.interface import Gaussian, Likelihood, Readings
from calibro_jax._likelihoods.projection import Projection
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

_MOST_SHAPE = 1e6  # A Gamma shape that makes a Student-t density Gaussian.
# Over wide priors, an emulator's variance at one place is known only to a factor, whose logarithm
# has an sd of about 1. Taken as exact, it would draw the posterior to wherever the runs lie thickest.
_LOG_SIZES = tuple(np.linspace(-3, 3, 13).tolist())
_SIZE_LOG_WEIGHTS = tuple(special.log_softmax(-np.square(_LOG_SIZES) / 2).tolist())
# Such an emulator's errors fill fewer directions than it has components, so the full determinant
# would overstate the case against a place where it is unsure. Tuned on the wide-prior study.
_VOLUME_SHARE = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Widened(Likelihood):
    """The noise's precision is integrated out, which leaves a multivariate Student-t density.

    Model error enters its Gamma prior as further measurements that all have the widened variance.
    With none, this is the textbook's posterior. With many, the variance is fixed at the widened one.
    """

    projection: Projection
    kept: Array  # 1, or 0 if the variance is fixed and the noise's own prior plays no part
    added_shape: Array
    added_rate: Array
    log_constant: Array  # of the density; too large a difference for float32
    shift: Array  # (N,) or a scalar, added to the readings
    prediction_variance: Array  # (N,)

    @classmethod
    def of(
        cls,
        readings: Readings,
        projection: Projection,
        variance: float,
        weight: float,
        prediction_variance: np.ndarray,
        shift: Array = 0.0,
    ) -> "Widened":
        """The errors' variance is ``weight`` of the way from what the readings show to ``variance``."""
        half = readings.count / 2
        added = (readings.shape + half) * weight / (1 - weight) if weight < 1 else np.inf
        kept, added = added < _MOST_SHAPE, min(added, _MOST_SHAPE)
        shape = kept * readings.shape + added
        constant = special.gammaln(shape + half) - special.gammaln(shape) - half * np.log(shape)
        if projection.whitener is not None:
            constant += np.log(np.diag(projection.whitener)[readings.weight > 0]).sum()
        numbers = (
            np.asarray(each, float) for each in (kept, added, added * variance, constant, shift)
        )
        return cls(projection, *numbers, prediction_variance)  # type: ignore[call-arg]

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """In the frame of the basis, where the emulator's covariance is a small matrix."""
        r, p = readings, self.projection
        miss, outside = p(r, output, self.shift)
        shape = self.kept * r.shape + self.added_shape
        rate = self.kept * r.rate * r.noise_sd**2 + self.added_rate
        relative = output.variances * (shape + (r.count - p.used.sum()) / 2) / (rate + outside / 2)
        if len(p.spectrum):
            sizes = jnp.exp(jnp.array(_LOG_SIZES, miss.dtype))[:, None]
            diagonals = 1 + sizes * (relative.sum() * p.spectrum)[None, :]
            log_determinant = _VOLUME_SHARE * jnp.log(diagonals).sum(1)
            inside = jnp.sum(miss[None, :] ** 2 / diagonals, axis=1)
        else:
            covariance = (p.mixing * relative[None, :]) @ p.mixing.T + jnp.eye(
                len(miss), dtype=miss.dtype
            )
            log_determinant, square = output.gaussian_terms(covariance, miss[:, None])
            inside = square[0, 0]
        fit = -log_determinant / 2 - (shape + r.count / 2) * jnp.log1p(
            (outside + inside) / (2 * rate)
        )
        if len(p.spectrum):
            fit = logsumexp(fit + jnp.array(_SIZE_LOG_WEIGHTS, fit.dtype))
        volume = r.count * (LOG_ROOT_TWO_PI + jnp.log(rate / shape) / 2)
        return self.log_constant + r.log_weight + r.log_jacobian - volume + fit

    def matrix_size(self, output_columns: int) -> int:
        """That of the frame."""
        return len(self.projection.used)

    def error_variance(
        self, readings: Readings, simulated: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """That of one reading. The widened variance is larger, since it stands for errors that last."""
        return self.prediction_variance
