"""What a user says of a record's faults: its clock, its sensor, and the steps to leave out."""

import datetime
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, check_choice
from calibro_jax._time.clock import as_length, elapsed_steps, seconds_per_unit

OUTLIERS = ("set_aside", "keep")
Range = tuple[float, float]  # Its ends are equal for a value that is known.


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _steps(value: Any, name: str, time: pd.Index | None) -> float:
    """A length of time, or a number of steps, in typical steps."""
    if _is_number(value):
        return float(value)
    length = (
        as_length(value) if isinstance(value, str | datetime.timedelta | np.timedelta64) else None
    )
    if length is None:
        raise InputError(
            f'{name} cannot be {value!r}. Give a time such as "1h", or a number of steps.'
        )
    if time is None:
        raise InputError(f"{name} = {value!r} needs time stamps. Give it as a number of steps.")
    step = elapsed_steps(time)[1] * (seconds_per_unit(time) or 1.0)
    return round(length.total_seconds() / step, 6)


def _range(value: Any, name: str, convert: Any) -> Range:
    if value is None:
        return 0.0, 0.0
    if not isinstance(value, tuple | list):
        return convert(value), convert(value)
    if len(value) != 2 or not convert(value[0]) < convert(value[1]):
        raise InputError(
            f"{name} must be one value, or (low, high) with the lower first, not {value!r}."
        )
    return convert(value[0]), convert(value[1])


def _offset(value: Any) -> float:
    if not _is_number(value):
        raise InputError(f"sensor_offset must be a number in the series' unit, not {value!r}.")
    return float(value)


def _moment(value: Any, time: pd.DatetimeIndex, last: bool) -> pd.Timestamp:
    """A date with no time of day, as the ``last`` of a stretch, is its whole day."""
    try:
        if isinstance(value, str) and not re.match(r"\d{4}-\d\d-\d\d", value):
            raise ValueError
        moment = pd.Timestamp(value)
    except (ValueError, TypeError):
        raise InputError(
            f'exclude cannot take {value!r}. Write times like "2024-01-31 13:00".'
        ) from None
    if last and (
        type(value) is datetime.date or isinstance(value, str) and len(value.strip()) == 10
    ):
        moment += pd.Timedelta(days=1) - pd.Timedelta(microseconds=1)
    if moment.tz is not None and time.tz is None:
        raise InputError(
            f"exclude has a time zone in {value!r}, but the record has none. Leave it out."
        )
    if moment.tz is None and time.tz is not None:
        return moment.tz_localize(time.tz, ambiguous=not last, nonexistent="shift_forward")
    return moment


@dataclass(frozen=True, eq=False)
class RecordSettings:
    """As they were given, so that they hold at any step that the record is averaged to."""

    outliers: str | None = None
    clock_offset: Any = None
    sensor_offset: Any = None
    warm_up: Any = None
    exclude: Any = ()

    @property
    def given(self) -> bool:
        """Whether any differs from its default."""
        return any(value is not None and value != () for value in vars(self).values())

    def check(self, time: pd.Index | None, count: int) -> None:
        """Refuse what does not suit a record of this time and length."""
        if self.outliers is not None:
            check_choice("outliers", self.outliers, OUTLIERS)
        _range(self.sensor_offset, "sensor_offset", _offset)
        if np.abs(self.clock_steps(time)).max() > count / 2:
            raise InputError(f"clock_offset = {self.clock_offset!r} is over half of the record.")
        if not 0 <= self.warm_up_steps(time) < count:
            raise InputError(
                f"warm_up = {self.warm_up!r} must be positive, and shorter than the record."
            )
        self.excluded(time, count)

    @property
    def sensor(self) -> Range:
        """What the sensor adds, in the series' unit."""
        return _range(self.sensor_offset, "sensor_offset", _offset)

    def clock_steps(self, time: pd.Index | None) -> Range:
        """By how many typical steps the stamps run late."""
        return _range(self.clock_offset, "clock_offset", lambda v: _steps(v, "clock_offset", time))

    def warm_up_steps(self, time: pd.Index | None) -> float:
        """In typical steps."""
        return 0.0 if self.warm_up is None else _steps(self.warm_up, "warm_up", time)

    def excluded(self, time: pd.Index | None, count: int) -> np.ndarray:
        """True (count,) within any stretch, ends included. On a record of dates, numbers are steps."""
        left_out = np.zeros(count, bool)
        stretches = () if self.exclude is None else self.exclude
        for stretch in stretches if isinstance(stretches, tuple | list) else [None]:
            if not isinstance(stretch, tuple | list) or len(stretch) != 2:
                raise InputError(f"exclude must be a list of (start, end), not {self.exclude!r}.")
            dated = isinstance(time, pd.DatetimeIndex)
            if all(map(_is_number, stretch)):
                axis, (start, end) = np.arange(count) if dated or time is None else time, stretch
            elif dated:
                axis, start, end = (
                    time,
                    _moment(stretch[0], time, False),
                    _moment(stretch[1], time, True),
                )
            else:
                raise InputError(
                    f"The record has no dates, so exclude takes numbers, not {stretch!r}."
                )
            if start > end or end < axis[0] or start > axis[-1]:
                raise InputError(
                    f"exclude has {stretch[0]} to {stretch[1]}, which holds none of the record "
                    f"({axis[0]} to {axis[-1]}). Correct it, with the start first."
                )
            left_out |= np.asarray((axis >= start) & (axis <= end))
        return left_out
