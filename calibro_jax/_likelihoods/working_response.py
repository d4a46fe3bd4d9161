"""An `Independent` likelihood near one simulated series, as weighted least squares sees it.

Each reading becomes a working response with an sd, as in the fitting of generalised linear models.
The search, the emulator's basis, the least-squares fit and the tests of causes all run on those.
For the tests, counts and censored readings become randomised quantile residuals, which are standard normal.
``fit.corrected`` and R̃² rest on the same normal approximation.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._likelihoods.independent import Independent, expected_reading
from calibro_jax._likelihoods.interface import Readings
from calibro_jax._runtime.arrays import CHUNK, Array
from calibro_jax._runtime.descent import descend_on_host
from calibro_jax._runtime.programs import Program

_TAIL = 2.0  # sds, beyond which a reading weighs no more than the likelihood's own slope implies
# Counts are whole, so a rate far below this is no better known for it.
_LEAST_COUNT_VARIANCE = 0.05
_LEAST_WEIGHT = 1e-4  # of its full weight, for a reading that is censored far from the limit
_RANKED_AMONG = 256  # draws of each reading, which place it out to 2.7 sd


def _own_loss(
    likelihood: Independent, readings: Readings, simulated: Array, own: Array
) -> tuple[Array, Array]:
    def loss(own: Array) -> Array:
        return -likelihood.pointwise(readings, simulated, own).sum() - likelihood.log_prior(
            readings, own
        )

    return jax.value_and_grad(loss)(own)


def likeliest_own(likelihood: Independent, readings: Readings, simulated: np.ndarray) -> np.ndarray:
    """The mode (own_count,) of the likelihood's own parameters, given one simulated series (N,)."""
    if not likelihood.own_count:
        return np.empty(0)
    drawn = likelihood.sample_prior(readings, np.random.default_rng(0), CHUNK)
    scores = likelihood.log_likelihoods(
        readings, np.broadcast_to(simulated, (len(drawn), len(simulated))), drawn
    )
    program = Program(_own_loss, optimised=False)
    return descend_on_host(
        lambda own: program(likelihood, readings, simulated, own), drawn[scores.argmax()]
    )


def likeliest_run(likelihood: Independent, readings: Readings, runs: np.ndarray) -> np.ndarray:
    """That one (N,) of the runs (M, N) which explains the readings best."""
    best = runs[np.sum((readings.weight * (runs - readings.observed)) ** 2, axis=1).argmin()]
    for _ in range(
        2
    ):  # The nearest run may be a poor one, and the noise that it implies too large.
        own = np.tile(likeliest_own(likelihood, readings, best), (len(runs), 1))
        best = runs[likelihood.log_likelihoods(readings, runs, own).argmax()]
    return best


def _expansion(
    likelihood: Independent, readings: Readings, simulated: Array, own: Array
) -> tuple[Array, ...]:
    centre, link = jax.jvp(
        lambda values: expected_reading(likelihood, readings, values, own),
        (simulated,),
        (jnp.ones_like(simulated),),
    )
    # The curvature at a reading that is just as expected is the Fisher information, for most families.
    as_expected = replace(
        readings,
        observed=centre,
        weight=jnp.where(readings.weight > 0, readings.weight, 1),
        limits=(None, None),
    )
    information = likelihood.derivatives(as_expected, simulated, own)[1]
    return centre, link, information, *likelihood.derivatives(readings, simulated, own)


def _quantile_residuals(
    likelihood: Independent,
    readings: Readings,
    simulated: np.ndarray,
    own: np.ndarray,
    plain: np.ndarray,
) -> np.ndarray:
    """Dunn and Smyth's (N,), from each reading's rank among draws of it. Ties are broken at random.

    A reading beyond all of its draws keeps its ``plain`` standardised residual, if that is larger.
    """
    means, owns = (np.tile(each, (_RANKED_AMONG, 1)) for each in (simulated, own))
    generator = np.random.default_rng(0)
    drawn = readings.clipped(
        likelihood.predictive(readings, means, np.zeros_like(means), owns, generator).sample
    )
    below, tied = (
        np.sum(drawn < readings.observed, axis=0),
        np.sum(drawn == readings.observed, axis=0),
    )
    found = special.ndtri(
        (below + (tied + 1) * generator.uniform(1e-3, 1 - 1e-3, len(tied))) / (_RANKED_AMONG + 1)
    )
    beyond = (tied == 0) & (below % _RANKED_AMONG == 0) & (np.abs(plain) > np.abs(found))
    return np.where(beyond, plain, found)


def working_response(
    likelihood: Independent,
    readings: Readings,
    simulated: np.ndarray,
    own: np.ndarray,
    randomise: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The response (N,) on the simulator's scale, its sd, and the line (2, N) from that scale to readings.

    A censored reading weighs as much as it tells. To ``randomise`` is to give it, and any count, a
    quantile residual instead: those are standard normal, as the tests of causes need them to be.
    """
    centre, link, weight, slope, curvature = jax.device_get(
        Program(_expansion, optimised=False)(likelihood, readings, simulated, own)
    )
    seen, censored = readings.weight > 0, readings.censored
    flat = ~(np.abs(link) > 1e-6 * np.abs(link).max()) & likelihood.positive | (link == 0)
    link = np.where(flat, np.median(link[~flat]) if not flat.all() else 1.0, link)
    miss = np.where(seen, readings.observed - centre, 0) / link
    usable = np.isfinite(weight) & (weight > 0)
    otherwise = (
        link**2 / _LEAST_COUNT_VARIANCE if likelihood.discrete else 1 / np.mean(miss[seen] ** 2)
    )
    weight = np.where(usable, weight, otherwise)
    if likelihood.discrete:
        weight = np.minimum(weight, otherwise)
    secant = slope / np.where(miss == 0, 1, miss)
    weight = np.where(
        (miss**2 * weight > _TAIL**2) & (secant > 0) & ~censored, np.minimum(weight, secant), weight
    )
    if randomise and (likelihood.discrete or censored.any()):
        scale = np.sign(link) / np.sqrt(weight)
        residuals = _quantile_residuals(likelihood, readings, simulated, own, miss / scale)
        miss = np.where(seen & (censored | likelihood.discrete), scale * residuals, miss)
    else:
        told = np.clip(np.maximum(curvature, secant), _LEAST_WEIGHT * weight, weight)
        miss, weight = np.where(censored, [slope / told, told], [miss, weight])
    return simulated + miss, weight**-0.5, np.array([centre - link * simulated, link])


def log_densities(
    likelihood: Independent, readings: Readings, simulated: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Of each reading (N,)."""
    generator = np.random.default_rng(0)
    return likelihood.predictive(
        readings, simulated[None], np.zeros((1, len(simulated))), own[None], generator
    ).log_density[0]
