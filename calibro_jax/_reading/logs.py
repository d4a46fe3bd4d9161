"""Measurements from a logger's table."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.likelihood_settings import AUTO
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._errors import InputError
from calibro_jax._reading import epw
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.long_tables import Chosen, Sensors
from calibro_jax._reading.numbers import is_number
from calibro_jax._reading.periods import PeriodColumns, read_periods, without_empty_bills
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import plain_name
from calibro_jax._reading.times import Timed, with_times
from calibro_jax._reading.unit_columns import stated_unit
from calibro_jax._runtime.limits import check_limit, limit_of
from calibro_jax._time.alignment import Stamped, over_steps


@dataclass(frozen=True)
class SeriesSource:
    """Where a measured series is. Several columns for one quantity are averaged."""

    name: str
    path: Path
    settings: TableSettings
    target: Sequence[str] = ()  # empty: the file's only column of values
    time: Sequence[str] = ()  # empty: the column that evidently is the time
    boundary: Mapping[str, Sequence[str]] | None = field(default_factory=dict)  # None: every column
    boundary_path: Path | None = None
    angles: Sequence[str] = ()
    noise_sd: float | str | None = None  # a number, or the name of a column
    noise_confidence: float | None = None
    resample: str | None = None
    unit: str | None = None
    holdout: bool = False
    transform: str | None = None
    boundary_settings: TableSettings | None = None  # None: the same
    boundary_time: Sequence[str] = ()  # empty: ``time`` if that file has it, or the evident one
    record: Mapping[str, Any] = field(default_factory=dict)  # as `RecordSettings` has them
    aggregate: str | None = None
    start: Sequence[str] = ()  # the columns of each period's first date,
    end: Sequence[str] = ()  # and of its last
    end_inclusive: bool | None = None  # None: if each bill ends on the day before the next starts
    degree_days: Mapping[str, float] | None = None
    boundary_in_standard_time: bool = False
    likelihood: str | Callable[..., Any] = AUTO
    likelihood_code: tuple[Path, str] | None = (
        None  # the file and the name of one that is a function
    )
    replicates: bool | None = None  # of rows with one time; None: if any of those differ
    limits: Sequence[float] | None = None
    heat_content: str | None = None
    days: str | None = None  # the column of each period's length
    member: str | None = None  # in a fleet, the column that names each row's member
    baseline: str | None = None  # the series that it is the reporting period of
    typical_year: str | None = None  # the name of the outputs under a typical year's weather

    @property
    def conditions(self) -> list[str]:
        """The columns or sensors that it names as boundary conditions."""
        return [name for names in (self.boundary or {}).values() for name in names]

    @property
    def period_columns(self) -> PeriodColumns:
        """What it says of its periods."""
        aggregated = self.aggregate in ("sum", "mean", "peak")
        return PeriodColumns(self.end, self.days, self.end_inclusive, aggregated)


class Log:
    """A table's series by name, whether each has a column or rows of its own."""

    def __init__(
        self,
        table: Table,
        times: list[int],
        events: bool,
        zoned: bool = False,
        replicates: bool | None = False,
        periods: PeriodColumns | None = None,
        sensors: Sensors | Chosen | None = None,
    ) -> None:
        table.check_alignment()
        self.table, self.times, self._how = table, times, (events, zoned, replicates)
        self._periods = periods or PeriodColumns()
        self._sensors, self.reversed = sensors or Sensors(table, times), False
        self._found: dict[str, tuple[Timed, int]] = {}
        self._series: dict[str, pd.Series] = {}
        self._whole: Timed | None = None

    @property
    def names(self) -> list[str]:
        """Of every series."""
        if self.table.grid.program == "EPW":
            known = filter(self.table.columns_named, epw.USUAL_CONDITIONS)
            return [name for name in known if any(self.table.cells[:, self.table.find(name)])]
        columns = self.table.value_columns(self.times)
        return self._sensors.names or [self.table.names[i] for i in columns]

    def _find(self, name: str) -> tuple[Timed, int]:
        """Its rows in order, and its column."""
        if name not in self._found:
            self._found[name] = self._search(name)
        return self._found[name]

    def _search(self, name: str) -> tuple[Timed, int]:
        table = self.table
        if not table.columns_named(name) and (found := self._sensors.find(name)):
            table, column = table.only(found[0]), found[1]
            return with_times(
                without_empty_bills(table, self.times, self._periods, column),
                self.times,
                *self._how,
            ), column
        column = table.find(name)
        if isinstance(self._sensors, Sensors) and self._sensors.names:
            raise self._sensors.refusal(self._sensors.names)
        self._whole = self._whole or with_times(
            without_empty_bills(table, self.times, self._periods, column), self.times, *self._how
        )
        return self._whole, column

    def series(self, name: str) -> pd.Series:
        """With its time and its unit."""
        if name not in self._series:
            self._series[name] = self._read(name)
        return self._series[name]

    def _read(self, name: str) -> pd.Series:
        timed, column = self._find(name)
        table, self.reversed = timed.table, self.reversed or timed.reversed
        values, unit = stated_unit(table, column, table.readings(column))
        if np.isinf(values).any():
            raise InputError(
                f"{table.path}, line {table.lines[np.isinf(values).argmax()]}: a value is "
                "infinite. Leave the cell empty if it is a gap."
            )
        return timed.series(values, unit)

    def periods(self, name: str) -> pd.IntervalIndex | None:
        """Those of one series, if the table states them."""
        return read_periods(self._find(name)[0], self.times, self._periods)

    def mean(self, names: Sequence[str], angle: bool = False) -> pd.Series:
        """Of several sensors for one quantity, at the times and in the unit of the first."""
        first, *others = map(self.series, names)
        if not others:
            return first
        rows, unit, stamp = [first.to_numpy()], first.attrs["unit"], first.attrs["stamp"]
        for name, other in zip(names[1:], others):
            values, own = other.to_numpy(), other.attrs["unit"]
            if unit and own and own != unit and units.is_unit(unit) and units.is_unit(own):
                scale, shift = units.conversion(own, unit)
                values = scale * values + shift
            if not other.index.equals(first.index):
                column = Stamped(values, other.index, stamp)
                values = over_steps(column, first.index, stamp, angle, repr(name))[0]
            rows.append(values)
        mean = first.copy()
        mean[:] = np.mean(rows, axis=0)
        if angle:
            mean[:] = np.degrees(np.angle(np.exp(1j * np.radians(rows)).mean(0))) % 360
        return mean


def _open_log(source: SeriesSource, lengths: Collection[int], notes: list[str]) -> Log:
    most = None if source.resample else limit_of("steps")
    table = Table(source.path, source.settings, notes, source.target, most)
    if table.grid.unread:
        if all(map(table.columns_named, source.target)):  # or else a row is not a step
            check_limit("steps", len(table) + table.grid.unread, at_least=True)
        table = Table(source.path, source.settings, notes, source.target)
    if not (times := table.time_columns(source.start or source.time)):
        table.keep_empty_rows(lengths)
    if source.aggregate not in (None, "instant"):
        table.dated = {*times, *map(table.find, source.end)}
    return Log(table, times, False, replicates=source.replicates, periods=source.period_columns)


def weather_times(source: SeriesSource, table: Table) -> list[int]:
    """The columns of a file of boundary conditions that hold its time."""
    wanted = source.conditions
    if source.boundary_in_standard_time:
        table.grid = replace(table.grid, utc_offset="standard")
    shared = all(table.columns_named(name) and name not in wanted for name in source.time)
    own = table.grid.program == "EPW"
    return table.time_columns(source.boundary_time or (source.time if shared and not own else ()))


def weather_log(
    table: Table, times: list[int], target: pd.Series, sensors: Chosen | None = None
) -> Log:
    """The boundary conditions of that target."""
    events = bool(times) and is_number(table.cells[0, times[0]])
    return Log(table, times, events, getattr(target.index, "tz", None) is not None, sensors=sensors)


def open_weather(source: SeriesSource, target: pd.Series, notes: list[str]) -> Log:
    """The source's file of boundary conditions."""
    assert source.boundary_path is not None
    settings = source.boundary_settings or source.settings
    table = Table(source.boundary_path, settings, notes, source.conditions)
    if not (times := weather_times(source, table)):
        table.keep_empty_rows([len(target)])
    return weather_log(table, times, target)


def _check_reversal(log: Log, other_has_times: bool, other: str) -> None:
    if log.reversed and not other_has_times:
        raise InputError(
            f"{log.table.path} runs newest first, and there are no times in {other} to pair its "
            "rows by. Put both in forward order, or give both times."
        )


def _describe_bills(
    source: SeriesSource, log: Log, target: pd.Series, one_date: bool, notes: list[str]
) -> None:
    """Give the target the unit and the stamp that its headers imply, and note any doubt about either."""
    stated, name = target.attrs["unit"], (source.target or log.names)[0]
    if not stated and source.aggregate in ("sum", "cumulative") and units.is_billed_unit(name):
        stated = target.attrs["unit"] = name
    if (
        source.unit
        and stated
        and units.is_unit(stated)
        and not units.same_unit(stated, source.unit)
    ):
        notes.append(
            f"{source.path} gives {name!r} in {stated}, but the study says {source.unit}. The numbers were "
            f"taken as {source.unit}, unconverted. If the file is right, remove `unit`."
        )
    if (
        one_date
        and log.times
        and source.aggregate in ("sum", "mean", "peak")
        and not target.attrs["stamp"]
    ):
        header, where = plain_name(log.table.names[log.times[0]]), log.table.where(log.times[0])
        if "read" in header:
            target.attrs["stamp"] = "end"
            notes.append(f"{where}: each read was taken to end its period. If not, set `stamp`.")
        elif re.search("(bill(ing)?|statement|invoice)date", header):
            notes.append(
                f"{where}: a date on the first of a month is taken to start its bill. If it ends the bill, "
                'set `stamp` to "end".'
            )


def measurements_in(
    source: SeriesSource,
    log: Log,
    weather_of: Callable[[SeriesSource, pd.Series, list[str]], Log],
    notes: list[str],
    timed_runs: bool,
) -> Measurements:
    """From a table that is read already. ``weather_of`` opens any file of boundary conditions."""
    weather = log
    if not source.target and len(log.names) != 1:
        raise InputError(
            f"{source.path} should hold one series, but has {log.names[:8]}. Keep one, or use a "
            "study file and set `target`."
        )
    target = log.mean(source.target or log.names)
    _check_reversal(log, timed_runs, "the runs")
    if source.boundary_path is not None:
        weather = weather_of(source, target, notes)
    conditions = {n: [n] for n in weather.names} if source.boundary is None else source.boundary
    spelling = {simplified(key): key for key in conditions}
    angles = [spelling.get(simplified(angle), angle) for angle in source.angles]
    if (table := weather.table).grid.program == "EPW":
        directions = (
            k for k, n in conditions.items() if table.names[table.find(n[0])] == epw.DIRECTION
        )
        angles = list(dict.fromkeys([*angles, *directions]))
    boundary = {key: weather.mean(names, key in angles) for key, names in conditions.items()}
    _check_reversal(log, bool(weather.times), str(weather.table.path))
    _check_reversal(weather, bool(log.times), str(source.path))
    periods = log.periods((source.target or log.names)[0])
    _describe_bills(source, log, target, periods is None, notes)
    measured = Measurements(
        target,
        boundary,
        log.series(source.noise_sd) if isinstance(source.noise_sd, str) else source.noise_sd,
        source.noise_confidence,
        angles,
        time=periods if periods is not None else target.index if log.times else None,
        aggregate=source.aggregate,
        degree_days=source.degree_days,
        name=source.name,
        unit=source.unit,
        transform=source.transform,
        stamp=target.attrs["stamp"],
        likelihood=source.likelihood,
        heat_content=source.heat_content,
        outliers=source.record.get("outliers"),
        limits=source.limits,  # type: ignore[arg-type]
    )
    measured = measured if source.resample is None else measured.resample(source.resample)
    settings = RecordSettings(**source.record)
    settings.check(measured.time, len(measured))
    notes[:] = dict.fromkeys(notes)
    return measured._with(_settings=settings)


def read_measurements(
    source: SeriesSource, lengths: Collection[int], notes: list[str], timed_runs: bool = True
) -> Measurements:
    """``lengths`` are those of the simulated series, by which an empty row is told from a gap."""
    try:
        log = _open_log(source, lengths, notes)
        return measurements_in(source, log, open_weather, notes, timed_runs)
    except InputError as error:
        if any(str(path) in str(error) for path in (source.path, source.boundary_path) if path):
            raise
        raise InputError(f"{source.path}: {error}") from None
