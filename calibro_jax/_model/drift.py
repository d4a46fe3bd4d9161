"""The robust preset's evidence: the simulator, plus white noise, plus a slow error.

The slow error is an Ornstein-Uhlenbeck process in time. Its size and memory are integrated out
together with the parameters, so the evidence is a density of the whole series that does not
depend on where a variant's basis happens to end. Each series has three coordinates:
``ln`` of the noise precision, of the error's variance, and of its memory in typical steps.
"""

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._model.calibration import Observation, log_gamma_density
from calibro_jax._model.gaussian import gaussian_terms
from calibro_jax._model.priors import LOG_ROOT_TWO_PI
from calibro_jax._runtime import Array

# One prior sd spans errors from a twelfth of the noise to twelve times it.
_LOG_VARIANCE_SD = 5.0


def _normal_priors(observation: Observation, xp: Array) -> tuple[Array, Array]:
    """Means and sds of the last two coordinates. Memory runs from a step to the whole record."""
    log_duration = xp.log(xp.sum(observation.elapsed))
    mean = xp.stack([2 * xp.log(observation.noise_sd), log_duration / 2])
    return mean, xp.stack([_LOG_VARIANCE_SD, xp.maximum(1.0, log_duration / 3)])


def log_prior(observation: Observation, error: Array) -> Array:
    """The log prior of the three coordinates. It depends on the measurements alone."""
    o = observation
    mean, sd = _normal_priors(o, jnp)
    normal = -(((error[1:] - mean) / sd) ** 2) / 2 - jnp.log(sd) - LOG_ROOT_TWO_PI
    return normal.sum() + log_gamma_density(error[0], o.shape, o.rate * o.noise_sd**2)


def sample_prior(observation: Observation, generator: np.random.Generator, n: int) -> np.ndarray:
    """Draws (n, 3) from `log_prior`."""
    o = observation
    precision = generator.gamma(o.shape, 1 / (o.rate * o.noise_sd**2), n)
    return np.column_stack([np.log(precision), generator.normal(*_normal_priors(o, np), (n, 2))])


def log_likelihood(observation: Observation, z: Array, error: Array) -> Array:
    """``ln p(y* | z, error)`` in O(N), by a Kalman filter over the residual and the basis."""
    o = observation
    offset, mean, variance = o.surrogate.parts(z)
    precision, ratio = jnp.exp(error[0]), jnp.exp(error[0] + error[1])
    basis = o.surrogate.basis
    decays = jnp.exp(-o.elapsed * jnp.exp(-error[2]))
    residual = o.observed - offset - basis @ mean

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
        (estimate, spread), (decay, weight, vectors, miss) = state, row
        estimate, spread = decay * estimate, ratio + decay**2 * (spread - ratio)
        surprise = weight * (jnp.append(vectors, miss) - estimate)
        total = 1 + weight**2 * spread
        state = estimate + surprise * (weight * spread / total), spread / total
        return state, (surprise * jax.lax.rsqrt(total), total)

    start = jnp.zeros(basis.shape[1] + 1), ratio
    _, (whitened, totals) = jax.lax.scan(step, start, (decays, o.weight, basis, residual))
    gram = precision * (whitened.T @ whitened)
    log_determinant, square = jnp.log(totals).sum() - o.count * error[0], gram[-1, -1]
    if basis.shape[1]:  # The emulator's variance, by the Woodbury identity.
        sd = jnp.sqrt(variance + 1e-30 / precision)
        inner = jnp.eye(len(sd)) + gram[:-1, :-1] * jnp.outer(sd, sd)
        extra, explained = gaussian_terms(inner, (sd * gram[:-1, -1])[:, None])
        log_determinant, square = log_determinant + extra, square - explained[0, 0]
    # Rounding can only make the square negative absurdly far from the data.
    square = jnp.where(square >= 0, square, jnp.inf)
    return o.log_jacobian - o.count * LOG_ROOT_TWO_PI - (log_determinant + square) / 2
