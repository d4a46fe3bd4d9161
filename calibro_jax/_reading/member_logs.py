"""Each member's measurements, from one long table. What is wrong with one member's rows stops no other."""

import copy
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading import numbers
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.logs import (
    Log,
    SeriesSource,
    measurements_in,
    open_weather,
    weather_log,
    weather_times,
)
from calibro_jax._reading.long_tables import Chosen, Sensors
from calibro_jax._reading.member_tables import MemberTable
from calibro_jax._reading.periods import LAST_DAY_INCLUDED
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import date_columns

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_RARE = 0.3  # of a sensor's rows: another label that has as many is surely another sensor
_HEAD = 200  # rows that show which columns hold words


def placeholders(source: SeriesSource) -> list[str]:
    """The columns of the members' table that pick each one's boundary conditions, as in "weather/{station}.csv"."""
    texts = [str(source.boundary_path or ""), *source.conditions]
    return list(dict.fromkeys(name for text in texts for name in _PLACEHOLDER.findall(text)))


def _filled_in(source: SeriesSource, words: Mapping[str, str]) -> SeriesSource:
    def fill(text: object) -> str:
        return _PLACEHOLDER.sub(lambda found: words[found[1]], str(text))

    return replace(
        source,
        boundary_path=source.boundary_path and Path(fill(source.boundary_path)),
        boundary=source.boundary
        and {key: list(map(fill, each)) for key, each in source.boundary.items()},
    )


class _Stacked:
    """Where some series are in a table of many members: each in a column, or in the rows of a sensor."""

    def __init__(self, table: MemberTable, times: list[int], names: Sequence[str]) -> None:
        self.table, self.times = table, times
        self._others = {*times, *table.dated, *date_columns(table.cells)}
        self._words = [
            i
            for i in range(table.width)
            if i not in self._others
            and not any(map(numbers.is_number, table.cells[:_HEAD, i]))
            or table.settings.sensor_column
            and i == table.find(table.settings.sensor_column)
        ]
        self._sensors = {
            name: self._sensor(name) for name in names if not table.columns_named(name)
        }

    def _sensor(self, name: str) -> tuple[np.ndarray, int]:
        """Whether each row is that sensor's, and the column of its values."""
        table, labels = copy.copy(self.table), list[str]()
        table.dated = self._others
        for column in self._words:
            labels += dict.fromkeys(table.cells[:, column])
            table.settings = replace(self.table.settings, sensor_column=table.names[column])
            allowed = self.table.settings.sensor_column
            may_be = allowed is None or allowed and table.find(allowed) == column
            if table.names[column] and may_be and (found := Sensors(table, ()).find(name)):
                self._note_rare(name, column, found[0])
                return np.isin(np.arange(len(table)), found[0]), found[1]
        raise InputError(
            f"{table.path} has no column or sensor {name!r}. {did_you_mean(name, [*table.names, *labels[:50]])}"
        )

    def _note_rare(self, name: str, column: int, rows: np.ndarray) -> None:
        """A label that few rows have may be a slip for this one, and those rows would be lost."""
        table = self.table
        others = Counter(np.delete(table.cells[:, column], rows))
        if rare := [label for label, count in others.items() if count < _RARE * len(rows)]:
            line = table.lines[np.argmax(table.cells[:, column] == rare[0])]
            table.notes.append(
                f"{table.where(column)}, line {line}: rows that say {', '.join(map(repr, rare[:5]))}"
                f"{', ...' * (len(rare) > 5)} were not taken for {name!r}. If they are that, spell them so."
            )

    def has(self, member: str, name: str) -> bool:
        """Whether any cell of that series is filled in."""
        rows = self.table.rows[member]
        own, column = self._sensors.get(name) or (None, self.table.find(name))
        cells = self.table.cells[rows if own is None else rows[own[rows]], column]
        return any(cell.lower() not in numbers.MISSING for cell in cells)

    def sensors(self, member: str) -> Chosen | None:
        """None where its rows may mix sensors that nobody named, which `Sensors` then looks into."""
        rows = self.table.rows[member]
        if not self._sensors and any(len(set(self.table.cells[rows, i])) > 1 for i in self._words):
            return None
        found = {
            name: (np.flatnonzero(own[rows]), column)
            for name, (own, column) in self._sensors.items()
        }
        for name in (name for name, (own, _) in found.items() if not len(own)):
            raise InputError(f"{self.table.path} has no row of {name!r} for it. Add them.")
        return Chosen(found)

    def refuse_mixed(self, member: str) -> None:
        """If this member's rows mix sensors that others have too, one with only either would pass for the target."""
        try:
            sensors = Sensors(self.table.of(member, []), self.times)
        except InputError:
            return
        labels = {part for label in sensors.names for part in (label, *label.split("/"))}
        own = self.table.cells[self.table.rows[member]]
        for column in self._words if labels else ():
            theirs = labels & set(own[:, column])
            if len(theirs) > 1 and all(
                np.sum(self.table.cells[:, column] == each) > np.sum(own[:, column] == each)
                for each in theirs
            ):
                raise sensors.refusal(sensors.names)


class _Weather:
    """Files of boundary conditions, each read once. One with a column of members holds each one's own."""

    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._opened: dict[object, Log | _Stacked | InputError] = {}

    def _open(self, source: SeriesSource, target: pd.Series) -> Log | _Stacked:
        assert source.boundary_path is not None
        where = source.boundary_path, source.boundary_settings or source.settings
        if source.member is None or not Table(*where, [], source.conditions, _HEAD).columns_named(
            source.member
        ):
            return open_weather(source, target, self._notes)
        table = MemberTable(*where, self._notes, source.member, source.conditions)
        return _Stacked(table, weather_times(source, table), source.conditions)

    def of(self, member: str, source: SeriesSource, target: pd.Series, notes: list[str]) -> Log:
        key = source.boundary_path, *source.conditions, getattr(target.index, "tz", None) is None
        if key not in self._opened:
            try:
                self._opened[key] = self._open(source, target)
            except InputError as error:
                self._opened[key] = error
        if isinstance(found := self._opened[key], InputError):
            raise InputError(str(found))
        if isinstance(found, Log):
            return found
        if member not in found.table.rows:
            raise InputError(f"{found.table.path} has no row for it. Add its boundary conditions.")
        return weather_log(
            found.table.of(member, notes), found.times, target, found.sensors(member)
        )


class _Reader:
    """One series of every member."""

    def __init__(
        self, source: SeriesSource, table: MemberTable, texts: pd.DataFrame, timed_runs: bool
    ) -> None:
        named = source.start or source.time
        # A table of single readings may well have an input that is called "hour".
        times = table.time_columns(named) if named or len(table) > len(table.rows) else []
        if source.aggregate not in (None, "instant"):
            times = times or table.time_columns()
            table.dated = {*times, *map(table.find, source.end)}
        names = [*source.target, *([source.noise_sd] if isinstance(source.noise_sd, str) else [])]
        names += [] if source.boundary_path else [n for n in source.conditions if "{" not in n]
        self.source, self.stacked = source, _Stacked(table, times, names)
        self._texts = texts[placeholders(source)].to_dict("index") if placeholders(source) else None
        self._weather, self._timed_runs = _Weather(table.notes), timed_runs
        self.notes: dict[str, list[str]] = {}
        self.units: dict[str, str | None] = {}  # as the table states them

    def read(self, member: str, inclusive: bool = False) -> Measurements | InputError:
        source, stacked = self.source, self.stacked
        source = source if self._texts is None else _filled_in(source, self._texts[member])
        source = replace(source, end_inclusive=True) if inclusive else source
        table = stacked.table.of(member, notes := self.notes.setdefault(member, []))
        try:
            how = source.replicates, source.period_columns, stacked.sensors(member)
            log = Log(table, stacked.times, False, False, *how)
            found = measurements_in(
                source,
                log,
                lambda *given: self._weather.of(member, *given),
                notes,
                self._timed_runs,
            )
            self.units[member] = log.series(source.target[0]).attrs["unit"]
            return found
        except InputError as error:
            del self.notes[member]
            if "sensors, told apart by" in str(error):
                stacked.refuse_mixed(member)
            if any(str(path) in str(error) for path in (source.path, source.boundary_path) if path):
                return InputError(str(error))  # without the frames, which hold the tables
            return InputError(f"{source.path}, {source.name!r} from line {table.lines[0]}: {error}")


def _with_last_days(reader: _Reader, found: dict[str, Measurements | InputError]) -> None:
    """One bill cannot show whether its last day is included, so it goes with most members' bills."""
    included = {
        name for name, own in reader.notes.items() if any(LAST_DAY_INCLUDED in each for each in own)
    }
    others = {
        name: bool(np.any(each.periods.left[1:] == each.periods.right[:-1]))
        for name, each in (found.items() if included else ())
        if name not in included and isinstance(each, Measurements) and each.periods is not None
    }
    if len(included) > sum(others.values()):
        found |= {name: reader.read(name, True) for name, meet in others.items() if not meet}


def _refuse_other_units(reader: _Reader, found: dict[str, Measurements | InputError]) -> None:
    """The study's `unit` replaces the table's with no conversion, which cannot be right for several."""
    source, stated = reader.source, Counter(filter(None, reader.units.values()))
    if not source.unit or len(stated) < 2:
        return
    others = {
        each for each in stated if units.is_unit(each) and not units.same_unit(each, source.unit)
    }
    for name in (name for name, unit in reader.units.items() if unit in others):
        reader.notes.pop(name, None)
        found[name] = InputError(
            f"{source.path} gives its {source.name!r} in {reader.units[name]}, but the study says {source.unit}. "
            "Remove `unit`, so that each member keeps the table's own."
        )


def some_of(names: Sequence[str]) -> str:
    """A count of members, with the first few."""
    shown = ", ".join(map(repr, names[:3])) + ", ..." * (len(names) > 3)
    return f"{len(names):,} member{'s' * (len(names) > 1)} ({shown})"


def _summed_up(notes: Mapping[str, list[str]]) -> list[str]:
    """What is said of many members is said once."""
    kinds: dict[str, dict[str, str]] = defaultdict(dict)
    for name, own in notes.items():
        for note in own:
            kinds[re.sub(r"\d+", "", note)].setdefault(name, note)
    return [
        f"{next(iter(each.values()))} This is so for {some_of(list(each))}."
        for each in kinds.values()
    ]


def read_members_series(
    source: SeriesSource,
    table: MemberTable,
    members: Sequence[str],
    texts: pd.DataFrame,
    timed_runs: bool = True,
) -> dict[str, Measurements | InputError]:
    """Of those ``members`` that have any reading. ``texts`` has their words for the source's `placeholders`."""
    reader = _Reader(source, table, texts, timed_runs)
    found = {
        name: reader.read(name)
        for name in members
        if name in table.rows and any(reader.stacked.has(name, each) for each in source.target)
    }
    _with_last_days(reader, found)
    _refuse_other_units(reader, found)
    table.notes.extend(_summed_up(reader.notes))
    return found


def near_names(names: Sequence[str]) -> dict[str, str]:
    """By `loosely`, for a hint where two tables spell a name differently."""
    return {loosely(name): name for name in names}


def loosely(name: str) -> str:
    """A name without its case, its spaces, and the zeros that a spreadsheet adds or drops."""
    return re.sub(r"(?<!\d)0+(?=\d)|\.0$", "", simplified(name))
