"""Averaging raw rows to a longer step, and the noise level of those averages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.clock import elapsed_steps, second_pass
from calibro_jax._data.limits import check_limit
from calibro_jax._errors import InputError

SAME_STEP = 0.99  # A step within 1% of another is the same one, less a logger's jitter.


@dataclass(frozen=True, eq=False)
class Bins:
    """Periods ``[stamp, stamp + period)``, and the period that each raw row falls in."""

    period: str
    time: pd.DatetimeIndex
    of_row: np.ndarray

    def counts(self, values: np.ndarray) -> np.ndarray:
        """How many values each period holds."""
        return np.bincount(self.of_row, np.isfinite(values), len(self.time))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of each period's values, or NaN where it has none."""
        total = np.bincount(self.of_row, np.where(np.isfinite(values), values, 0), len(self.time))
        counts = self.counts(values)
        return np.where(counts > 0, total / np.maximum(counts, 1), np.nan)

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


def make_bins(time: pd.Index | None, period: str) -> Bins:
    """Cut a record into periods such as ``"15min"`` or ``"1h"``."""
    if not isinstance(time, pd.DatetimeIndex):
        raise InputError("`resample` needs dates. Give the measurements a time column or index.")
    try:
        if not any(letter.isalpha() for letter in period):
            raise ValueError
        length = pd.Timedelta(period.replace("H", "h").replace("T", "min").replace("d", "D"))
        if not length > pd.Timedelta(0):
            raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f'resample cannot be {period!r}. Give a fixed period, such as "15min", "1h" or "1D".'
        ) from None
    if length.total_seconds() < SAME_STEP * elapsed_steps(time)[1]:
        raise InputError(
            f"resample = {period!r} is shorter than the step of the data. Choose a longer period."
        )
    wall = time.tz is not None and length >= pd.Timedelta(days=1)  # Days start at local midnight.
    local = time.tz_localize(None) if wall else time
    origin = local[0].normalize()
    index = np.asarray((local - origin) // length)
    check_limit("steps", int(index.max() - index.min()) + 1)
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
