"""Time stamps: checking their order, measuring the steps, and matching two clocks."""

import re
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, Notice

HOUR, SECONDS_PER_DAY, SECONDS_PER_YEAR = 3600.0, 86400.0, 365.25 * 86400.0
_CLOCK_CHANGE_MONTHS = (3, 4, 10, 11)  # in either hemisphere
_CLOCK_CHANGES_APART = pd.Timedelta(days=150)  # A second step back this soon is disorder.
_STAMP_DECIMALS = 3  # Spreadsheets round stamps: a thousandth of a step is no difference.
_LEAST_OVERLAP = 0.25  # With fewer stamps in common, the year or the zone is likelier wrong.
_MONTHS_DIFFER = 0.12  # of a step: February is this much shorter than a typical month
_REPLICATES_APART = 1e-4  # of a step: at no distance at all, a slow error's precision is infinite
_SUNDAY = 6
SHORTEST_MONTH = 25 * SECONDS_PER_DAY
TIME_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": SECONDS_PER_DAY}
# The names of numbers that go round with the calendar, but do not say in which day or year.
TIME_OF_DAY, TIME_OF_YEAR, MONTH_OF_YEAR = "time of day [s]", "time of year [s]", "time in months"
STAMPS = ("start", "end")  # of the step that a value describes; None is an instant, or unknown


def as_time(values: Any, what: str, repeats: bool = False) -> pd.Index:
    """Dates or numbers as an index that runs forward, or with ``repeats`` never runs back."""
    time = pd.Index(values if isinstance(values, pd.Index | pd.Series) else np.asarray(values))
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.TimedeltaIndex):
        time = pd.Index(time.total_seconds(), name=time.name)
    if time.dtype.kind not in "iufM":
        try:
            time = pd.DatetimeIndex(pd.to_datetime(time, format="ISO8601"))
        except (ValueError, TypeError):
            raise InputError(
                f"{what} must hold dates or numbers, but starts with {time[0]!r}. Convert it with "
                "pandas.to_datetime, or pass plain arrays to go by position."
            ) from None
    if time.hasnans:
        raise InputError(f"{what} is missing at row {time.isna().argmax() + 1}. Give it a value.")
    if isinstance(time, pd.DatetimeIndex):
        time = time.as_unit("ns")
    steps = np.diff(_seconds(time))
    for row in np.flatnonzero(steps < 0 if repeats else steps <= 0).tolist():
        if not _clocks_go_back(time, steps, row):
            raise InputError(
                f"{what} does not run forward: row {row + 2} is {time[row + 1]}, after {time[row]}. "
                f"Sort the rows by time{'' if repeats else ', and remove or average repeated ones'}."
            )
    return time


def _seconds(time: pd.Index) -> np.ndarray:
    if isinstance(time, pd.DatetimeIndex):
        stamps = time.to_numpy(f"M8[{time.unit}]")
        return (stamps - stamps[0]) / np.timedelta64(1, "s")
    return np.asarray(time, dtype=float)


def seconds_per_unit(time: pd.Index) -> float | None:
    """1 for dates. For numbers, from a name such as ``"time [h]"``; None if it states no unit."""
    if isinstance(time, pd.DatetimeIndex):
        return 1.0
    stated = re.search(r"\[(\w+)\]$", str(time.name))
    return TIME_UNITS.get(stated[1]) if stated else None


def is_time(index: pd.Index) -> bool:
    """Whether an index is dates, or numbers that are called time, rather than labels of rows."""
    return isinstance(index, pd.DatetimeIndex) or str(index.name).startswith("time")


def as_length(text: Any) -> pd.Timedelta | None:
    """A length of time such as ``"15min"`` or ``"-1h"``, or None if it is none."""
    if isinstance(text, str):
        if not any(letter.isalpha() for letter in text):
            return None
        for old, new in (("H", "h"), ("T", "min"), ("d", "D")):
            text = re.sub(rf"(?<![A-Za-z]){old}(?![A-Za-z])", new, text)
    try:
        length = pd.Timedelta(text)
    except (ValueError, TypeError, OverflowError):
        return None
    return None if pd.isna(length) else length


def spelled_steps(steps: float, time: pd.Index | None) -> str:
    """A number of typical steps in the record's own time."""
    scale = None if time is None else seconds_per_unit(time)
    if scale is None:
        return f"{steps:.3g} step{'s' * (abs(steps) != 1)}"
    seconds = steps * elapsed_steps(time)[1] * scale
    for name, size in (("day", 86400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * size or round(abs(seconds)) == size:
            return f"{seconds / size:.3g} {name}" + "s" * (name == "day" and abs(seconds) > size)
    return f"{seconds:.3g} s"


def _clocks_go_back(time: pd.Index, steps: np.ndarray, row: int) -> bool:
    """Whether a step back is the hour that local time repeats on one weekend night a year."""
    if not isinstance(time, pd.DatetimeIndex) or time.tz is not None or not np.any(steps > 0):
        return False
    stamp, typical = time[row + 1], np.median(steps[steps > 0])
    others = time[np.flatnonzero(steps < 0 if steps[row] < 0 else steps <= 0) + 1]
    alone = np.sum(abs(others - stamp) < _CLOCK_CHANGES_APART) == 1
    one_hour = 0 < steps[row] + HOUR <= 1.5 * typical and typical <= HOUR
    at_night = (stamp.hour + 1) % 24 <= 4
    return bool(one_hour and alone and at_night and stamp.month in _CLOCK_CHANGE_MONTHS)


def replicates(time: pd.Index) -> np.ndarray:
    """True at each stamp that repeats the one before, other than as the clocks go back."""
    steps = np.diff(_seconds(time))
    again = steps == 0
    if again.sum() <= 1 + np.ptp(_seconds(time)) / _CLOCK_CHANGES_APART.total_seconds():
        again[again] = [
            not _clocks_go_back(time, steps, row) for row in np.flatnonzero(again).tolist()
        ]
    return np.append(False, again)


def elapsed_steps(time: pd.Index) -> tuple[np.ndarray, float]:
    """The time before each step in typical steps, and the typical step (seconds, for dates)."""
    steps, again = np.diff(_seconds(time)), replicates(time)[1:]
    steps = np.where(steps <= 0, steps + HOUR, steps)
    typical = float(np.median(steps[~again])) if not again.all() else 1.0
    return np.append(1.0, np.where(again, _REPLICATES_APART, steps / typical)), typical


def seconds_per_step(time: pd.Index | None) -> float | None:
    """Of a typical step. None where the time has no unit."""
    unit = None if time is None else seconds_per_unit(time)
    return None if unit is None else unit * elapsed_steps(time)[1]


def is_monthly(time: pd.Index | None) -> bool:
    """Whether a typical step is a month or longer."""
    numbered = time is not None and time.name == MONTH_OF_YEAR
    return numbered or (seconds_per_step(time) or 0) >= SHORTEST_MONTH


def second_pass(time: pd.Index) -> np.ndarray:
    """True at the stamps of the repeated hour after the clocks have gone back."""
    seconds = _seconds(time)
    again, first = (
        np.append(False, seconds[1:] <= np.maximum.accumulate(seconds)[:-1]),
        ~replicates(time),
    )
    return again[first][np.cumsum(first) - 1]


def clock_changes(time: pd.Index) -> pd.Index:
    """The stamps before which local time, with no zone, skips or repeats an hour."""
    if not isinstance(time, pd.DatetimeIndex) or time.tz is not None or len(time) < 3:
        return pd.DatetimeIndex([])
    steps, typical, after = np.diff(_seconds(time)), elapsed_steps(time)[1], time[1:]
    skips = (np.abs(steps - typical - HOUR) < typical / 2) & (typical <= HOUR)
    skips &= (after.day_of_week == _SUNDAY) & (after.hour >= 1) & (after.hour <= 4)
    return after[
        (skips & after.month.isin([9, *_CLOCK_CHANGE_MONTHS]))
        | (steps <= 0) & ~replicates(time)[1:]
    ]


def clock_change_notices(wanted: pd.Index, available: pd.Index, what: str) -> list[Notice]:
    """A warning if one side keeps daylight saving time, and the other runs straight through."""
    if not all(isinstance(t, pd.DatetimeIndex) and t.tz is None for t in (wanted, available)):
        return []
    sides = [("the measurements", wanted), (what, available)]
    for (one, time), (other, other_time) in (sides, sides[::-1]):
        theirs = set(clock_changes(other_time).normalize())
        for stamp in clock_changes(time):
            spans = other_time[0] < stamp <= other_time[-1]
            if spans and stamp.normalize() not in theirs and elapsed_steps(other_time)[1] <= HOUR:
                message = (
                    f"The clock of {one} seems to change for daylight saving at {stamp}, and that of "
                    f"{other} does not, so in summer they are an hour apart. Give each its "
                    '`timezone`, such as "Europe/Madrid", and "Etc/GMT-1" for a clock that never changes.'
                )
                return [Notice("clock_change", message)]
    return []


def _keep_step(dates: pd.DatetimeIndex, numbers: pd.Index) -> bool:
    """Whether numbers, which are called time, could be these dates counted from the first."""
    (ours, step), (theirs, size) = elapsed_steps(dates), elapsed_steps(numbers)
    if numbers.name == TIME_OF_DAY:
        clock = dates.hour * HOUR + dates.minute * 60 + dates.second
        return bool(np.allclose(np.asarray(numbers) % TIME_UNITS["d"], clock, atol=1))
    if numbers.name == MONTH_OF_YEAR:
        return bool(np.all((np.asarray(numbers) - dates.month) % 12 == 0))
    if (
        numbers.name == TIME_OF_YEAR
        and abs(numbers[0] / TIME_UNITS["d"] + 1 - dates[0].day_of_year) > 2
    ):
        return False
    unit = seconds_per_unit(numbers)
    units = np.array([unit] if unit else [*TIME_UNITS.values(), step, SECONDS_PER_YEAR])
    alike = np.isclose(size * units, step, rtol=_MONTHS_DIFFER).any()
    return bool(alike and np.allclose(ours, theirs, rtol=0, atol=_MONTHS_DIFFER))


def common_axis(wanted: pd.Index, available: pd.Index, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Both times as numbers on one scale. Dates and numbers share one only if they keep step."""
    dated = [isinstance(time, pd.DatetimeIndex) for time in (wanted, available)]
    if dated[0] != dated[1]:
        dates, numbers = (wanted, available) if dated[0] else (available, wanted)
        if len(dates) == len(numbers) and (not is_time(numbers) or _keep_step(dates, numbers)):
            return _seconds(dates), _seconds(dates)
        raise InputError(
            f"Of {what} and the measurements, one has dates and the other plain numbers, and their "
            f"steps do not agree ({len(available)} and {len(wanted)} of them). Give both the same kind of "
            "time. In a study, set `origin`, the date from which numbers count, or the `year`."
        )
    if not dated[0]:
        ours, theirs = seconds_per_unit(wanted), seconds_per_unit(available)
        return _seconds(wanted), _seconds(available) * (theirs / ours if ours and theirs else 1)
    if (wanted.tz is None) != (available.tz is None):
        raise InputError(
            f"Of {what} and the measurements, only one has a time zone. Give the other its zone "
            "with tz_localize, or with `timezone` in a study file."
        )
    return _seconds(wanted), np.asarray((available - wanted[0]).total_seconds())


def typical_step(axis: np.ndarray) -> float:
    """The median of the steps forward."""
    steps = np.diff(axis)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0


def check_overlap(
    found: int, most: float, wanted: pd.Index, available: pd.Index, what: str
) -> None:
    """Refuse two times that have far fewer steps in common than they could have."""
    if found < max(1, _LEAST_OVERLAP * most):
        slip = "year and the time zone" if wanted.dtype.kind == "M" else "`time_unit` of each"
        raise InputError(
            f"Only {found} time stamps of {what} ({available[0]} to {available[-1]}) are those of "
            f"a measurement ({wanted[0]} to {wanted[-1]}). Check the {slip}, or bring both to one "
            "step with `resample`."
        )


def locate(ours: np.ndarray, theirs: np.ndarray, what: str) -> np.ndarray:
    """The position in ``theirs`` of each of our times, or -1. Both are on a `common_axis`."""
    step = min(typical_step(ours), typical_step(theirs))

    def keys(axis: np.ndarray) -> pd.MultiIndex:
        rounded = np.round((axis - ours[0]) / step, _STAMP_DECIMALS) + 0.0
        return pd.MultiIndex.from_arrays([rounded, pd.Index(axis).duplicated()])

    if (available := keys(theirs)).has_duplicates:
        raise InputError(f"Some time stamps of {what} all but coincide. Remove or average them.")
    return available.get_indexer(keys(ours))


def match(wanted: pd.Index, available: pd.Index, what: str, later: int = 0) -> np.ndarray:
    """The position in ``available`` of each wanted stamp, or -1.

    ``later`` is 1 if its stamps end the steps that the wanted ones start, and -1 for the reverse.
    """
    ours, theirs = common_axis(wanted, available, what)
    if later and (wanted.dtype.kind == "M") == (available.dtype.kind == "M"):
        theirs = cells(theirs, "end")[0] if later > 0 else cells(theirs, "start")[1]
    positions = locate(ours, theirs, what)
    check_overlap(int(np.sum(positions >= 0)), min(len(ours), len(theirs)), wanted, available, what)
    return positions


def cells(
    axis: np.ndarray, stamp: str | None, widest: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Where the step of each stamp starts and ends. That of an instant lies about it."""
    typical = min(typical_step(axis), widest)
    steps = np.r_[typical, np.diff(axis), typical]
    steps = np.where((steps > 0) & (steps <= (1 + _MONTHS_DIFFER) * typical), steps, typical)
    share = {"start": 0.0, "end": 1.0, None: 0.5}[stamp]
    return axis - share * steps[:-1], axis + (1 - share) * steps[1:]


def unwound(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes that both repeat an hour, with that hour counted twice. Others are left as they are."""
    back = [np.append(0, np.cumsum(np.diff(axis) <= 0)) for axis in (ours, theirs)]
    if not (back[0][-1] and back[0][-1] == back[1][-1]):
        return ours, theirs
    return ours + HOUR * back[0], theirs + HOUR * back[1]


def steps_later(elapsed: np.ndarray, late: float | np.ndarray) -> np.ndarray:
    """For each step, the position of the one that is ``late`` typical steps after it, or -1."""
    place = np.cumsum(elapsed)
    found = np.minimum(np.searchsorted(place, place + late - 0.5), len(place) - 1)
    return np.where(np.abs(place[found] - place - late) < 0.5, found, -1)
