"""A column with time stamps of its own, brought to the steps of the measurements."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._time import clock

SAME_STEP = 0.99  # A step within 1% of another is the same one, less a logger's jitter.
_SLIVER = 0.01  # of a step or of a row: less than this is rounding, and no reading


@dataclass(frozen=True, eq=False)
class Stamped:
    """Values (n,), their times, and whether those start or end the steps that they describe."""

    values: np.ndarray
    time: pd.Index
    stamp: str | None = None


def _means(
    values: np.ndarray, rows: tuple[np.ndarray, np.ndarray], steps: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Over each of the steps, of values that hold from the start to the end of their rows."""
    known, width = np.isfinite(values), rows[1] - rows[0]
    edges = np.maximum.accumulate(np.column_stack(rows).ravel())
    centre = values[known].mean() if known.any() else 0.0

    def integral(of: np.ndarray) -> np.ndarray:
        running = np.repeat(np.append(0, np.cumsum(of * width)), 2)[1:-1]
        return np.interp(steps[1], edges, running) - np.interp(steps[0], edges, running)

    covered, total = integral(known), integral(np.where(known, values - centre, 0))
    enough = covered > _SLIVER * min(np.median(width), np.median(steps[1] - steps[0]))
    means = centre + total / np.where(enough, covered, np.nan)
    # Long sums leave their rounding in the last digits, and a night's sun must stay exactly zero.
    largest = np.abs(values[known]).max(initial=0)
    return np.round(means, 9 - int(np.log10(largest))) if largest else means


def over_steps(
    column: Stamped, time: pd.Index, stamp: str | None, angle: bool, what: str
) -> tuple[np.ndarray, str]:
    """The column at each step of ``time``, or NaN, and in words how its rows were paired.

    Finer or offset rows are averaged over each step. A side that does not say what its stamps mean
    is taken to mean what the other does. A coarser row serves more than one step only if it is
    known to describe a period, since anything else would be filling a gap.
    """
    if not (first := ~clock.replicates(time)).all():
        values, how = over_steps(column, time[first], stamp, angle, what)
        return values[np.cumsum(first) - 1], how
    ours, theirs = clock.unwound(*clock.common_axis(time, column.time, what))
    step, own = clock.typical_step(ours), clock.typical_step(theirs)
    finer, coarser = own < SAME_STEP * step, step < SAME_STEP * own
    if (time.dtype.kind == "M") != (column.time.dtype.kind == "M"):
        return column.values, "row by row, since only one side has dates"
    at_odds = bool(stamp and column.stamp and stamp != column.stamp)
    if not finer and not at_odds and not (coarser and column.stamp):
        positions = clock.locate(ours, theirs, what)
        within = np.sum((theirs >= ours[0]) & (theirs <= ours[-1]))
        if np.sum(positions >= 0) > 0.9 * within:
            clock.check_overlap(within, min(len(ours), len(theirs)), time, column.time, what)
            return np.where(positions >= 0, column.values[positions], np.nan), "by time stamp"
    first_pass = np.append(True, theirs[1:] > np.maximum.accumulate(theirs)[:-1])
    values, meaning = column.values[first_pass], stamp or column.stamp
    widest = np.inf if column.stamp else step
    rows = clock.cells(theirs[first_pass], column.stamp or stamp, widest)
    steps = clock.cells(ours, meaning)
    if meaning is None:  # At the ends, a window stays centred.
        room = np.maximum(np.minimum(ours - rows[0][0], rows[1][-1] - ours), 0)
        steps = np.maximum(steps[0], ours - room), np.minimum(steps[1], ours + room)
    found = int(np.isfinite(_means(np.ones(len(values)), rows, steps)).sum())
    most = min(len(ours), len(values) * min(own, widest) / step)
    clock.check_overlap(found, most, time, column.time, what)
    how = "by averaging over each step" + ", centred on its stamp" * (meaning is None)
    if coarser and column.stamp:
        how = "by the longer period that each step lies in"
    if not angle:
        return _means(values, rows, steps), how
    x, y = (_means(part(np.radians(values)), rows, steps) for part in (np.cos, np.sin))
    return np.degrees(np.arctan2(y, x)) % 360, how
