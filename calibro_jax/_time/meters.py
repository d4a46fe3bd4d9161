"""A meter's readings as amounts over periods."""

from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, Notice
from calibro_jax._time import clock
from calibro_jax._time.periods import checked_periods

# Times the fastest that it counts at any other time. Even a year's one cold month is not ten times the next.
_IMPOSSIBLE = 10.0
_FEWEST_PERIODS = 5  # With fewer, there is no telling how fast a meter may count.


def _stray(readings: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """True at each reading (n,) that the meter cannot have shown, since it goes on as before after it."""
    # A logger that cannot reach its meter writes zeros. After a true reset, the count goes on from low.
    highest = np.maximum.accumulate(readings)
    later = pd.Series(readings).where(readings != 0).bfill().to_numpy()
    stray = (readings == 0) & (highest > 0) & ~(later < highest)
    while True:
        kept = np.flatnonzero(~stray)
        values, times = readings[kept], seconds[kept]
        if not (falls := np.flatnonzero(np.diff(values) < 0)).size:
            return stray
        # Of the two readings on either side of a fall, it is the one further from the line between its neighbours.
        misses = {
            at: abs(
                values[at] - np.interp(times[at], times[[at - 1, at + 1]], values[[at - 1, at + 1]])
            )
            for at in (falls[0], falls[0] + 1)
            if 0 < at < len(kept) - 1 and values[at - 1] <= values[at + 1]
        }
        if not misses:
            return stray
        stray[kept[max(misses, key=misses.__getitem__)]] = True


def _jumps(counted: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """True at the few periods in which it counted far faster than in all others, as when it is replaced."""
    moved, jumps = np.flatnonzero(counted > 0), np.zeros(len(counted), bool)
    # A meter that was not read for a while catches up, so the time counts from its last change.
    rates = counted[moved] / np.diff(np.append(seconds[0], seconds[moved + 1]))
    order = np.argsort(-rates)
    for count in range(1, len(moved) // _FEWEST_PERIODS + 1):
        if count <= 2 and rates[order[count - 1]] > _IMPOSSIBLE * rates[order[count]]:
            jumps[moved[order[:count]]] = True
    return jumps


def meter_differences(
    readings: np.ndarray, time: Any, name: str, screened: bool
) -> tuple[np.ndarray, pd.IntervalIndex, list[Notice]]:
    """What a meter counted between its readings. One that is missing or stray joins two periods into one.

    If the readings are ``screened``, a period in which the meter jumped is a gap.
    """
    stamps = None if time is None else clock.as_time(time, "The time of the readings")
    known = np.flatnonzero(np.isfinite(readings))
    if not isinstance(stamps, pd.DatetimeIndex) or len(known) < 2:
        raise InputError('aggregate="cumulative" needs two or more readings, each with its date.')
    seconds = np.cumsum(clock.elapsed_steps(stamps)[0])
    stray = known[_stray(readings[known], seconds[known]) & screened]
    known = np.setdiff1d(known, stray)
    counted = np.diff(readings[known])
    if len(known) < 2 or (counted < 0).any():
        row = known[1:][counted < 0][0] if len(known) > 1 else stray[0]
        raise InputError(
            f"The meter runs backwards at row {row + 1} ({stamps[row]}). If it rolled over or was replaced, "
            'add its last count to the later readings. If these are amounts per period, use aggregate="sum".'
        )
    notices, jumps = [], _jumps(counted, seconds[known]) & screened
    if len(stray):
        message = (
            f"The meter of {name!r} reads {readings[stray[0]]:.10g} at row {stray[0] + 1} ({stamps[stray[0]]}), "
            f"which does not fit the readings around it. Readings like that were set aside ({len(stray)} in all), "
            "and the periods on either side were joined. Correct them if you can."
        )
        notices.append(Notice("meter_reading", message, float(len(stray))))
    for before, after in zip(known[:-1][jumps], known[1:][jumps]):
        message = (
            f"The meter of {name!r} jumps from {readings[before]:.10g} at row {before + 1} ({stamps[before]}) to "
            f"{readings[after]:.10g}, over {_IMPOSSIBLE:g} times faster than it ever counts otherwise. That period was "
            'set aside. Correct the readings, or if the use was real, set outliers="keep".'
        )
        notices.append(Notice("meter_reading", message, float(readings[after] - readings[before])))
    periods = checked_periods(stamps[known[:-1]], stamps[known[1:]], False)
    return np.where(jumps, np.nan, counted), periods, notices
