"""Averaging raw rows to a longer step, and the noise level of those averages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._runtime.limits import check_limit, limit_of
from calibro_jax._time.alignment import SAME_STEP
from calibro_jax._time.clock import as_length, cells, elapsed_steps, second_pass, seconds_per_unit


@dataclass(frozen=True, eq=False)
class Bins:
    """Periods ``[stamp, stamp + period)``, and the period that each raw row falls in."""

    period: str
    time: pd.Index
    of_row: np.ndarray

    def counts(self, values: np.ndarray) -> np.ndarray:
        """How many values each period holds."""
        return np.bincount(self.of_row, np.isfinite(values), len(self.time))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of each period's values, or NaN where it has none."""
        total = np.bincount(self.of_row, np.where(np.isfinite(values), values, 0), len(self.time))
        counts = self.counts(values)
        return np.where(counts > 0, total / np.maximum(counts, 1), np.nan)

    def weighted_mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Likewise with a weight for each row. A period that has no weight keeps its plain mean."""
        total = self.mean(np.where(np.isfinite(values), weights, np.nan))
        weighted = self.mean(weights * values) / np.where(total > 0, total, 1)
        return np.where(total > 0, weighted, self.mean(values))

    def mean_angle(self, degrees: np.ndarray) -> np.ndarray:
        """The mean direction, so that 350° and 10° give 0°."""
        radians = np.radians(degrees)
        return np.degrees(np.arctan2(self.mean(np.sin(radians)), self.mean(np.cos(radians)))) % 360

    def bootstrap_sd(self, values: np.ndarray) -> float | None:
        """The standard error of the means, pooled over periods; None if they have single rows.

        The bootstrap variance of a mean is its plug-in variance over n, so none need be drawn.
        """
        counts = self.counts(values)
        spread = self.mean((values - self.mean(values)[self.of_row]) ** 2)
        several = counts > 1
        if several.sum() <= np.sum(counts > 0) / 2:
            return None
        return float(np.sqrt(np.mean(spread[several] / counts[several]))) or None


def covered_shares(
    steps: tuple[np.ndarray, np.ndarray], rows: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """How many of the rows lie in each step, on average over it. Both are given as starts and ends."""

    def covered_before(moments: np.ndarray) -> np.ndarray:
        since = []
        for edges in map(np.sort, rows):
            passed = np.searchsorted(edges, moments)
            since.append(passed * moments - np.append(0, np.cumsum(edges))[passed])
        return since[0] - since[1]

    starts, ends = steps
    return np.round((covered_before(ends) - covered_before(starts)) / (ends - starts), 4)


def check_span(time: pd.Index, periods: int) -> None:
    """Refuse a record that would make too many periods, and name a leap in its time if that is why."""
    waits = np.diff(time)
    if periods > limit_of("steps") and waits.max() > (time[-1] - time[0]) / 2:
        row = int(waits.argmax())
        raise InputError(
            f"The time leaps from {time[row]} to {time[row + 1]} at row {row + 2}, so `resample` would make "
            f"{periods:,} steps, and the limit is {limit_of('steps'):,}. Correct that time, or split the record."
        )
    check_limit("steps", periods)


def _numbered_bins(time: pd.Index, period: str, length: float, stamp: str | None) -> Bins:
    starts = cells(np.asarray(time, float), stamp or "start")[0]
    index = np.floor(starts / length + 1e-9).astype(int)
    if np.ptp(index) == 0:
        raise InputError(
            f"The whole record is shorter than resample = {period!r}, if its time is in seconds. "
            'State its unit: `time_unit` in a study, or an index named like "time [h]".'
        )
    check_span(time, int(np.ptp(index)) + 1)
    stamps = pd.Index(length * np.arange(index[0], index[-1] + 1), name=time.name)
    return Bins(period, stamps, index - index[0])


def make_bins(time: pd.Index | None, period: str, stamp: str | None = None) -> Bins:
    """Cut a record into periods such as ``"15min"``. Numbers with no unit are seconds.

    A row whose ``stamp`` is the ``"end"`` of its step falls in the period where that step starts.
    """
    if time is None:
        raise InputError("`resample` needs times. Give the measurements a time column or index.")
    length = as_length(period) if isinstance(period, str) else None
    if length is None or not length > pd.Timedelta(0):
        raise InputError(
            f'resample cannot be {period!r}. Give a fixed period, such as "15min", "1h" or "1D".'
        )
    unit, step = seconds_per_unit(time) or 1.0, elapsed_steps(time)[1]
    if length.total_seconds() < SAME_STEP * step * unit:
        raise InputError(
            f"resample = {period!r} is shorter than the step of the data. Choose a longer period."
        )
    if not isinstance(time, pd.DatetimeIndex):
        return _numbered_bins(time, period, length.total_seconds() / unit, stamp)
    if stamp == "end":
        time = time - pd.Timedelta(seconds=step)
    wall = time.tz is not None and length >= pd.Timedelta(days=1)  # Days start at local midnight.
    local = time.tz_localize(None) if wall else time
    origin = local[0].normalize()
    index = np.asarray((local - origin) // length)
    check_span(time, int(index.max() - index.min()) + 1)
    # The hour that local time repeats keeps periods of its own, in their place.
    again = second_pass(time) & (length <= pd.Timedelta(hours=1))
    periods = np.arange(index.min(), index.max() + 1)
    of_row = index - index.min()
    for row in np.flatnonzero(again[1:] & ~again[:-1]) + 1:
        count = int(of_row[row - 1] - of_row[row] + 1)
        last = int(of_row[row - 1]) + 1
        periods = np.insert(periods, last, periods[last - count : last])
        of_row[row:] += count
    stamps = pd.DatetimeIndex(origin + periods * length, name=time.name).as_unit("ns")
    if wall:
        stamps = stamps.tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")
    return Bins(period, stamps, of_row)
