"""What particular loggers and simulators do to their tables, undone."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibro_jax._reading import epw
from calibro_jax._reading.dates import is_date, month_number
from calibro_jax._reading.grids import Grid, is_value
from calibro_jax._reading.numbers import plain_marks
from calibro_jax._reading.settings import TableSettings

_SUMMARY = re.compile(
    r"(?i)(sums?|totals?|grand total|max(imum|ima)?|min(imum|ima)?|mean|average|avg|median|largest|"
    r"smallest|summary|statistics|std|count)\b"
)
_ENERGYPLUS_STAMP = re.compile(r"(\d\d?)/(\d\d?)(?: +(\d\d?):(\d\d)(:\d\d)?)?")
_FREQUENCY = re.compile(r"\]\s*\(\w.*\)")  # as in "[C](Hourly)"
_HOBO_ZONE = re.compile(r"(?i)date.?time.*(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?")
_HEAD = 12  # rows in which a program names itself
_DAYS_BEFORE = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def _first(row: list[str]) -> str:
    return next(filter(None, row), "")


def _only(grid: Grid, kept: list[int]) -> Grid:
    return replace(grid, rows=[grid.rows[i] for i in kept], lines=[grid.lines[i] for i in kept])


def _without_summary(grid: Grid, path: Path, notes: list[str]) -> Grid:
    """Less the sums and extremes that TRNSYS and spreadsheets put under the data."""
    rows, start = grid.rows, None
    for index in reversed(range(2, len(rows))):
        if _SUMMARY.match(_first(rows[index])):
            start = index
        elif any(map(is_value, rows[index])) and not any(map(_SUMMARY.match, rows[index])):
            break
    if start is None:
        return grid
    while start and not any(map(is_value, rows[start - 1])):
        start -= 1
    data = [row for row in rows[max(start - _HEAD, 0) : start] if any(map(is_value, row))][-2:]
    # Where rows begin with a label, "total" may be a sensor's or a run's name.
    timed = not any(is_date(cell) for row in rows[start:] for cell in row)
    if len(data) < 2 or not all(
        is_value(_first(row)) or month_number(_first(row)) or timed and any(map(is_date, row))
        for row in data
    ):
        return grid
    start = next(i for i in range(start, len(rows)) if any(rows[i]))
    notes.append(f"{path}: the summary from line {grid.lines[start]} on was passed over.")
    return _only(grid, list(range(start)))


def _energyplus(grid: Grid, header: int, path: Path, notes: list[str]) -> Grid:
    """Less the design days: single days that come before the run period and do not lead into it."""
    column = [cell.lower() for cell in grid.rows[header]].index("date/time")
    stamps = {
        i: found
        for i in range(header + 1, len(grid.rows))
        if (found := _ENERGYPLUS_STAMP.fullmatch("".join(grid.rows[i][column : column + 1])))
        and 1 <= int(found[1]) <= 12
    }
    if not stamps:
        return grid
    rows = np.array(list(stamps))
    days = np.array([_DAYS_BEFORE[int(found[1]) - 1] + int(found[2]) for found in stamps.values()])
    minutes = np.array([60 * int(found[3] or 24) + int(found[4] or 0) for found in stamps.values()])
    gaps, leap = np.diff(days) % 366, days[:-1] == _DAYS_BEFORE[2] - 1
    breaks = np.flatnonzero((gaps > 1 + leap) | (gaps == 0) & (np.diff(minutes) < 0)) + 1
    first = 0
    for end in breaks:
        if np.ptp(days[first:end]) > 0:
            break
        first = int(end)
    if first:
        notes.append(f"{path}: the first {first} rows are design days, and were passed over.")
    timed = any(found[3] for found in stamps.values())
    for i, found in stamps.items() if not timed else ():
        grid.rows[i] = [f"{cell} 00:00" if cell == found[0] else cell for cell in grid.rows[i]]
    grid = _only(grid, [i for i in range(len(grid.rows)) if not header < i < rows[first]])
    return replace(
        grid, program="EnergyPlus", stamp="end" if timed else "start", utc_offset="standard"
    )


def as_plain_table(grid: Grid, path: Path, settings: TableSettings, notes: list[str]) -> Grid:
    """The grid with nothing but titles, names, units and data, and with what its times mean."""
    if epw.is_epw(grid):
        return epw.as_table(grid, path, settings.year, notes)
    grid = _without_summary(grid, path, notes)
    for index, row in enumerate(head := grid.rows[:_HEAD]):
        if "date/time" in map(str.lower, row) and any(
            _FREQUENCY.search(plain_marks(c)) for c in row
        ):
            return _energyplus(grid, index, path, notes)
        if _first(row) == "TOA5" and any({"Avg", "Tot"} & set(each) for each in head):
            return replace(grid, stamp="end")
        if zone := next(filter(None, map(_HOBO_ZONE.match, row)), None):
            hours = int(zone[2]) + int(zone[3] or 0) / 60
            return replace(grid, utc_offset=hours if zone[1] == "+" else -hours)
    return grid
