"""Time stamps: checking their order, measuring the steps, and matching two clocks."""

from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError

_HOUR = 3600.0
_CLOCK_CHANGE_MONTHS = (3, 4, 10, 11)  # in either hemisphere
_CLOCK_CHANGES_APART = pd.Timedelta(days=150)  # A second step back this soon is disorder.
_STAMP_DECIMALS = 3  # Spreadsheets round stamps: a thousandth of a step is no difference.
_LEAST_OVERLAP = 0.25  # With fewer stamps in common, the year or the zone is likelier wrong.


def as_time(values: Any, what: str) -> pd.Index:
    """Dates or numbers as an index that runs forward."""
    time = pd.Index(values if isinstance(values, pd.Index | pd.Series) else np.asarray(values))
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.TimedeltaIndex):
        time = pd.Index(time.total_seconds())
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
    for row in np.flatnonzero(steps <= 0).tolist():
        if not _clocks_go_back(time, steps, row):
            raise InputError(
                f"{what} does not run forward: row {row + 2} is {time[row + 1]}, after "
                f"{time[row]}. Sort the rows by time, and remove or average repeated ones."
            )
    return time


def _seconds(time: pd.Index) -> np.ndarray:
    if isinstance(time, pd.DatetimeIndex):
        return np.asarray((time - time[0]).total_seconds())
    return np.asarray(time, dtype=float)


def _clocks_go_back(time: pd.Index, steps: np.ndarray, row: int) -> bool:
    """Whether a step back is the hour that local time repeats on one weekend night a year."""
    if not isinstance(time, pd.DatetimeIndex) or time.tz is not None or not np.any(steps > 0):
        return False
    stamp, typical = time[row + 1], np.median(steps[steps > 0])
    others = time[np.flatnonzero(steps <= 0) + 1]
    alone = np.sum(abs(others - stamp) < _CLOCK_CHANGES_APART) == 1
    one_hour = 0 < steps[row] + _HOUR <= 1.5 * typical and typical <= _HOUR
    at_night = (stamp.hour + 1) % 24 <= 4
    return bool(one_hour and alone and at_night and stamp.month in _CLOCK_CHANGE_MONTHS)


def elapsed_steps(time: pd.Index) -> tuple[np.ndarray, float]:
    """The time before each step in typical steps, and the typical step (seconds, for dates)."""
    steps = np.diff(_seconds(time))
    steps = np.where(steps <= 0, steps + _HOUR, steps)
    typical = float(np.median(steps)) if len(steps) else 1.0
    return np.append(1.0, steps / typical), typical


def second_pass(time: pd.Index) -> np.ndarray:
    """True at the stamps of the repeated hour after the clocks have gone back."""
    seconds = _seconds(time)
    return np.append(False, seconds[1:] <= np.maximum.accumulate(seconds)[:-1])


def match(wanted: pd.Index, available: pd.Index, what: str) -> np.ndarray:
    """The position in ``available`` of each wanted stamp, or -1."""
    dated = [isinstance(time, pd.DatetimeIndex) for time in (wanted, available)]
    if dated[0] != dated[1]:
        if len(wanted) == len(available):
            return np.arange(len(wanted))  # Only one side has time stamps.
        raise InputError(
            f"Of {what} and the measurements, one has dates and the other plain numbers, and their "
            f"lengths differ ({len(available)} and {len(wanted)}). Give both the same kind of time."
        )
    if dated[0] and (wanted.tz is None) != (available.tz is None):
        raise InputError(
            f"Of {what} and the measurements, only one has a time zone. Give the other its zone "
            "with tz_localize, or with `timezone` in a study file."
        )
    step = min(elapsed_steps(time)[1] for time in (wanted, available))

    def keys(time: pd.Index) -> pd.MultiIndex:
        since = (time - wanted[0]).total_seconds() if dated[0] else time - wanted[0]
        return pd.MultiIndex.from_arrays(
            [np.round(since / step, _STAMP_DECIMALS), time.duplicated()]
        )

    theirs = keys(available)
    if theirs.has_duplicates:
        raise InputError(f"Some time stamps of {what} all but coincide. Remove or average them.")
    positions = theirs.get_indexer(keys(wanted))
    if np.sum(positions >= 0) < _LEAST_OVERLAP * min(len(wanted), len(available)):
        raise InputError(
            f"Only {np.sum(positions >= 0)} time stamps of {what} ({available[0]} to "
            f"{available[-1]}) are those of a measurement ({wanted[0]} to {wanted[-1]}). Check the "
            "year and the time zone, or bring both to one step with `resample`."
        )
    return positions
