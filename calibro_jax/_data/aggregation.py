"""The runs and the boundary conditions over the periods of the measurements."""

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._time import clock
from calibro_jax._time.alignment import Stamped
from calibro_jax._time.periods import DAY, Overlap, steps_of

ENOUGH_FOR_A_MEAN = 0.9  # of a period: a logger's short gaps hardly move it
# Measurements of a day or more, at this many of the runs' steps, are seldom instants.
_MUCH_COARSER, _COARSER = 6.0, 1.5
_NOUNS = {"sum": "summed", "mean": "averaged", "peak": "taken at their peak"}


def mean_over(
    periods: pd.IntervalIndex, steps: pd.IntervalIndex, values: np.ndarray, angle: bool, what: str
) -> np.ndarray:
    """Of a boundary condition, or NaN where it has too many gaps."""
    overlap = Overlap(periods, steps, what)
    if not angle:
        return overlap.combine(values[None], "mean", ENOUGH_FOR_A_MEAN)[0]
    x, y = overlap.combine(
        np.array([np.cos(np.radians(values)), np.sin(np.radians(values))]),
        "mean",
        ENOUGH_FOR_A_MEAN,
    )
    return np.degrees(np.arctan2(y, x)) % 360


def condition_over(
    periods: pd.IntervalIndex, column: Stamped, angle: bool, what: str
) -> np.ndarray:
    """Likewise, for one with stamps of its own."""
    if not isinstance(column.time, pd.DatetimeIndex):
        raise InputError(
            f"The measurements are over periods, so {what} needs dates, or one value per period."
        )
    values = mean_over(periods, steps_of(column.time, column.stamp), column.values, angle, what)
    _check_reach(periods, column.time, values, what)
    return values


def _check_reach(periods: pd.IntervalIndex, time: pd.Index, values: np.ndarray, what: str) -> None:
    if not np.isfinite(values).any():
        raise InputError(
            f"No period of the measurements ({periods.left[0]} to {periods.right[-1]}) is wholly covered by "
            f"{what} ({time[0]} to {time[-1]}). Check the year, and extend the dates."
        )


def outputs_over(
    periods: pd.IntervalIndex,
    how: str,
    steps: pd.IntervalIndex,
    outputs: np.ndarray,
    seconds: int,
    what: str,
) -> tuple[np.ndarray, str]:
    """Outputs (M, steps) as (M, periods), and in words how.

    ``seconds`` is 1 where the runs give a rate and the measurements an amount, and -1 for the reverse.
    """
    overlap = Overlap(periods, steps, what)
    if overlap.too_coarse:
        raise InputError(
            f"The steps of {what} are too long to be shared out among the periods of the measurements. "
            "Write the runs at a finer step, such as daily or hourly."
        )
    found = overlap.combine(outputs * overlap.step_seconds**seconds, how)
    _check_reach(periods, steps.left, found, what)
    return found, f"by period, once {_NOUNS[how]} over each"


def refuse_coarser(measured: pd.Index, runs: pd.Index, energy: bool, name: str, what: str) -> None:
    """Stop where single steps of the runs would be taken for whole periods."""
    if (
        not isinstance(measured, pd.DatetimeIndex)
        or not isinstance(runs, pd.DatetimeIndex)
        or len(measured) < 2
    ):
        return
    ours, theirs = clock.elapsed_steps(measured)[1], clock.elapsed_steps(runs)[1]
    long = ours >= 0.95 * DAY.total_seconds() and ours >= _MUCH_COARSER * theirs
    if long or ours >= _COARSER * theirs and energy:
        raise InputError(
            f"The measurements {name!r} come every {clock.spelled_steps(1, measured)}, and {what} every "
            f'{clock.spelled_steps(1, runs)}. Say what a measurement is with `aggregate`: the "sum", "mean" or '
            '"peak" over its period, a "cumulative" meter reading, or an "instant".'
        )
