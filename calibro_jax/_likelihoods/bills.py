"""The error of a model against bills: some percent of each simulated value, partly lasting.

One part is new in each period, one fades over some periods, and one comes back each year. The five
coordinates are ``ln`` of their shares, of the memory in periods, and of the floor: the share of the
mean bill below which the error stops shrinking.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._emulator.surrogate import EXTRAPOLATION_COST
from calibro_jax._likelihoods import kalman
from calibro_jax._model.observation import FewPeriods, Observation
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

# The prior is log-normal. A model that errs much from one period to the next tends to have larger
# lasting errors too. It was chosen to span the residuals of 86 real homes, and errors of 5 to 30%.
MEDIANS = np.array([0.06, 0.05, 0.03, 4.0, 0.15])
_ROOT = np.diag([1.2, 0.9, 0.9, 0.8, 1.1])
_ROOT[1:3, 0] = 0.9 * 1.2, 0.45 * 1.2
_WHITENER = np.linalg.inv(_ROOT)
# The yearly part has the kernel exp(-2 sin²), of whose variance three harmonics hold 99.8%.
_ORDERS = np.array([0, 1, 1, 2, 2, 3, 3])
_AMPLITUDES = np.sqrt(special.ive(_ORDERS, 1) * np.where(_ORDERS, 2, 1))
_PHASES = np.array([0, 0, 1, 0, 1, 0, 1]) * np.pi / 2


def log_prior(_: Observation, error: Array) -> Array:
    """Of the five coordinates."""
    white = _WHITENER @ (error - np.log(MEDIANS))
    return -jnp.sum(white**2 / 2 + np.log(np.diag(_ROOT)) + LOG_ROOT_TWO_PI)


def from_normal(normal: np.ndarray) -> np.ndarray:
    """Draws (n, 5) of the prior, from standard normal ones."""
    return np.log(MEDIANS) + normal @ _ROOT.T


def sample_prior(_: Observation, generator: np.random.Generator, n: int) -> np.ndarray:
    """Draws (n, 5) from `log_prior`."""
    return from_normal(generator.standard_normal((n, len(MEDIANS))))


def levels(periods: FewPeriods, simulated: Array, floor: Array, xp: Array = jnp) -> Array:
    """What the error is a share of.

    It follows the simulated value. Were it to follow the measured one, a model that is too low
    everywhere would be cheap to explain (Peelle's puzzle).
    """
    relative = (simulated - periods.zero) / periods.typical
    return periods.typical * ((relative**2 + floor**2) / (1 + floor**2)) ** (periods.power / 2)


def harmonics(elapsed: Array, per_year: Array, xp: Array = jnp) -> Array:
    """Columns (N, 7) whose standard normal amounts make a yearly error of unit variance."""
    angle = 2 * np.pi * xp.cumsum(elapsed) / per_year
    return _AMPLITUDES[None] * xp.cos(angle[:, None] * _ORDERS[None] - _PHASES[None])


def log_likelihood(observation: Observation, z: Array, error: Array) -> Array:
    """``ln p(y* | z, error)``."""
    o, periods = observation, observation.periods
    assert periods is not None
    offset, mean, variance = o.surrogate.parts(z)
    new, fading, yearly, memory, floor = jnp.exp(error)
    simulated, seen = offset + o.surrogate.basis @ mean, o.weight > 0
    level, weight = levels(periods, simulated, floor), jnp.where(seen, o.weight, 1)
    white = new**2 + periods.stated * (o.noise_sd / weight / level) ** 2
    unknown = o.surrogate.basis * jnp.sqrt(o.emulator_doubt * variance + 1e-30 * periods.typical**2)
    factors = jnp.hstack(
        [yearly * harmonics(o.elapsed, periods.per_year), unknown / level[:, None]]
    )
    terms = kalman.gaussian_terms_of(
        fading**2,
        jnp.exp(-o.elapsed / memory),
        seen / jnp.sqrt(white),
        factors,
        (o.observed - simulated) / level,
    )
    terms += jnp.sum(seen * jnp.log(white * (weight * level) ** 2))
    straying = EXTRAPOLATION_COST * o.surrogate.straying(variance) ** 2
    return o.log_jacobian - o.count * LOG_ROOT_TWO_PI - terms / 2 - straying
