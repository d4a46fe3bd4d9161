"""EnergyPlus weather files, as plain tables."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading import numbers
from calibro_jax._reading.dates import years_passed
from calibro_jax._reading.grids import Grid

# Field, counted from 1: its name, unit, short name, and the least value that marks it as missing.
_FIELDS = {
    7: ("Dry Bulb Temperature", "°C", "Te", 99.9),
    8: ("Dew Point Temperature", "°C", "", 99.9),
    9: ("Relative Humidity", "%", "RH", 999),
    10: ("Atmospheric Station Pressure", "Pa", "", 999999),
    11: ("Extraterrestrial Horizontal Radiation", "W/m2", "", 9999),
    12: ("Extraterrestrial Direct Normal Radiation", "W/m2", "", 9999),
    13: ("Horizontal Infrared Radiation Intensity", "W/m2", "", 9999),
    14: ("Global Horizontal Radiation", "W/m2", "Gh", 9999),
    15: ("Direct Normal Radiation", "W/m2", "Gb", 9999),
    16: ("Diffuse Horizontal Radiation", "W/m2", "Gd", 9999),
    17: ("Global Horizontal Illuminance", "lux", "", 999900),
    18: ("Direct Normal Illuminance", "lux", "", 999900),
    19: ("Diffuse Horizontal Illuminance", "lux", "", 999900),
    20: ("Zenith Luminance", "cd/m2", "", 9999),
    21: ("Wind Direction", "deg", "Wd", 999),
    22: ("Wind Speed", "m/s", "Ws", 999),
    23: ("Total Sky Cover", "-", "", 99),
    24: ("Opaque Sky Cover", "-", "", 99),
    25: ("Visibility", "km", "", 9999),
    26: ("Ceiling Height", "m", "", 99999),
    29: ("Precipitable Water", "mm", "", 999),
    30: ("Aerosol Optical Depth", "-", "", 0.999),
    31: ("Snow Depth", "cm", "", 999),
    32: ("Days Since Last Snowfall", "day", "", 99),
    33: ("Albedo", "-", "", 999),
    34: ("Liquid Precipitation Depth", "mm", "", 999),
}
USUAL_CONDITIONS = [short for _, _, short, _ in _FIELDS.values() if short]
DIRECTION = _FIELDS[21][0]
_ZONE_FIELD, _FEWEST_FIELDS = 8, 7


def is_epw(grid: Grid) -> bool:
    """Whether its head has the first and the last line of that format."""
    starts = [next(filter(None, row), "").upper() for row in grid.rows[:30]]
    return "LOCATION" in starts and "DATA PERIODS" in starts


def _number(cell: str) -> float | None:
    return numbers.parse(cell, "," if "," in cell else ".")


def _stamps(fields: np.ndarray, year: int | None, path: Path, notes: list[str]) -> pd.DatetimeIndex:
    """From the year, month, day, hour and minute (n, 5). Each ends its step."""
    years, months, days, hours, minutes = fields.T
    passed = years_passed(months)
    typical = np.ptp(years - passed) > 0
    if typical and year is None:
        raise InputError(
            f"{path} is a typical year, with months from {years.min()} to {years.max()}. Give the "
            "weather of the measured period, or set `year` to use this one all the same."
        )
    if year is not None and (typical or year != years[0]):
        notes.append(
            f"{path}: its dates were moved to {year}, but its weather is not of that year."
        )
        years = year + passed
    dates = pd.to_datetime({"year": years, "month": months, "day": days}, errors="coerce")
    if dates.hasnans:
        row = dates.isna().argmax()
        raise InputError(
            f"{path} has day {days[row]} of month {months[row]}, which {years[row]} lacks."
        )
    minutes = minutes if np.ptp(minutes) else 60
    return pd.DatetimeIndex(dates + pd.to_timedelta(60 * (hours - 1) + minutes, unit="min"))


def as_table(grid: Grid, path: Path, year: int | None, notes: list[str]) -> Grid:
    """With a row of names, a row of units, a column of times, and missing values left empty."""
    numbered = [(row, line) for row, line in zip(grid.rows, grid.lines) if any(row)]
    left = min(next(i for i, cell in enumerate(row) if cell) for row, _ in numbered)
    numbered = [(row[left:], line) for row, line in numbered]
    starts = [row[0].upper() for row, _ in numbered]
    location, body = (
        numbered[starts.index("LOCATION")][0],
        numbered[starts.index("DATA PERIODS") + 1 :],
    )
    for row, line in body or [([], numbered[-1][1] + 1)]:
        if len(row) < _FEWEST_FIELDS or not all(cell.isdecimal() for cell in row[:5]):
            raise InputError(
                f"{path}, line {line}: a row of an EPW file starts with the year, month, day, hour "
                "and minute, and goes on with the weather. Correct or remove it."
            )
    stamps = _stamps(np.array([row[:5] for row, _ in body]).astype(int), year, path, notes)
    fields = {n: each for n, each in _FIELDS.items() if n <= len(body[0][0])}

    def cell(row: list[str], field: int) -> str:
        value = _number(text := "".join(row[field - 1 : field]))
        return "" if value is not None and value >= _FIELDS[field][3] else text

    rows = [
        ["time", *(each[0] for each in fields.values())],
        ["-", *(each[1] for each in fields.values())],
    ]
    rows += [[str(stamp), *(cell(row, n) for n in fields)] for stamp, (row, _) in zip(stamps, body)]
    aliases = {f"V{n}": each[0] for n, each in fields.items()}
    notes.append(f"{path} was read as EPW weather, whose stamps end their steps, in standard time.")
    offset = _number("".join(location[_ZONE_FIELD : _ZONE_FIELD + 1]))
    return replace(
        grid,
        rows=rows,
        lines=[0, 0, *(line for _, line in body)],
        comment=None,
        program="EPW",
        stamp="end",
        utc_offset=offset if offset is not None and np.isfinite(offset) else "standard",
        aliases=aliases | {short: name for name, _, short, _ in fields.values() if short},
    )
