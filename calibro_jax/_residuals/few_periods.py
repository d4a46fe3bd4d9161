"""The error of a model against bills, which are too few to show it.

The parameters can take up most of any error in a dozen values, and what they leave says little of the
rest. So the error has a prior: a part that is new in each period and a part that lasts, each some
percent of the value. The residual weighs a grid of their sizes, and the mean covariance is taken.
"""

import itertools

import numpy as np
from scipy import special

from calibro_jax._data import clock
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import Noise
from calibro_jax._data.units import is_energy
from calibro_jax._model import period_error
from calibro_jax._model.observation import FewPeriods, Observation

_MOST_PERIODS, FEWEST_FOR_A_CAUSE = 60, 24
_SIZES = 2.0 ** np.arange(-10, 0.1, 0.5)
_MEMORIES = (1.1, 6.0, 34.0)  # periods: the nodes of a Gauss rule for their prior,
_MEMORY_WEIGHTS = (1 / 6, 2 / 3, 1 / 6)  # and its weights
_YEAR = 365.25 * 86400.0
_LEAST_LEVEL = 0.1  # of the mean: a month in which next to nothing was used has its error too
_FREEDOM = 2.0  # prior variances: the best fit and the truth may both lie anywhere in the prior


def has_few_periods(measured: Measurements) -> bool:
    """Whether it is of months, of stated periods or of energies, and short."""
    periodic = measured.periods is not None or clock.is_monthly(measured.time)
    return measured._usable.sum() <= _MOST_PERIODS and (periodic or is_energy(measured.unit))


def error_levels(measured: Measurements) -> np.ndarray:
    """What the error is a share of, at each usable step and on the fitted scale.

    That is the value of an amount. For a quantity with no true zero, it is the series' sd.
    """
    values, fitted = (each[measured._usable] for each in (measured.observed, measured._transformed))
    amount = measured._is_metered or measured.aggregate is None and not measured.unit
    if not (amount or measured.transform):
        return np.full(len(values), values.std())
    least = _LEAST_LEVEL * np.abs(values).mean()
    if measured.transform is None:
        return np.hypot(values, least)
    return np.hypot(values, least) / measured._transform.stretch(
        np.maximum(fitted, measured._transform.measured(least))
    )


def few_periods_of(measured: Measurements, noise: Noise) -> FewPeriods | None:
    """What the densities need of such a series, and None for any other."""
    if not has_few_periods(measured):
        return None
    levels = noise.weight.copy()
    levels[levels > 0] *= error_levels(measured)
    per_year = _YEAR / (clock.seconds_per_step(measured.time) or _YEAR / 12)
    return FewPeriods(
        levels,
        np.float64(noise.stated * noise.sd**2),
        np.float64(clock.is_monthly(measured.time) * per_year),
    )


def error_covariance(
    o: Observation, residual: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray | None:
    """Of the weighted error and noise (n, n), from the weighted residual (n,) and effects (n, P)."""
    if o.periods is None:
        return None
    usable = o.weight > 0
    levels, identity = o.periods.levels[usable], np.eye(len(residual))
    noise = o.periods.noise_variance * identity
    new, lasting = np.array(list(itertools.product(_SIZES, _SIZES))).T
    prior = period_error.log_prior(None, np.log([new, lasting, np.ones_like(new)]))
    correlations = np.vstack(
        [period_error.correlations(o.elapsed, o.periods.per_year, each, np) for each in _MEMORIES]
    )[:, usable][:, :, usable]
    # In shares of the levels, the new part only shifts the eigenvalues.
    scales, scores = np.outer(levels, levels), []
    known = (noise + _FREEDOM * sensitivity @ sensitivity.T) / scales
    for correlation, weight in zip(correlations, np.repeat(_MEMORY_WEIGHTS, 2)):
        values, vectors = np.linalg.eigh(known + _SIZES[:, None, None] ** 2 * correlation)
        variances = np.maximum(values, 0) + _SIZES[:, None, None] ** 2
        squares = ((residual / levels) @ vectors) ** 2
        fit = -np.sum(np.log(variances) + squares / variances, axis=2).ravel() / 2
        scores.append(np.log(weight) + prior + fit)
    chances = special.softmax(np.array(scores))
    shares = np.tensordot(chances @ lasting**2, correlations, 1)
    covariance = noise + scales * (shares + identity * np.sum(chances @ new**2))
    # Where a bound holds the fit back, it leaves error that the parameters were trusted to take up.
    return covariance * max(1.0, residual @ np.linalg.solve(covariance, residual) / len(levels))


def error_share(measured: Measurements, weight: np.ndarray, covariance: np.ndarray) -> float:
    """The sd of a typical period's error, as a share of its level."""
    return float(np.median(np.sqrt(np.diag(covariance)) / weight / error_levels(measured)))
