"""The robust preset's evidence: the simulator, plus white noise, plus a slow error.

The slow error is an Ornstein-Uhlenbeck process in time. Its size and memory are integrated out
together with the parameters, so the evidence is a density of the whole series that does not
depend on where a variant's basis happens to end. Each series has three coordinates:
``ln`` of the noise precision, of the error's variance, and of its memory in typical steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from calibro_jax._emulator.surrogate import EXTRAPOLATION_COST
from calibro_jax._likelihoods import kalman
from calibro_jax._model.observation import Observation, log_gamma_density
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.devices import on_accelerator
from calibro_jax._runtime.gaussian import gaussian_terms

# The beta-prime prior of the error's variance. Its first shape is below 1, so that a model with no
# error loses little evidence to the possibility. Its tail exponent is half the steps that vouch for
# the simulator, and at least enough for a finite mean.
_LOWER_SHAPE, _STEPS_PER_TAIL_EXPONENT, _LEAST_TAIL_EXPONENT = 0.3, 20, 2.0
_FREE_VARIANCE = 15  # noise variances: each such amount of slow error costs about one nat


def _size_prior(observation: Observation, xp: Array) -> tuple[Array, Array]:
    """Tail exponent and scale of the beta-prime prior on the error's variance.

    An error of a few noise sd costs next to nothing. Beyond that, the tail falls as if a tenth of
    the steps vouched for the simulator. Without that, a gross error would be free as long as it
    was slow, and a variant that is far off could win on its step-to-step changes alone.
    """
    tail = xp.maximum(
        _LEAST_TAIL_EXPONENT, xp.sum(xp.sign(observation.weight)) / _STEPS_PER_TAIL_EXPONENT
    )
    return tail, _FREE_VARIANCE * tail * observation.noise_sd**2


def _memory_prior(observation: Observation, xp: Array) -> tuple[Array, Array]:
    """Mean and sd of ln memory, which runs from one step to the whole record."""
    log_duration = xp.log(xp.sum(observation.elapsed))
    return log_duration / 2, xp.maximum(1.0, log_duration / 3)


def log_prior(observation: Observation, error: Array) -> Array:
    """The log prior of the three coordinates. It depends on the measurements alone."""
    o = observation
    mean, sd = _memory_prior(o, jnp)
    memory = -(((error[2] - mean) / sd) ** 2) / 2 - jnp.log(sd) - LOG_ROOT_TWO_PI
    tail, scale = _size_prior(o, jnp)
    excess = error[1] - jnp.log(scale)
    size = _LOWER_SHAPE * excess - (_LOWER_SHAPE + tail) * jax.nn.softplus(excess)
    size += gammaln(_LOWER_SHAPE + tail) - gammaln(_LOWER_SHAPE) - gammaln(tail)
    return log_gamma_density(error[0], o.shape, o.rate * o.noise_sd**2) + size + memory


def sample_prior(observation: Observation, generator: np.random.Generator, n: int) -> np.ndarray:
    """Draws (n, 3) from `log_prior`."""
    o = observation
    precision = generator.gamma(o.shape, 1 / (o.rate * o.noise_sd**2), n)
    tail, scale = _size_prior(o, np)
    variance = scale * generator.gamma(_LOWER_SHAPE, size=n) / generator.gamma(tail, size=n)
    memory = generator.normal(*_memory_prior(o, np), n)
    return np.column_stack([np.log(precision), np.log(variance), memory])


def log_likelihood(observation: Observation, z: Array, error: Array) -> Array:
    """``ln p(y* | z, error)`` in O(N), by a Kalman filter over the residual and the basis."""
    o = observation
    offset, mean, variance = o.surrogate.parts(z)
    precision, ratio = jnp.exp(error[0]), jnp.exp(error[0] + error[1])
    decays = jnp.exp(-o.elapsed * jnp.exp(-error[2]))
    residual = o.observed - offset - o.surrogate.basis @ mean
    # A steady variance is too slight to move the evidence, so its columns need no filtering.
    basis = o.surrogate.basis[:, : None if o.surrogate.steady_variance is None else 0]
    columns = jnp.column_stack([basis, residual])
    run_filter = kalman.in_parallel if on_accelerator() else kalman.in_sequence
    excess, estimates = run_filter(ratio, decays, o.weight, columns)
    totals = 1 + excess
    whitened = (columns - estimates) * (o.weight * jax.lax.rsqrt(totals))[:, None]
    gram = precision * (whitened.T @ whitened)
    log_determinant, square = jnp.log(totals).sum() - o.count * error[0], gram[-1, -1]
    if basis.shape[1]:  # The emulator's variance, by the Woodbury identity.
        sd = jnp.sqrt(o.emulator_doubt * variance + 1e-30 / precision)
        inner = jnp.eye(len(sd)) + gram[:-1, :-1] * jnp.outer(sd, sd)
        extra, explained = gaussian_terms(inner, (sd * gram[:-1, -1])[:, None])
        log_determinant, square = log_determinant + extra, square - explained[0, 0]
    # Rounding can only make the square negative absurdly far from the data.
    square = jnp.where(square >= 0, square, jnp.inf)
    square += 2 * EXTRAPOLATION_COST * o.surrogate.straying(variance) ** 2
    return o.log_jacobian - o.count * LOG_ROOT_TWO_PI - (log_determinant + square) / 2
