"""The saving by a plain change-point regression, which an auditor will want beside the simulator's."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from calibro_jax._data import degree_days
from calibro_jax._data.measurements import Measurements
from calibro_jax._sampling.estimate import ENDS_95
from calibro_jax._time.periods import DAY

_KNOTS = np.linspace(0.1, 0.9, 17)  # quantiles of the temperature, at which a change point may lie
_READINGS_PER_TERM, _MOSTLY = 3, 0.9
_GUIDELINE_FACTOR = 1.26  # ASHRAE Guideline 14's, for the uncertainty of a saving


@dataclass(frozen=True)
class Regressed:
    """The baseline's total over the reporting period."""

    total: float
    half_width: float  # of its 95% interval
    condition: str  # that it was regressed on, if any


def _is_on_or_off(values: np.ndarray) -> bool:
    """A mean over a step lies between the two where it was switched within that step."""
    return bool(np.ptp(values) == 1 and np.isin(values, (0, 1)).mean() > _MOSTLY)


def _day_types(measured: Measurements, flags: list[str]) -> np.ndarray:
    """A number (N,) for each kind of step: by the hour, Saturdays, Sundays, and conditions that are on or off."""
    kinds = np.zeros(len(measured), int)
    if (steps := measured._dated_steps()) is not None and steps.length.median() < 1.5 * DAY:
        kinds = np.asarray(
            3 * steps.left.hour * (steps.length.median() < DAY / 1.5)
            + np.maximum(steps.left.day_of_week - 4, 0)
        )
    for name in flags:
        kinds = 2 * kinds + (measured.boundary[name] > 0.5)
    return kinds


def _lengths(measured: Measurements) -> np.ndarray:
    if measured.aggregate != "sum":
        return np.ones(len(measured))
    return np.asarray(measured.periods.length / DAY)


def _hinges(values: np.ndarray, heating: float, cooling: float) -> np.ndarray:
    return np.maximum(np.column_stack([heating - values, values - cooling]), 0)


def regressed(before: Measurements, after: Measurements, weights: np.ndarray) -> Regressed | None:
    """A level for each type of day, and a slope below one change point and above another.

    The condition is the one that fits best. ``weights`` (N,) make the total. None if the periods cannot be paired.
    """
    shared = [n for n in before.boundary if n in after.boundary and n not in before.angles]
    shared = [n for n in shared if n not in degree_days.KINDS]
    shared = [n for n in shared if np.isfinite(after.boundary[n][weights > 0]).all()]
    usable = before._usable
    flags = [n for n in shared if _is_on_or_off(before.boundary[n][usable])]
    (lengths, later_lengths), (kinds, later_kinds) = (
        [_lengths(each) for each in (before, after)],
        [_day_types(each, flags) for each in (before, after)],
    )
    known, counted = np.unique(kinds[usable]), weights > 0
    if (before.aggregate == "sum") != (after.aggregate == "sum") or not np.isin(
        later_kinds[counted], known
    ).all():
        return None
    levels, later_levels = (
        each[:, None] == known for each in (kinds[usable], later_kinds[counted])
    )
    root = np.sqrt(lengths[usable])
    means = levels / (root**2 @ levels)

    def within_kinds(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = means.T @ (root[:, None] ** 2 * columns)
        return root[:, None] * (columns - levels @ centres), centres

    (rates, centres), count = within_kinds((before.observed / lengths)[usable, None]), usable.sum()
    rates, found = rates[:, 0], []
    found.append((rates, len(known), "", later_levels @ centres[:, 0]))
    for name in (
        n for n in shared if n not in flags and count >= _READINGS_PER_TERM * (len(known) + 2)
    ):
        values = before.boundary[name][usable]
        for knots in itertools.combinations_with_replacement(np.quantile(values, _KNOTS), 2):
            columns, own = within_kinds(_hinges(values, *knots))
            slopes = np.linalg.lstsq(columns, rates)[0]
            left = rates - columns @ slopes
            if left @ left < found[-1][0] @ found[-1][0]:
                later = _hinges(after.boundary[name][counted], *knots) - later_levels @ own
                found.append(
                    (left, len(known) + 4, name, later_levels @ centres[:, 0] + later @ slopes)
                )
    left, terms, name, predicted = found[-1]
    if count <= terms:
        return None
    # Guideline 14's formula counts the readings as fewer where their errors are correlated.
    memory = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0, 0.99)
    independent, amounts = count * (1 - memory) / (1 + memory), (weights * later_lengths)[counted]
    variance = left @ left / (count - terms) * np.sum(amounts**2 / later_lengths[counted])
    sd = _GUIDELINE_FACTOR * np.sqrt(variance * count / independent * (1 + 2 / independent))
    half_width = special.stdtrit(count - terms, ENDS_95[1]) * sd
    return Regressed(float(amounts @ predicted), float(half_width), name)
