"""A table's times: their values, what they mean, and the rows in their order."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading import dates, numbers
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import PARTS, date_columns, plain_name
from calibro_jax._time import clock

_UNIT_NAMES = {
    "ms": "ms|millisec.*",
    "s": "s|sec.*",
    "min": "min.*",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_DAY = clock.TIME_UNITS["d"]
_ON_GRID = 1e-3  # of a step


@dataclass(frozen=True, eq=False)
class Timed:
    """A table whose rows run forward in ``time``, which is None if it has none."""

    table: Table
    time: pd.Index | None = None
    stamp: str | None = None
    reversed: bool = False  # whether the file has the newest row first

    def series(self, values: np.ndarray, unit: str | None) -> pd.Series:
        """A column of the table, which carries its unit and what its stamps mean."""
        series = pd.Series(values, self.time)
        series.attrs = {"unit": unit, "stamp": self.stamp}
        return series


def _unit(table: Table, column: int) -> str | None:
    """That of numeric times: from the setting, the header's unit, or a name such as hours or time_s."""
    stated = table.unit(column) or re.sub(r"^.*time", "", plain_name(table.names[column]))
    known = (unit for unit, names in _UNIT_NAMES.items() if re.fullmatch(names, stated.lower()))
    return table.settings.time_unit or next(known, None)


def _gone_round(values: np.ndarray, length: float) -> np.ndarray:
    """Places in a cycle, counted on through the next ones, or back if they run backwards."""
    steps = np.diff(values, prepend=values[0])
    if len(steps) > 1 and np.median(steps[1:]) < 0:
        return values - length * np.cumsum(steps > length / 2)
    return values + length * np.cumsum(steps < -length / 2)


def _finite(table: Table, column: int) -> np.ndarray:
    values = table.plain_numbers(column)  # A mark for a missing reading is an ordinary time.
    if not np.isfinite(values).all():
        line = table.lines[np.isfinite(values).argmin()]
        raise InputError(f"{table.where(column)}, line {line}: the time is missing.")
    return values


def _refuse_others(table: Table, column: int, good: np.ndarray, kind: str) -> None:
    if not good.all():
        row = int(good.argmin())
        raise InputError(
            f"{table.where(column)}, line {table.lines[row]}: {table.cells[row, column]!r} is not "
            f"{kind}. Correct or remove that row."
        )


def _months(table: Table, column: int, months: np.ndarray) -> pd.Index:
    _refuse_others(table, column, (months >= 1) & (months <= 12), "a month")
    counted = _gone_round(months, 12).astype(int)
    counted -= 12 * ((counted.min() - 1) // 12)
    if table.settings.year is None:
        return pd.Index(counted, name=clock.MONTH_OF_YEAR)
    first = pd.Timestamp(table.settings.year, 1, 1)
    return pd.DatetimeIndex([first + pd.DateOffset(months=int(n) - 1) for n in counted])


def _from_parts(table: Table, columns: Sequence[int]) -> pd.Index:
    """From columns for the year, the month, the day and so on, of which the first may be absent."""
    parts = {plain_name(table.names[i]).removesuffix("s"): _finite(table, i) for i in columns}
    seconds = sum(parts.get(name, 0) * size for name, size in zip(PARTS[3:], (3600, 60, 1)))
    if "month" not in parts:
        if "day" in parts:
            return pd.Index(parts["day"] * _DAY + seconds, name="time [s]")
        return pd.Index(_gone_round(np.asarray(seconds), _DAY), name=clock.TIME_OF_DAY)
    months, days = parts["month"], parts.get("day", 1)
    leap = np.any((months == 2) & (days == 29))
    first = table.settings.year or (2000 if leap else 2001)
    years = parts.get("year", first + dates.years_passed(months))
    found = pd.to_datetime({"year": years, "month": months, "day": days}, errors="coerce")
    _refuse_others(table, columns[0], found.notna().to_numpy(), "the start of a date")
    time = pd.DatetimeIndex(found + pd.to_timedelta(seconds, unit="s"))
    if "year" in parts or table.settings.year:
        return time
    return pd.Index((time - pd.Timestamp(first, 1, 1)).total_seconds(), name=clock.TIME_OF_YEAR)


def _from_numbers(table: Table, column: int) -> tuple[pd.Index, bool]:
    """The times, and whether they are dates in UTC."""
    values, name, unit = (
        _finite(table, column),
        plain_name(table.names[column]),
        _unit(table, column),
    )
    named_date = name in ("month", "period") or name.endswith("date") or column in table.dated
    if table.settings.origin is None and (
        found := dates.dates_from_numbers(values, named_date, table.where(column), table.notes)
    ):
        return found
    if name == "month" and values.min() >= 1 and values.max() <= 12:
        return _months(table, column, values), False
    steps = np.diff(values)
    if name == "hour" and values.max() <= 24 and np.any(steps < -12):
        return pd.Index(_gone_round(3600 * values, _DAY), name=clock.TIME_OF_DAY), False
    return pd.Index(values, name=f"time [{unit}]" if unit else "time"), False


def _from_clock(table: Table, column: int) -> pd.Index:
    cells = table.cells[:, column]
    _refuse_others(
        table, column, np.array([bool(dates.CLOCK.fullmatch(c)) for c in cells]), "a time of day"
    )
    if any(int(cell.split(":")[0]) > 24 for cell in cells):  # a stopwatch
        spelled = [cell + ":00" * (cell.count(":") == 1) for cell in cells]
        return pd.Index(pd.to_timedelta(spelled).total_seconds(), name="time [s]")
    stamps = [f"2001-01-01 {cell}" for cell in cells]
    found = dates.parse_dates(stamps, table.lines, table.where(column), table.settings)
    seconds = (found.tz_localize(None) - pd.Timestamp("2001-01-01")).total_seconds()
    return pd.Index(_gone_round(np.asarray(seconds), _DAY), name=clock.TIME_OF_DAY)


def raw_times(
    table: Table, columns: Sequence[int]
) -> tuple[pd.Index, str | None, float | str | None]:
    """The time of each row, whether it starts or ends its step, and its offset for `in_zone`."""
    settings, grid, first = table.settings, table.grid, table.cells[0, columns[0]]
    stamp, offset = grid.stamp, grid.utc_offset
    if (
        len(columns) > 1
        and all(plain_name(table.names[i]).removesuffix("s") in PARTS for i in columns)
        and numbers.is_number(first)
    ):
        time = _from_parts(table, columns)
    elif len(columns) == 1 and numbers.is_number(first):
        time, in_utc = _from_numbers(table, columns[0])
        offset = 0.0 if in_utc else offset
    elif len(columns) == 1 and dates.CLOCK.fullmatch(first):
        time = _from_clock(table, columns[0])
    elif len(columns) == 1 and dates.month_number(first):
        months = np.array([dates.month_number(cell) for cell in table.cells[:, columns[0]]])
        time = _months(table, columns[0], months)
    else:
        cells = table.date_cells(columns)
        if dates.period_start(cells[0]) != cells[0]:
            cells, stamp = [dates.period_start(cell) for cell in cells], "start"
        time = table.dates(cells, columns)
    if named := re.search(
        r"\b(start|begin)|\bend",
        " ".join(table.names[i] for i in columns).lower().replace("_", " "),
    ):
        stamp = stamp or ("start" if named[1] else "end")
    if settings.origin is not None and not isinstance(time, pd.DatetimeIndex):
        seconds = time * (clock.seconds_per_unit(time) or 1.0)
        time = pd.Timestamp(settings.origin) + pd.to_timedelta(seconds, unit="s").round("ms")
        offset = "standard"  # Elapsed time knows no daylight saving.
    dated = isinstance(time, pd.DatetimeIndex)
    return time.rename("time") if dated else time, settings.stamp or stamp, offset


def _runs_forward(time: pd.Index, repeats: bool = False) -> bool:
    try:
        clock.as_time(time, "", repeats)
    except InputError:
        return False
    return True


def _without_events(time: pd.Index, rows: np.ndarray, repeated: np.ndarray) -> np.ndarray:
    """A solver writes two rows at an event. One between its regular steps is in no other run."""
    axis = clock.common_axis(time[rows], time[rows], "")[0]
    regular = axis[~repeated]
    if len(regular) < 3:
        return rows
    off_grid = (
        np.abs(((axis - regular[0]) / clock.typical_step(regular) + 0.5) % 1 - 0.5) > _ON_GRID
    )
    return rows if off_grid[~repeated].any() else rows[~off_grid]


def _in_order(
    table: Table, column: int, time: pd.Index, events: bool, replicates: bool | None
) -> tuple[np.ndarray, bool]:
    """The rows to take, and whether they run against the file."""
    rows, where = np.arange(len(time)), table.where(column)
    if _runs_forward(time, bool(replicates)):
        return rows, False
    if backwards := bool(np.mean(time[1:] < time[:-1]) > np.mean(time[1:] > time[:-1])):
        rows = rows[::-1]
        table.notes.append(f"{where} runs newest first, so its rows were read from the bottom up.")
    again = np.append(time[rows][1:] == time[rows][:-1], False)
    if again.any() and not replicates and not _runs_forward(time[rows]):
        same = np.append((table.cells[rows[1:]] == table.cells[rows[:-1]]).all(1), False)
        if replicates := replicates is None and bool(np.any(again & ~same)):
            table.notes.append(
                f"{where} repeats some of its times with other values, so its rows were taken for "
                "replicates. Write `replicates = true` to confirm that, or `false` to refuse such rows."
            )
        dropped = again & (same | events) & (not replicates)
        repeated, rows = np.append(False, dropped[:-1])[~dropped], rows[~dropped]
        if dropped.any():
            how = (
                "the last row of each was taken"
                if events
                else "rows that were written twice count once"
            )
            table.notes.append(f"{where} repeats some of its times: {how}.")
        rows = _without_events(time, rows, repeated) if events else rows
    if not _runs_forward(time[rows], bool(replicates)):
        pairs = itertools.pairwise(rows)
        before, row = next(
            (a, b) for a, b in pairs if time[b] < time[a] or time[b] == time[a] and not replicates
        )
        fix = "Sort the rows by time" + (
            "." if replicates else ", and remove or average repeated ones."
        )
        if table.grid.program == "EnergyPlus":
            fix = "Leave out the design days and sizing periods, and keep one run period."
        raise InputError(
            f"{where}, line {table.lines[row]}: the time {time[row]} does not follow on "
            f"{time[before]}. {fix} If this column is not the time, set `time`."
        )
    return rows, backwards


def _are_period_ends(table: Table, columns: Sequence[int]) -> bool:
    names = [plain_name(table.names[i]) for i in columns]
    return len(names) == 2 and bool(
        re.search("start|from|begin", names[0]) and re.search("end|to|until", names[1])
    )


def with_times(
    table: Table,
    columns: Sequence[int],
    events: bool,
    zoned: bool = False,
    replicates: bool | None = False,
) -> Timed:
    """Order a table by these columns, or leave it as it is if there are none.

    Under ``events``, as in a solver's output, the last row of a repeated time stands. ``zoned``
    asks for a zone where the file itself gives its offset from UTC. Under ``replicates``, every row of
    a repeated time stands. None leaves that to whether any of those rows differ.
    """
    if not columns:
        return Timed(table)
    where = table.where(columns[0])
    if len(dated := date_columns(table.cells)) > 1 and not _are_period_ends(table, dated):
        table.notes.append(f"{where} was taken as the time, of several. `time` names another.")
    time, stamp, offset = raw_times(table, columns)
    rows, backwards = _in_order(table, columns[0], time, events, replicates)
    time = time[rows]
    if isinstance(time, pd.DatetimeIndex):
        zone = table.settings.timezone or ("UTC" if zoned and isinstance(offset, float) else None)
        time = dates.in_zone(time, where, zone, offset)
    return Timed(
        table.only(rows),
        clock.as_time(time, f"The time in {table.path}", replicates is not False),
        stamp,
        backwards,
    )
