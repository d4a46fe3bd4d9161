"""The period of each row of a table of bills or of intervals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading import dates
from calibro_jax._reading.numbers import is_number
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import plain_name
from calibro_jax._reading.times import Timed, raw_times
from calibro_jax._time.periods import DAY, checked_periods, lacks_last_day, wall_later

_DAYS = re.compile(
    r"(#|no\.?|num(ber)?)?(of)?(bill(ing|ed)?|service|period)?days(billed|ofservice|in(bill|period|cycle))?"
)

LAST_DAY_INCLUDED = "each period was taken to include its last day"


@dataclass(frozen=True)
class PeriodColumns:
    """What a study says of them."""

    end: Sequence[str] = ()
    days: str | None = None
    inclusive: bool | None = None  # None: if each bill ends on the day before the next starts
    aggregated: bool = False  # whether each value is known to be of a period


def _ends(table: Table, times: Sequence[int], given: PeriodColumns) -> tuple[pd.Index, str] | None:
    """From a column or from "X to Y", with the place for a message."""
    if given.end:
        columns = table.time_columns(given.end)
        return raw_times(table, columns)[0], table.where(columns[0])
    if (
        given.aggregated
        and len(times) == 1
        and all(cells := [dates.period_end(c) or "" for c in table.cells[:, times[0]]])
    ):
        return table.dates(cells, times), table.where(times[0])
    return None


def _days_column(table: Table, given: PeriodColumns) -> int | None:
    if given.days is not None:
        return table.find(given.days)
    named = (i for i, name in enumerate(table.names) if _DAYS.fullmatch(plain_name(name)))
    return next(
        (i for i in named if given.aggregated and all(map(is_number, table.cells[:, i]))), None
    )


def without_empty_bills(
    table: Table, times: Sequence[int], given: PeriodColumns, column: int
) -> Table:
    """Less the bills of no days, such as a closing one. One that has a use in ``column`` is refused."""
    if not times or given.inclusive:
        return table
    if (found := _ends(table, times, given)) is not None:
        empty = np.asarray(found[0] == raw_times(table, times)[0])
    elif (days := _days_column(table, given)) is not None:
        empty = table.numbers(days) == 0
    else:
        return table
    if not 0 < empty.mean() < 0.5:  # Rows that mostly start and end on one date are of that day.
        return table
    used = empty & (np.nan_to_num(table.numbers(column)) != 0)
    if used.any() and found is not None and lacks_last_day(raw_times(table, times)[0], found[0]):
        empty &= ~used  # Its last day is included, so it is of one day.
    elif used.any():
        raise InputError(
            f"{table.path}, line {table.lines[used.argmax()]}: this bill has a use, but no days. Add its use "
            "to the bill that it corrects, and remove the row."
        )
    table.notes.extend(
        f"{table.path}, line {table.lines[row]}: a bill of no days and no use was left out."
        for row in np.flatnonzero(empty)
    )
    return table.only(np.flatnonzero(~empty))


def _from_days(timed: Timed, column: int, given: PeriodColumns) -> pd.IntervalIndex | None:
    """Each date ends its bill or starts it, as the setting says or else as the gaps between the dates show."""
    table, time, where = timed.table, timed.time, timed.table.where(column)
    if not isinstance(time, pd.DatetimeIndex):
        return None
    days, apart = table.numbers(column), np.diff(time.tz_localize(None)) / DAY
    as_end, as_start = (np.sum(apart == each) for each in (days[1:], days[:-1]))
    on_edge = time.is_month_start.all() or time.is_month_end.all()
    if given.days is None and (
        2 * max(as_end, as_start) <= len(apart) or on_edge and np.all(days == time.days_in_month)
    ):
        return None  # These days are something else, or the bills are calendar months.
    stamp = timed.stamp or (None if as_end == as_start else "end" if as_end > as_start else "start")
    if stamp is None:
        raise InputError(
            f'{where}: does each bill\'s date start or end its days? Set `stamp` to "start" or "end".'
        )
    for row in np.flatnonzero(~(days > 0))[:1]:
        raise InputError(f"{where}, line {table.lines[row]}: every bill needs its number of days.")
    table.notes.append(f"{where} was taken for the length of each bill, which its date {stamp}s.")
    lengths = pd.to_timedelta(days, unit="D")
    if stamp == "start":
        return checked_periods(time, wall_later(time, lengths), False)
    time = wall_later(time, DAY) if given.inclusive else time
    return checked_periods(wall_later(time, -lengths), time, False)


def read_periods(
    timed: Timed, times: Sequence[int], given: PeriodColumns
) -> pd.IntervalIndex | None:
    """None unless the table states the end or the length of each."""
    table, starts = timed.table, timed.time
    if (found := _ends(table, times, given)) is None:
        column = _days_column(table, given) if times else None
        return None if column is None else _from_days(timed, column, given)
    (ends, where), inclusive = found, bool(given.inclusive)
    if isinstance(starts, pd.DatetimeIndex) and isinstance(ends, pd.DatetimeIndex):
        if len(given.end) == 2 and len(times) == 2 and table.find(given.end[0]) == times[0]:
            # Two clocks share one date, so the last interval of a day may end on the next.
            lengths = (ends.tz_localize(None) - starts.tz_localize(None)) % DAY
            ends = starts + lengths.where(lengths > pd.Timedelta(0), DAY)
        ends = dates.in_zone(ends, where, table.settings.timezone, None)
        if given.inclusive is None and (inclusive := lacks_last_day(starts, ends)):
            table.notes.append(
                f"{where}: {LAST_DAY_INCLUDED}. Write `end_inclusive = true` to "
                "confirm that, or `false` if not."
            )
    return checked_periods(starts, ends, inclusive)
