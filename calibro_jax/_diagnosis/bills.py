"""The error of a model against bills, which are too few to show it.

The parameters can take up most of any error in a dozen values, and what they leave says little of the
rest. So the error has a prior, which the residual adjusts. That error sets the posterior's width.
Its centre is that of least squares with variances in proportion to the bills (quasi-Poisson), which
keeps their total.

A wide posterior would slide towards the middle of the priors, so its total is brought back as far as
the bills decide it. If it still misses by 6% more than least squares does, the posterior is moved further,
without being narrowed. That limit was chosen on the real homes, of which one needs it. The best estimate is
near the posterior's mode, since the least-squares fit of so few values is extreme.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import special, stats

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.readings import bills_of, readings_of
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._likelihoods import kalman
from calibro_jax._likelihoods.bills import MEDIANS, Bills, from_normal
from calibro_jax._likelihoods.interface import Readings
from calibro_jax._runtime.arrays import Array

_PRIOR_POINTS = 2048  # quasi-random; they fix the covariance of a dozen bills to about 1%
_FREEDOM = 2.0  # prior variances: the best fit and the truth may both lie anywhere in the prior
LEAST_LEVEL = 0.1  # of the mean: a month in which next to nothing was used has its error too
_FALSE_ALARMS = 0.01  # the share of records with no estimated read in which one is named
# Of the total, beyond the best fit's. Pulling harder costs coverage where the bills' level really is off.
TOLERATED_BIAS = 0.06
_FARTHEST_SHIFT = (
    2.5  # sds of the posterior's total: a pilot's draws tell nothing of what lies further
)
_READS_PER_ESTIMATE = 12  # More estimated reads than one a year are taken for scatter.


@functools.cache
def _prior_points() -> np.ndarray:
    unit = stats.qmc.Sobol(len(MEDIANS), rng=0).random(_PRIOR_POINTS)
    return np.exp(from_normal(special.ndtri(unit)))


def _mean_covariance(
    bills: Bills, o: Readings, fitted: np.ndarray, residual: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The error's covariance (n, n) and its floor, averaged over their posterior. Nothing is weighted."""
    usable, points = o.weight > 0, _prior_points()
    place = np.cumsum(o.elapsed)[usable]
    elapsed, apart = np.diff(place, prepend=0), np.abs(place[:, None] - place)
    new, fading, yearly, memory, floor = points.T[:, :, None]
    level = bills.levels(fitted, floor)
    white = new**2 + bills.stated * (o.noise_sd / o.weight[usable] / level) ** 2
    waves = bills.harmonics(elapsed, np)
    known = np.column_stack([np.sqrt(_FREEDOM) * slopes, residual])
    terms = kalman.gaussian_terms_on_host(
        fading[:, 0] ** 2,
        np.exp(-elapsed / memory),
        white**-0.5,
        lambda step: np.hstack([yearly * waves[step], known[step] / level[:, [step]]]),
    )
    chances = special.softmax(-(terms + np.log(white * level**2).sum(1)) / 2)
    covariance = np.diag(chances @ (white * level**2))
    covariance += (waves @ waves.T) * ((chances[:, None] * yearly**2 * level).T @ level)
    for k in np.flatnonzero(chances > 1e-3 / len(chances)):
        scale = fading[k] * level[k]
        covariance += chances[k] * np.outer(scale, scale) * np.exp(-apart / memory[k])
    return covariance, float(np.exp(chances @ np.log(floor[:, 0])))


def _estimated_reads(
    billed: np.ndarray,
    level: np.ndarray,
    residual: np.ndarray,
    slopes: np.ndarray,
    joined: np.ndarray,
) -> list[tuple[int, float, float]]:
    """Reads that moved use from one bill to the next: each one's step, probability and amount.

    Each is a t test of that move against errors in proportion to ``level``, which must also explain
    the residual better than an error in either bill alone. ``joined`` lists the bills that the next one
    adjoins. A bill of nothing, or a credit in the next, marks its read out beforehand, so those reads
    are a family of tests of their own.
    """
    count, found = len(residual), []
    identity = np.eye(count)
    moves = np.hstack([identity[:, joined] - identity[:, joined + 1], identity]) / level[:, None]
    left, singular, _ = np.linalg.svd(slopes / level[:, None], full_matrices=False)
    frame = left[:, singular > MEDIANS[0]]
    scaled, moves = (each - frame @ (frame.T @ each) for each in (residual / level, moves))
    free = count - frame.shape[1] - 1
    marked = (billed[joined] == 0) & (billed[joined + 1] > 0) | (billed[joined + 1] < 0)
    for _ in range(max(1, count // _READS_PER_ESTIMATE) if len(joined) and free > 1 else 0):
        amounts = scaled @ moves / (np.sum(moves**2, axis=0) + 1e-300)
        rest = np.maximum(1 - amounts * (scaled @ moves) / (scaled @ scaled + 1e-300), 1e-12)
        moved, single = rest[: len(joined)], rest[len(joined) :]
        p_values = np.where(marked, marked.sum(), len(joined)) * special.betainc(
            free / 2, 0.5, moved
        )
        beats_single = special.expit(
            free / 2 * np.log(np.minimum(single[joined], single[joined + 1]) / moved)
        )
        chances = beats_single * _FALSE_ALARMS / (_FALSE_ALARMS + p_values)
        best = int(chances.argmax())
        found.append((int(joined[best]), float(chances[best]), float(amounts[best])))
        scaled = scaled - chances[best] * amounts[best] * moves[:, best]
    return found


def _joined(measured: Measurements) -> np.ndarray:
    if measured.aggregate != "sum" or measured.transform:
        return np.empty(0, int)
    periods = measured.periods[measured._usable]
    return np.flatnonzero(periods.right[:-1] == periods.left[1:])


def _sandwich(covariance: np.ndarray, weight: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A covariance that gives the centre of weighted least squares, with that estimate's true spread.

    Errors that the parameters can imitate keep their covariance, and the rest become independent of them.
    """
    scaled = covariance * np.outer(weight, weight)
    left, singular, _ = np.linalg.svd(weight[:, None] * slopes, full_matrices=False)
    frame = left[:, singular > 1e-6 * singular.max()]
    inside = frame @ frame.T
    outside = np.eye(len(weight)) - inside
    spare = len(weight) - frame.shape[1]
    rest = np.sum(scaled * outside) / spare if spare else 0.0
    return (inside @ scaled @ inside + rest * outside) / np.outer(weight, weight)


def with_bill_errors(
    error: ResidualAnalysis,
    measured: Measurements,
    sensitivity: np.ndarray,
    screened: bool,
) -> ResidualAnalysis:
    """The analysis of bills with their covariance, given the effects (N, P) of a prior sd of each parameter.

    Estimated reads are looked for only in a record that is ``screened``.
    """
    if (bills := bills_of(measured)) is None:
        return error
    o = readings_of(measured)
    usable = o.weight > 0
    residual, slopes, weight = error.residual[usable], sensitivity[usable], o.weight[usable]
    fitted, moved = o.observed[usable] - residual, np.zeros((len(weight),) * 2)
    level = bills.levels(fitted, MEDIANS[-1])
    joined = _joined(measured) if screened else np.empty(0, int)
    reads = _estimated_reads(o.observed[usable], level, residual, slopes, joined)
    for step, chance, amount in reads:
        move = np.zeros(len(weight))
        move[step : step + 2] = amount, -amount
        absorbed = slopes @ np.linalg.lstsq(slopes, move, rcond=1e-3)[0]
        fitted, residual = fitted - chance * absorbed, residual - chance * (move - absorbed)
        moved += chance * np.outer(move, move)
    covariance, floor = _mean_covariance(bills, o, fitted, residual, slopes)
    # Where a bound holds the fit back, it leaves error that the parameters were trusted to take up.
    covariance *= max(1.0, residual @ np.linalg.solve(covariance, residual) / len(weight))
    level = bills.levels(fitted, LEAST_LEVEL)
    taken = (_sandwich(covariance, weight / np.sqrt(level), slopes) + moved) * np.outer(
        weight, weight
    )
    own = np.diag(covariance) - bills.stated * (o.noise_sd / weight) ** 2
    return replace(
        error,
        covariance=taken,
        widened_variance=float(np.diag(taken).mean()),
        widening=1.0,
        share=float(np.sqrt(np.mean(own / bills.levels(fitted, floor) ** 2))),
        floor=floor,
        estimated=tuple(int(np.flatnonzero(usable)[at]) for at, chance, _ in reads if chance > 0.5),
    )


def tilt_of_total(
    totals: Array, weights: Array, variance: Array, allowed: Array, xp: Array = np
) -> Array:
    """The nats per unit of missed total by which `keeping_the_total` moves the posterior.

    A shift along the total's covariance weighs each draw by the exponential of its total. ``totals`` (n,)
    are the misses of draws with these ``weights``, and ``variance`` is that of the total's error.
    """
    mean = weights @ totals
    spread = xp.sqrt(weights @ (totals - mean) ** 2 + 1e-200)
    least = xp.minimum(1.0, spread**2 / variance) * mean / variance
    tilts = least + xp.sign(mean) * np.linspace(0, _FARTHEST_SHIFT, 25) / spread
    exponents = xp.log(weights + 1e-300) - xp.outer(tilts, totals)
    tilted = xp.exp(exponents - exponents.max(1, keepdims=True))
    return xp.interp(-allowed, -xp.sign(mean) * (tilted @ totals) / tilted.sum(1), tilts)


def keeping_the_total(
    error: ResidualAnalysis, measured: Measurements, means: np.ndarray
) -> ResidualAnalysis:
    """The analysis with a shift of the bills, given the simulated ones (n, N) at posterior draws.

    A wide posterior slides towards the middle of the priors, and its total with it. The shift takes
    that back as far as the bills rather than the priors decide the total, and further if too much is
    left. It does not narrow the posterior.
    """
    o, bills = readings_of(measured), bills_of(measured)
    assert error.covariance is not None and bills is not None
    usable, covariance = o.weight > 0, error.covariance
    summed, misses = 1 / o.weight[usable], (o.weight * (o.observed - means))[:, usable]
    totals, with_total = misses @ summed, covariance @ summed
    allowed = abs(np.nansum(error.residual)) + TOLERATED_BIAS * bills.typical * usable.sum()
    tilt = tilt_of_total(
        totals, np.full(len(totals), 1 / len(totals)), summed @ with_total, allowed
    )
    whole = np.zeros(len(usable))
    whole[usable] = tilt * with_total * summed
    return replace(error, shift=whole)
