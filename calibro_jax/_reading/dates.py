"""Dates, as they are spelled. Where the spelling allows two readings, the user is asked."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading.settings import TableSettings

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?i)(\w{{3,9}},? )?(\d{{1,4}}([-/.]) ?\d{{1,2}}\3 ?\d{{1,4}}(?![\d.,]\d)"
    rf"|\d{{1,2}}(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*\d{{2,4}}"
    rf"|{_MONTH}[- ]\d{{1,4}}|\d{{1,2}}/\d{{1,2}} +\d{{1,2}}:|\d{{8}}[T _]\d{{2}}"
    rf"|\d{{4}}[-/]\d\d?$|\d\d?[-/](19|20)\d\d$|\d{{4}}[- ]{_MONTH}$)"
)
CLOCK = re.compile(r"(?i)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?(z|[+-]\d\d:?\d\d)?")
_NUMERIC = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d),?(.*)")
_YEARLESS = re.compile(r"(\d{1,2})/(\d{1,2})( +\d{1,2}:.*)")
_MONTH_AND_YEAR = re.compile(rf"(?i)(\d\d?|{_MONTH})[-/ ]+(\d{{4}}|(?<=[a-z.][- ])\d\d)")
_MONTH_NAMES = [name.lower() for name in pd.date_range("2001", periods=12, freq="MS").month_name()]
_PERIOD = re.compile(
    r"(?i) +(?:to|until|bis|-|\u2013|\u2014) +(?=\w)|\u2013|(?<=[\dZ])/(?=\d{4}-\d\d-)"
)
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))")
_ZONE = re.compile(r"(?i):\d\d(\.\d+)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)$")
_MOST_SLIPS = 0.02  # of the dates that show their order: more the other way round are no slips
_FIRST_SHORT_YEAR = 70  # Two digits from here on are in the 1900s, as Unix time is.
# Numbers pass for dates only within these ranges, so that an ordinary count of hours does not.
_DIGIT_YEARS = (1950, 2100)  # as 20240131
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096
# Day numbers from 1982 to 2064, and the number of 1 January 1970.
_DAY_NUMBERS = {"a spreadsheet's": (3e4, 6e4, 25569), "MATLAB's": (7.24e5, 7.54e5, 719529)}


def is_date(cell: str) -> bool:
    """Whether a cell starts like a date."""
    return bool(_DATE.match(cell))


def month_number(cell: str) -> int:
    """1 for "January" or "Jan", and so on. 0 for anything else."""
    text = cell.lower().rstrip(".")
    found = [i for i, name in enumerate(_MONTH_NAMES, 1) if len(text) > 2 and name.startswith(text)]
    return found[0] if found else 0


def period_start(cell: str) -> str:
    """The first date of a period such as "X to Y". Any other cell is returned as it is."""
    start, *end = _PERIOD.split(" ".join(cell.split()), maxsplit=1)
    if not end or not is_date(start):
        return cell
    return start if is_date(end[0]) or ":" in start and CLOCK.match(end[0]) else cell


def period_end(cell: str) -> str | None:
    """The second date of a period such as "X to Y", or None."""
    start, *end = _PERIOD.split(" ".join(cell.split()), maxsplit=1)
    return end[0] if end and is_date(start) and is_date(end[0]) else None


def years_passed(months: np.ndarray) -> np.ndarray:
    """How often the months (n,), which run forward, have gone round before each."""
    return np.cumsum(np.diff(months, prepend=months[:1]) < -6)


def _month_starts(cells: list[str]) -> pd.DatetimeIndex:
    def spelled(found: re.Match[str] | None) -> str:
        if found is None:
            return ""
        year = int(found[3])
        year += 0 if year > 99 else 2000 if year < _FIRST_SHORT_YEAR else 1900
        return f"{year}-{month_number(found[1]) or found[1]:0>2}-01"

    return _to_datetime([spelled(_MONTH_AND_YEAR.fullmatch(cell)) for cell in cells])


def _to_datetime(cells: list[str]) -> pd.DatetimeIndex:
    """Unambiguous spellings. Offsets, which may change with the season, are turned into UTC."""
    late = np.array([bool(_MIDNIGHT.search(cell)) for cell in cells])
    cells = [_MIDNIGHT.sub("00", cell) for cell in cells]
    zoned = bool(_ZONE.search(cells[0]))
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        # The general parser would turn an impossible month into a day, so ISO is not retried.
        strict = [re.match(r"\d{4}-(1[3-9]|[2-9]\d)-", c) or not is_date(c) for c in cells]
        loose = ["" if skip else cell for cell, skip in zip(cells, strict)]
        dates = pd.to_datetime(loose, format="mixed", errors="coerce", utc=True)
    dates = dates.where([bool(_ZONE.search(cell)) == zoned for cell in cells])
    return (dates if zoned else dates.tz_localize(None)) + pd.to_timedelta(late * 1, unit="D")


def _numeric_readings(
    parts: list[tuple[str, ...]], settings: TableSettings
) -> list[pd.DatetimeIndex]:
    """Each order of day, month and year that the settings and the separator allow."""
    day_first = settings.day_first
    if day_first is None and parts[0][1] == ".":
        day_first = True
    orders = {True: [(3, 2, 0)], False: [(3, 0, 2)], None: [(3, 2, 0), (3, 0, 2)]}[day_first]
    if day_first is None and len(parts[0][3]) == 2:
        orders.append((0, 2, 3))

    def spelled(part: tuple[str, ...], order: tuple[int, int, int]) -> str:
        year, month, day = (int(part[index]) for index in order)
        year += 0 if year > 99 else 2000 if year < _FIRST_SHORT_YEAR else 1900
        return f"{year}-{month:02}-{day:02} {part[4].strip(' T')}".strip()

    return [_to_datetime([spelled(part, order) for part in parts]) for order in orders]


def _settle(readings: list[pd.DatetimeIndex], first: str, where: str) -> pd.DatetimeIndex:
    valid = [dates for dates in readings if not dates.hasnans]
    if not valid:
        return min(readings, key=lambda dates: dates.isna().sum())
    if all(dates.equals(valid[0]) for dates in valid):
        return valid[0]
    # A record that steps across midnight shows which number counts the days.
    days = [np.abs(np.diff(dates) / pd.Timedelta(days=1)) for dates in valid]
    steady = [dates for dates, steps in zip(valid, days) if steps.max() < 1]
    if len(steady) == 1:
        return steady[0]
    raise InputError(
        f"{where}: {first!r} could have the day or the month first. Set `day_first` to true or false."
    )


def parse_dates(
    cells: list[str], lines: list[int], where: str, settings: TableSettings
) -> pd.DatetimeIndex:
    """A column of dates, in which none may be missing. They have a zone only if they state one."""
    if _YEARLESS.fullmatch(cells[0]):
        if settings.year is None:
            raise InputError(f"{where}: the date {cells[0]!r} has no year. Set `year`.")
        months = [int(found[1]) if (found := _YEARLESS.fullmatch(c)) else 0 for c in cells]
        years = settings.year + years_passed(np.array(months))
        dates = _to_datetime([_YEARLESS.sub(rf"{y}-\1-\2\3", c) for y, c in zip(years, cells)])
    elif _MONTH_AND_YEAR.fullmatch(cells[0]):
        dates = _month_starts(cells)
        if not cells[0][-3:].isdigit() and np.mean(np.diff(dates.year, append=0) != 0) > 0.75:
            raise InputError(
                f"{where}: {cells[0]!r} could be a day or a month. Write the year in full."
            )
    elif _NUMERIC.fullmatch(cells[0]):
        found_parts = (_NUMERIC.fullmatch(cell) for cell in cells)
        parts = [found.groups() if found else ("0", "", "0", "0", "") for found in found_parts]
        dates = _settle(_numeric_readings(parts, settings), cells[0], where)
    else:
        dates = _to_datetime(cells)
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise InputError(
            f"{where}, line {lines[row]}: {cells[row]!r} is not a date like {cells[0]!r}. Correct or "
            "remove that row; dates such as 2024-01-31 13:00 always work."
        )
    return dates


class KnownDates:
    """The distinct dates of a table of many records, read once. All of them show the order of day and month."""

    def __init__(self, cells: Iterable[str], settings: TableSettings) -> None:
        distinct = list(dict.fromkeys(cells))
        numeric = {cell: found.groups() for cell in distinct if (found := _NUMERIC.fullmatch(cell))}
        plain = [
            cell
            for cell in distinct
            if is_date(cell)
            and not (
                cell in numeric or _YEARLESS.fullmatch(cell) or _MONTH_AND_YEAR.fullmatch(cell)
            )
        ]
        self._kinds = [self._kind(plain, _to_datetime(plain))] if plain else []
        self._ordered: set[str] = set()  # the cells whose order of day and month is settled
        if numeric:
            readings = _numeric_readings(list(numeric.values()), settings)
            best, *others = sorted(readings, key=lambda dates: dates.isna().sum())
            if all(
                np.sum(best.isna() & each.notna()) < max(2, _MOST_SLIPS * proofs) < proofs
                or (proofs > 0 and not np.any(best.isna() & each.notna()))
                for each in others
                for proofs in [np.sum(best.notna() & each.isna())]
            ):
                self._kinds.append(self._kind(list(numeric), best))
                self._ordered = set(numeric)

    @staticmethod
    def _kind(cells: list[str], dates: pd.DatetimeIndex) -> tuple[dict[str, int], pd.DatetimeIndex]:
        return {cells[at]: int(at) for at in np.flatnonzero(dates.notna())}, dates

    def of(self, cells: list[str], lines: list[int], where: str) -> pd.DatetimeIndex | None:
        """One record's, or None if it has to be read by itself."""
        for places, dates in self._kinds:
            if all(cell in places for cell in cells):
                return dates[np.array([places[cell] for cell in cells])]
        if self._ordered.isdisjoint(cells):
            return None
        places = self._kinds[-1][0]
        row = next(row for row, cell in enumerate(cells) if cell not in places)
        raise InputError(
            f"{where}, line {lines[row]}: {cells[row]!r} is not a date like the table's others, such as "
            f"{next(iter(places), '31/01/2024')!r}. Correct or remove that row."
        )


def dates_from_numbers(
    values: np.ndarray, named_date: bool, where: str, notes: list[str]
) -> tuple[pd.DatetimeIndex, bool] | None:
    """Dates that were saved as numbers, and whether they are in UTC. None for mere numbers.

    Under a name for a date, rather than for time, fewer digits and whole days pass for one too.
    """
    low, high, whole = values.min(), values.max(), bool(np.all(values == np.round(values)))
    for digits in (6, 8, 10, 12, 14)[not named_date :]:
        year, layout = 10 ** (digits - 4), "%Y%m%d%H%M%S"[: digits - 2]
        if whole and _DIGIT_YEARS[0] * year <= low and high < _DIGIT_YEARS[1] * year:
            dates = pd.to_datetime([str(int(v)) for v in values], format=layout, errors="coerce")
            if not dates.hasnans:
                return dates, False
    for unit, scale in (("s", 1.0), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if _UNIX_SECONDS[0] * scale < low and high < _UNIX_SECONDS[1] * scale:
            notes.append(f"{where} was read as Unix time, in UTC.")
            return pd.to_datetime(values, unit=unit).round("ms"), True
    for whose, (first, last, epoch) in _DAY_NUMBERS.items():
        finer = not whole and np.median(np.abs(np.diff(values))) < 1
        if first < low and high < last and (finer or named_date):
            notes.append(f"{where} was read as {whose} day numbers.")
            return pd.to_datetime(values - epoch, unit="D").round("s"), False
    return None


def in_zone(
    dates: pd.DatetimeIndex, where: str, zone: str | None, offset: float | str | None = None
) -> pd.DatetimeIndex:
    """Dates in the stated time zone, if one is stated.

    Those of a clock that never changes have an ``offset``: its hours from UTC, or ``"standard"``.
    """
    if zone is None:
        return dates
    try:
        if dates.tz is None and offset is not None:
            seasons = (pd.Timestamp(dates[0].year, month, 1, tz=zone) for month in (1, 7))
            winter = min(each.utcoffset() for each in seasons)
            ahead = winter if isinstance(offset, str) else pd.Timedelta(hours=offset)
            dates = (dates - ahead).tz_localize("UTC")
        if dates.tz is not None:
            return dates.tz_convert(zone)
        return dates.tz_localize(zone, ambiguous="infer")
    except Exception as error:  # Each time-zone library has classes of its own.
        raise InputError(
            f"{where} does not fit the time zone {zone!r}: {error}. Use a name such as "
            '"Europe/Madrid", or "Etc/GMT-1" for a clock that is never changed.'
        ) from error
