"""Periods with a start and an end, as bills have, and values brought to them from finer steps."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._errors import InputError, Notice
from calibro_jax._time import clock
from calibro_jax._time.resampling import check_span

AGGREGATES = ("sum", "mean", "peak", "cumulative", "instant")
DAY = pd.Timedelta(days=1)
_BILL = 20 * DAY  # Periods this long are read off a meter, so they follow on with no pause.
_WHOLE = 1 - 1e-9  # of a period
_TICKS = pd.to_timedelta(["1s", "1min"])  # by which exports end a period before the next one starts
_MOST_SHARED = 0.1  # of a period, that may come from steps which it shares with another


def _between(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> pd.IntervalIndex:
    return pd.IntervalIndex.from_arrays(
        starts.as_unit("ns"), ends.as_unit("ns"), closed="left", name="time"
    )


def wall_later(time: pd.DatetimeIndex, offset: Any) -> pd.DatetimeIndex:
    """By the local calendar, whatever daylight saving does in between."""
    return (time.tz_localize(None) + offset).tz_localize(
        time.tz, ambiguous=True, nonexistent="shift_forward"
    )


def lacks_last_day(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> bool:
    """Whether most of some bills end on the day before the next one starts."""
    starts, ends = starts.tz_localize(None), ends.tz_localize(None)
    return (
        len(starts) > 1
        and (ends - starts).median() >= _BILL
        and np.mean(starts[1:] - ends[:-1] == DAY) > 0.5
    )


def checked_periods(starts: pd.Index, ends: pd.Index, inclusive: bool) -> pd.IntervalIndex:
    """``inclusive`` ends that are whole days are moved to the following midnight."""
    if not all(isinstance(each, pd.DatetimeIndex) and not each.hasnans for each in (starts, ends)):
        raise InputError("Every period needs a date for its start and for its end.")
    if inclusive and (ends == ends.normalize()).all():
        ends = wall_later(ends, DAY)
    for row in np.flatnonzero(ends <= starts)[:1]:
        fix = (
            "Put its start first."
            if ends[row] < starts[row]
            else "Leave it out, and add any use to the bill before."
        )
        raise InputError(f"Period {row + 1} runs from {starts[row]} to {ends[row]}. {fix}")
    for tick in _TICKS:  # as in 13:00 to 13:59
        if (
            len(starts) > 1
            and np.mean(starts[1:] - ends[:-1] == tick) > 0.5
            and (ends - starts).median() > tick
        ):
            ends = ends + tick
    for row in np.flatnonzero(starts[1:] < ends[:-1])[:1]:
        hint = " If an end is the first day of the next period, it is not inclusive." * inclusive
        raise InputError(
            f"Period {row + 2} starts at {starts[row + 1]}, before period {row + 1} ends at {ends[row]}. "
            f"Put them in order, with no overlap.{hint}"
        )
    return _between(starts, ends)


def period_notices(periods: pd.IntervalIndex, name: str, stamped: bool) -> list[Notice]:
    """A warning where days seem to have been lost. ``stamped`` periods were given by one date each."""
    gaps = np.flatnonzero(periods.left[1:] - periods.right[:-1] >= _BILL)
    if stamped and len(gaps) and periods.length.median() >= _BILL:
        message = (
            f"{name!r} has no value for {periods.right[gaps[0]]:%Y-%m-%d} to {periods.left[gaps[0] + 1]:%Y-%m-%d}, "
            "so a bill was taken to be missing. If the bill beside it covers those days too, give each bill "
            "its start and its end."
        )
        return [Notice("period_gaps", message, float(len(gaps)))]
    if not lacks_last_day(periods.left, periods.right):
        return []
    message = (
        f"The periods of {name!r} end a day before the next one starts, so that day was left out of the "
        'runs. If a bill includes its last day, give the intervals closed="both", or set `end_inclusive`.'
    )
    return [Notice("period_gaps", message)]


def _months_from(edges: pd.DatetimeIndex, ends: bool) -> pd.IntervalIndex:
    """Whole months from or up to each first of a month, as far as the next. A longer wait is a missing bill."""
    apart = np.diff(12 * edges.year + edges.month).astype(np.int64)
    usual = int(np.quantile(apart, 0.5, method="lower")) if len(apart) else 1
    months = np.where(apart >= 2 * usual, usual, apart)
    months = -np.append(usual, months) if ends else np.append(months, usual)
    moved = edges.tz_localize(None).to_numpy().astype("M8[M]") + months.astype("m8[M]")
    other = pd.DatetimeIndex(moved.astype("M8[ns]")).tz_localize(
        edges.tz, ambiguous=True, nonexistent="shift_forward"
    )
    return _between(other, edges) if ends else _between(edges, other)


def steps_of(time: pd.DatetimeIndex, stamp: str | None) -> pd.IntervalIndex:
    """The step that each stamp starts, or ends. Stamps on the first or the last of a month are of whole months."""
    wall = time.tz_localize(None)
    if (wall == wall.normalize()).all() and (len(time) < 2 or np.diff(wall).min() > _BILL):
        if wall.is_month_start.all():
            return _months_from(time, stamp == "end")
        if wall.is_month_end.all():
            return _months_from(wall_later(time, DAY), True)
    if (wall == wall.normalize()).all() and len(time) > 1 and np.median(np.diff(wall)) == DAY:
        other = wall_later(time, -DAY if stamp == "end" else DAY)
        return _between(other, time) if stamp == "end" else _between(time, other)
    edges = clock.cells(np.asarray((time - time[0]).total_seconds()), stamp or "start")
    return _between(*(time[0] + pd.to_timedelta(each, unit="s").round("us") for each in edges))


def as_periods(time: Any, stamp: str | None) -> pd.IntervalIndex:
    """From intervals, from pandas periods, or from stamps at regular steps."""
    if isinstance(time, pd.IntervalIndex):
        return checked_periods(time.left, time.right, time.closed == "both")
    if isinstance(time, pd.PeriodIndex):
        return checked_periods(time.to_timestamp(), (time + 1).to_timestamp(), False)
    stamps = None if time is None else clock.as_time(time, "The time of the measurements")
    if not isinstance(stamps, pd.DatetimeIndex):
        raise InputError(
            "`aggregate` needs dates. Give `time` as a pandas IntervalIndex, or in a study the columns "
            "`start` and `end`, or the `year`."
        )
    periods, lengths = steps_of(stamps, stamp), np.diff(stamps.tz_localize(None))
    months = periods.left.is_month_start.all() and periods.right.is_month_start.all()
    if (
        not months
        and len(lengths)
        and np.median(lengths) >= _BILL
        and np.ptp(lengths) > pd.Timedelta(0)
    ):
        raise InputError(
            "The measurements are at uneven dates, so one date does not tell which days each covers. Give "
            "`time` as a pandas IntervalIndex, or in a study the columns `start` and `end`, or `days` "
            "from one read to the next, with that read's own day counted once."
        )
    return periods


def months_in(period: Any) -> int | None:
    """How many calendar months a period such as ``"MS"`` or ``"3 months"`` is, if it is any."""
    found = (
        re.fullmatch(r"([1-9]\d?)? ?(M[SE]?|[Mm]onth(s|ly)?)", period)
        if isinstance(period, str)
        else None
    )
    return None if found is None else int(found[1] or 1)


def calendar_periods(
    steps: pd.IntervalIndex, period: str, step: pd.Timedelta | None = None
) -> pd.IntervalIndex:
    """Months, years, or periods of a fixed length from a midnight on, that cover the steps.

    None may be shorter than the ``step``, which by default is their typical one.
    """
    first, last = steps.left[0], steps.right[-1]
    months = 12 if period == "year" else months_in(period)
    length = pd.Timedelta(days=28 * months) if months else clock.as_length(period)
    if length is None or length < 0.9 * (step or steps.length.median()):
        raise InputError(
            f'resample cannot be {period!r}. Give a period such as "1h", "1D" or "month", no shorter than the step.'
        )
    check_span(steps.left, int((last - first) / length))
    if months or length >= DAY:  # These start at local midnight.
        start = first.tz_localize(None).normalize()
        start = start.replace(month=1) if period == "year" else start
        start, stop = start.replace(day=1) if months else start, last.tz_localize(None) + 2 * length
        edges = pd.date_range(start, stop, freq=f"{months}MS" if months else length)
        edges = edges.tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward")
    else:
        edges = pd.date_range(first.normalize(), last + length, freq=length)
    periods = _between(edges[:-1], edges[1:])
    return periods[(periods.right > first) & (periods.left < last)]


class Overlap:
    """For how many seconds each of some periods holds each of some steps. ``what`` has the steps."""

    def __init__(self, periods: pd.IntervalIndex, steps: pd.IntervalIndex, what: str) -> None:
        starts, firsts = clock.common_axis(periods.left, steps.left, what)
        ends, lasts = (
            np.asarray((each.right - periods.left[0]).total_seconds()) for each in (periods, steps)
        )
        # Local time repeats an hour in autumn, so the steps need not be in order.
        low = np.searchsorted(np.maximum.accumulate(lasts), starts, "right")
        high = np.searchsorted(np.minimum.accumulate(firsts[::-1])[::-1], ends)
        rows = np.repeat(np.arange(len(periods)), np.maximum(high - low, 0))
        columns = np.concatenate([np.arange(a, b) for a, b in zip(low, high)])
        seconds = np.minimum(ends[rows], lasts[columns]) - np.maximum(starts[rows], firsts[columns])
        held = seconds > 0
        self._seconds = sparse.csr_array(
            (seconds[held], (rows[held], columns[held])), (len(periods), len(steps))
        )
        self.step_seconds, self.period_seconds = lasts - firsts, ends - starts
        # And it skips one in spring, which is no gap.
        skipped = clock.clock_changes(steps.left)
        self._excused = clock.HOUR * np.array(
            [np.any((skipped > a) & (skipped <= b)) for a, b in zip(periods.left, periods.right)]
            if len(skipped)
            else 0
        )

    def covered(self, known: np.ndarray, share: float = _WHOLE) -> np.ndarray:
        """True for each period that has this share of its time in ``known`` steps."""
        seconds = self._seconds @ known.astype(float)
        return (seconds > 0) & (seconds + self._excused >= share * self.period_seconds)

    @property
    def too_coarse(self) -> bool:
        """Whether periods owe much to steps that they share, and that could only be split by guessing."""
        parts = self._seconds.copy()
        parts.data *= parts.data < _WHOLE * self.step_seconds[parts.indices]
        return bool(np.any(parts.sum(axis=1) > _MOST_SHARED * self.period_seconds))

    def combine(self, values: np.ndarray, how: str, share: float = _WHOLE) -> np.ndarray:
        """Values (M, steps) as (M, periods), and NaN where a period is not covered.

        A ``"sum"`` splits a shared step in proportion, and a ``"mean"`` weights steps by their time.
        """
        known = np.isfinite(values).all(0)
        values, seconds = np.where(known, values, 0), self._seconds
        if how == "peak":
            members = np.split(seconds.indices, seconds.indptr[1:-1])
            found = np.column_stack(
                [values[:, each[known[each]]].max(1, initial=-np.inf) for each in members]
            )
        elif how == "sum":
            found = (seconds @ (values / self.step_seconds).T).T
        else:
            found = (seconds @ values.T).T / np.maximum(seconds @ known.astype(float), 1e-300)
        return np.where(self.covered(known, share), found, np.nan)
