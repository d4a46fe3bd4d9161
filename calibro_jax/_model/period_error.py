"""The evidence of a few periods: the simulator, plus an error that is some percent of each value.

One part of the error is new in each period. The other lasts: it fades, or comes back each year. The
three coordinates are ``ln`` of the two parts' shares, and of the memory in typical steps.
"""

import jax.numpy as jnp
import numpy as np

from calibro_jax._emulator.gaussian import gaussian_terms
from calibro_jax._emulator.surrogate import STRAYING_COST
from calibro_jax._model.observation import Observation
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

USUAL_SHARE, USUAL_MEMORY = 0.04, 6.0  # the medians of each part, and of the memory
_MEDIANS, _SDS = np.log([USUAL_SHARE, USUAL_SHARE, USUAL_MEMORY]), np.array([1.3, 0.7, 1.0])
# A model that errs much from one period to the next tends to have a larger lasting error too.
_TIE = 0.3


def log_prior(_: Observation | None, error: Array) -> Array:
    """Of the three coordinates, which may be arrays of one shape."""
    new, lasting, memory = (error[i] - float(_MEDIANS[i]) for i in range(3))
    parts = zip((new, lasting - _TIE * new, memory), _SDS.tolist())
    return -sum((part / sd) ** 2 / 2 + float(np.log(sd)) + LOG_ROOT_TWO_PI for part, sd in parts)


def sample_prior(_: Observation, generator: np.random.Generator, n: int) -> np.ndarray:
    """Draws (n, 3) from `log_prior`."""
    draws = _SDS * generator.standard_normal((n, 3))
    draws[:, 1] += _TIE * draws[:, 0]
    return _MEDIANS + draws


def correlations(elapsed: Array, per_year: Array, memory: Array, xp: Array = jnp) -> Array:
    """Of an error that fades, and of one that comes back each year (2, N, N).

    With no ``per_year``, as for days, both fade.
    """
    steps = xp.cumsum(elapsed)
    apart = xp.abs(steps[:, None] - steps[None, :])
    fading = xp.exp(-apart / memory)
    yearly = xp.exp(-2 * xp.sin(np.pi * apart / xp.maximum(per_year, 1)) ** 2)
    return xp.stack([fading, xp.where(per_year > 0, yearly, fading)])


def log_likelihood(observation: Observation, z: Array, error: Array) -> Array:
    """``ln p(y* | z, error)``, with both ways of lasting as likely."""
    o, periods = observation, observation.periods
    assert periods is not None
    offset, mean, variance = o.surrogate.parts(z)
    residual = o.weight * (o.observed - offset - o.surrogate.basis @ mean)
    basis = o.weight[:, None] * o.surrogate.basis
    own = (jnp.exp(error[0]) * periods.levels) ** 2 + periods.noise_variance
    common = jnp.diag(jnp.where(o.weight > 0, own, 1))
    common += (basis * (o.emulator_doubt * variance)[None, :]) @ basis.T
    scales = jnp.exp(2 * error[1]) * jnp.outer(periods.levels, periods.levels)
    terms = [
        gaussian_terms(common + scales * correlation, residual[:, None])
        for correlation in correlations(o.elapsed, periods.per_year, jnp.exp(error[2]))
    ]
    fit = jnp.logaddexp(*(-(volume + square[0, 0]) / 2 for volume, square in terms)) - jnp.log(2.0)
    straying = STRAYING_COST * o.surrogate.straying(variance) ** 2
    return o.log_jacobian - o.count * LOG_ROOT_TWO_PI + fit - straying
