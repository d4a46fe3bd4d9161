"""What an error may depend on: the boundary conditions, and the calendar."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._diagnosis.errors_in_time import lagged
from calibro_jax._time.clock import SECONDS_PER_DAY, elapsed_steps

TIME_OF_DAY, DAY_OF_WEEK, TREND = CALENDAR = ("time of day", "day of week", "trend")
# Time constants in steps. Each is four times the last, so any lag between is nearly a sum of two.
_DELAYS = (2.0, 8.0, 32.0, 128.0, 512.0)
_STEPS_PER_DELAY = 8  # A lag that the record holds fewer times than this passes for drift.
# A cycle must come round about twice, or it cannot be told from one slow swing.
_FEWEST_DAYS, _FEWEST_DAYS_FOR_WEEKS = 1.9, 9.0
_HARMONICS = 4  # of the day: enough for the edges of a working day
_FEWEST_READINGS = 20  # Fewer cannot carry the columns of the calendar.


@dataclass(frozen=True, eq=False)
class Candidate:
    """The columns through which a cause may act, the plainest first."""

    columns: np.ndarray  # (N, k)
    fewest: int  # of them that make sense alone
    undelayed: np.ndarray | None = None  # (N, j), for a cause that may act through a lag


def _of_condition(points: np.ndarray, elapsed: np.ndarray, count: int) -> Candidate:
    """A cubic of a condition, or two harmonics of a direction, and its linear part through lags."""
    if points.shape[1] == 2:
        x, y = 2 * points.T
        smooth = np.column_stack([x, y, x * x - y * y, 2 * x * y])
    else:
        smooth = np.polynomial.legendre.legvander(2 * points[:, 0], 3)[:, 1:]
    # A long record has room for slower effects; a short one only for the plainest.
    slow = [lagged(points, elapsed, d) for d in _DELAYS if d <= count / _STEPS_PER_DELAY]
    return Candidate(np.hstack([smooth, *slow]), points.shape[1], smooth)


def calendar_values(time: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """The hour of the day, the day of the week from 0 on Monday, and the days since the start."""
    hours = np.asarray(time.hour + time.minute / 60 + time.second / 3600)
    return {
        TIME_OF_DAY: hours,
        DAY_OF_WEEK: np.asarray(time.day_of_week) + hours / 24,
        TREND: np.asarray((time - time[0]).total_seconds()) / SECONDS_PER_DAY,
    }


def harmonics(turns: np.ndarray, count: int) -> np.ndarray:
    """The cosine and the sine (N, 2 count) of each multiple of a cycle."""
    angles = 2 * np.pi * turns[:, None] * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(turns), -1)


def _of_calendar(time: pd.DatetimeIndex, usable: np.ndarray) -> dict[str, Candidate]:
    values, (elapsed, step) = calendar_values(time), elapsed_steps(time)
    days, per_day = np.ptp(values[TREND][usable]), SECONDS_PER_DAY / step
    found, daily = {}, min(_HARMONICS, int(per_day / 2 - 0.4))
    if daily > 0 and days >= _FEWEST_DAYS:
        found[TIME_OF_DAY] = Candidate(harmonics(values[TIME_OF_DAY] / 24, daily), 2)
    if per_day > 0.9 and days >= _FEWEST_DAYS_FOR_WEEKS:
        weekend = (values[DAY_OF_WEEK][:, None] >= 5) - 2 / 7
        # The weekend has a level of its own, and a day of another shape.
        shape = weekend * harmonics(values[TIME_OF_DAY] / 24, max(daily, 0))
        slow = lagged(weekend, elapsed, per_day / 4)[:, : int(daily > 0)]
        weekly = harmonics(values[DAY_OF_WEEK] / 7, 2 if daily > 0 else 3)
        found[DAY_OF_WEEK] = Candidate(np.hstack([weekend, shape, slow, weekly]), 1)
    return found | {
        TREND: Candidate((values[TREND][:, None] - values[TREND][usable].mean()) / days, 1)
    }


def candidate_causes(measured: Measurements) -> dict[str, Candidate]:
    """Every condition that varies and, for dates, what of the calendar the record can test."""
    usable, elapsed = measured._usable, elapsed_steps(measured._index)[0]
    found = {
        name: _of_condition(points, elapsed, int(usable.sum()))
        for name, points in varying_conditions(measured).items()
    }
    if isinstance(measured.time, pd.DatetimeIndex) and usable.sum() >= _FEWEST_READINGS:
        calendar = _of_calendar(measured.time, usable)
        found |= {name: each for name, each in calendar.items() if name not in measured.boundary}
    return found


def cause_values(measured: Measurements, name: str, delay: float) -> np.ndarray:
    """A cause (N,) in its own units, through a first-order lag."""
    if name not in measured.boundary:
        return calendar_values(measured.time)[name]
    column, elapsed = measured.boundary[name], elapsed_steps(measured._index)[0]
    if name not in measured.angles:
        return lagged(column[:, None], elapsed, delay)[:, 0]
    radians = np.radians(column)
    x, y = lagged(np.column_stack([np.cos(radians), np.sin(radians)]), elapsed, delay).T
    return np.degrees(np.arctan2(y, x)) % 360
