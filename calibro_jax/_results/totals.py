"""Which steps make up a total, and its figures."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._data import units
from calibro_jax._errors import InputError
from calibro_jax._results.savings import checked_period
from calibro_jax._sampling.estimate import ENDS_95
from calibro_jax._time.periods import calendar_periods


def figures(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Of draws along the first axis."""
    low, high = np.quantile(draws, ENDS_95, axis=0)
    return {"mean": draws.mean(0), "sd": draws.std(0), "low": low, "high": high}


def per_step(
    steps: pd.IntervalIndex | None, count: int, unit: str | None
) -> tuple[np.ndarray, str | None]:
    """What each value counts for in a sum, and the sum's unit. A power adds up to an energy."""
    if not units.is_power(unit):
        return np.ones(count), unit
    if steps is None:
        raise InputError(f"To sum a power in {unit} over time, it needs dates. Give it `time`.")
    scale = units.conversion(str(unit), "kWh", 1)[0]
    return scale * np.asarray(steps.length.total_seconds()), "kWh"


def _seconds(edges: pd.DatetimeIndex, like: pd.DatetimeIndex) -> np.ndarray:
    if edges.tz is None or like.tz is None:
        edges = edges.tz_localize(like.tz, ambiguous=True, nonexistent="shift_forward")
    return np.asarray((edges - like[0]).total_seconds())


def shares_within(periods: pd.IntervalIndex, steps: pd.IntervalIndex) -> sparse.csr_array:
    """The share (k, N) of each step that lies in each of some periods, which follow one another."""
    starts, ends, firsts, lasts = (
        _seconds(each, steps.left)
        for each in (periods.left, periods.right, steps.left, steps.right)
    )
    earliest, latest = np.searchsorted(ends, firsts, "right"), np.searchsorted(starts, lasts)
    counts = np.maximum(latest - earliest, 0)
    step = np.repeat(np.arange(len(steps)), counts)
    period = earliest[step] + np.arange(counts.sum()) - (counts.cumsum() - counts)[step]
    held = np.minimum(ends[period], lasts[step]) - np.maximum(starts[period], firsts[step])
    shape = len(periods), len(steps)
    return sparse.csr_array((held / (lasts - firsts)[step], (period, step)), shape)


def calendar_shares(steps: pd.IntervalIndex, period: str) -> tuple[pd.Index, sparse.csr_array]:
    """The starts of the months or other periods that hold any step, and `shares_within` them."""
    span = pd.IntervalIndex.from_breaks([steps.left.min(), steps.right.max()], closed="left")
    try:
        periods = calendar_periods(span, period, steps.length.median() / 3)
    except InputError:
        raise InputError(
            f'period cannot be {period!r}. Give a start and an end, or a length such as "1D" or "month" '
            "that is no shorter than a step."
        ) from None
    shares = shares_within(periods, steps)
    kept = np.flatnonzero(shares.sum(1) > 0)
    return periods.left[kept].rename("start"), shares[kept]


def shares_of(period: Any, index: pd.Index, steps: pd.IntervalIndex | None) -> sparse.csr_array:
    """The share (1, N) of each step that lies between a start and an end, both included."""
    if period is None:
        return sparse.csr_array(np.ones((1, len(index))))
    if steps is None:
        pair = isinstance(period, tuple | list) and len(period) == 2
        if not pair or not all(isinstance(each, numbers.Real) for each in period):
            raise InputError(
                f"This prediction has no dates, so period must be its first and last step, not {period!r}."
            )
        shares = sparse.csr_array(1.0 * np.atleast_2d((index >= period[0]) & (index <= period[1])))
        covered = index.min() <= period[0] and period[1] <= index.max()
    else:
        wanted = checked_period(period)
        assert wanted is not None
        shares, slack = shares_within(wanted, steps), steps.length.min().total_seconds() / 2
        start, end, first, last = (
            _seconds(each, steps.left)
            for each in (wanted.left, wanted.right, steps.left, steps.right)
        )
        covered = first.min() - slack <= start[0] and end[0] <= last.max() + slack
    if not covered or not shares.sum():
        raise InputError(
            f"The prediction runs from {index.min()} to {index.max()}, so it has no total from "
            f"{period[0]} to {period[1]}. Predict all of that period, or shorten it."
        )
    return shares
