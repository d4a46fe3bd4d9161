"""An ensemble from its tables: the parameters, and the outputs in any orientation."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading.dates import in_zone, is_date, parse_dates
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table
from calibro_jax._reading.times import Timed, raw_times, with_times
from calibro_jax._reading.wide_tables import table_of_numbers
from calibro_jax._runtime.limits import check_limit, limit_of
from calibro_jax._time.clock import as_time, is_time

_RUN = re.compile(r"\{run(:0?\d+d?)?\}")


@dataclass(frozen=True)
class OutputSource:
    """One table of all runs, or with ``{run}`` in its path one file per run."""

    path: Path
    column: str | None = None
    runs_in: str | None = None
    unit: str | None = None  # None: any that the file states
    time: Sequence[str] = ()  # the columns that hold it; empty: the evident ones
    shared_time: Sequence[str] = ()  # those of the measurements, to try if there are none
    standard_time: bool = False  # whether it ignores daylight saving, whatever the `timezone`
    events: bool = False  # whether to keep every row of a repeated time


def read_parameters(
    path: Path,
    settings: TableSettings,
    notes: list[str],
    priors: Collection[str] = (),
    texts: Collection[str] = (),
) -> pd.DataFrame:
    """A row per run, indexed by the runs' labels. A column that has a prior takes its spelling.

    The columns that ``texts`` names hold options, and are not read as numbers.
    """
    table = Table(path, settings, notes, list(priors), limit_of("runs"), texts)
    check_limit("runs", len(table) + table.grid.unread, at_least=table.grid.unread > 0)
    table.check_alignment()
    names = {table.find(name): name for name in priors}
    names |= {table.find(name): name for name in texts if table.columns_named(name)}
    labels = [column for column in table.label_columns() if column not in names]
    columns = [
        i
        for i in range(table.width)
        if i not in labels and (table.names[i] or not table.is_empty(i))
    ]
    columns = sorted({*table.without_remarks([i for i in columns if i not in names]), *names})
    if not columns:
        raise InputError(f"{path} has no column of numbers. Give each parameter one.")
    check_limit("parameters", len(columns))
    if not table.has_header:
        notes.append(f"{path} has no header, so its parameters are called V1, V2 and so on.")
    index = pd.Index(table.cells[:, labels[-1]], name="run") if labels else None
    values = {i: table.cells[:, i] if names.get(i) in texts else table.numbers(i) for i in columns}
    titles = [names.get(i, table.names[i] or f"V{i + 1}") for i in columns]
    return pd.DataFrame(values, index).set_axis(titles, axis=1)


def _by_label(own: list[str], labels: pd.Index) -> np.ndarray | None:
    """Each run's place among ``own``, -1 if it has none; None if these are not the runs' labels."""
    if isinstance(labels, pd.RangeIndex) or not labels.is_unique:
        return None
    ours, theirs = pd.Index(map(simplified, own)), pd.Index(map(simplified, labels))
    return ours.get_indexer(theirs) if ours.is_unique and ours.isin(theirs).all() else None


def _numbering(labels: list[str]) -> np.ndarray | None:
    """The numbers in labels such as run1, run2 and so on, or None if they do not count."""
    parts = [re.fullmatch(r"(.*?)(\d{1,9})(\D*)", label) for label in labels]
    found = [part for part in parts if part]
    if len(found) < len(labels) or len({(part[1], part[3]) for part in found}) != 1:
        return None
    counted = np.array([int(part[2]) for part in found])
    return counted if len(set(counted)) == len(counted) > np.ptp(counted) / 2 else None


def _check_order(path: Path, own: list[str], labels: pd.Index) -> None:
    """Runs that go by position must not be numbered in another order, as run1, run10, run2 are."""
    ours, theirs = _numbering(own), _numbering(list(map(str, labels)))
    if ours is None:
        return
    expected = np.arange(len(ours)) if theirs is None else np.argsort(theirs)
    if not np.array_equal(np.argsort(ours), expected):
        raise InputError(
            f"{path} numbers its runs {', '.join(own[:4])} and so on, which is not the order of the "
            "parameters' rows. Put both in one order, or add a column `run` with these labels to "
            "the parameters."
        )


def _is_time_header(row: np.ndarray) -> bool:
    steps = np.diff(row)
    return len(row) > 2 and steps[0] > 0 and bool(np.allclose(steps, steps[0], rtol=1e-3))


def _shared_time(table: Table, names: Sequence[str]) -> list[int]:
    return table.time_columns(names) if all(map(table.columns_named, names)) else []


def _forward(timed: Timed) -> Timed:
    if timed.reversed:
        raise InputError(
            f"{timed.table.path} runs newest first. Write the outputs in forward order."
        )
    return timed


def _one_table(
    source: OutputSource, labels: pd.Index, settings: TableSettings, notes: list[str]
) -> pd.DataFrame:
    table = table_of_numbers(source.path, settings, notes, [*source.time, *source.shared_time])
    runs = len(labels)
    if source.standard_time:
        table.grid = replace(table.grid, utc_offset="standard")
    times = table.time_columns(source.time)
    if not times and len(table.value_columns(())) == runs + len(source.shared_time):
        times = _shared_time(table, source.shared_time)
    columns, tags = table.value_columns(times), table.label_columns()
    units = {table.unit(column) for column in columns}
    if len(columns) != runs:  # Otherwise each column is a run, whatever it holds.
        columns = table.without_remarks(columns)
    if not columns:
        raise InputError(
            f"{source.path} has no column of numbers. Check that it holds the outputs."
        )
    stamped = table.has_header and is_date(table.names[columns[0]])
    by_column = _by_label([table.names[i] for i in columns], labels) if table.has_header else None
    in_columns = len(columns) == runs and not stamped
    if not in_columns or source.runs_in == "rows":
        table.keep_empty_rows([runs])
    by_row = _by_label(list(table.cells[:, tags[-1]]), labels) if tags else None
    in_rows = len(table) == runs and not times

    timed = (
        len(table) == runs + 1
        and not table.has_header
        and not in_columns
        and _is_time_header(table.matrix(columns)[0])
    )
    way = source.runs_in
    if way is None and in_columns and in_rows:
        raise InputError(
            f"{source.path} has {runs} rows and {runs} columns, so its runs could be either. Set "
            '`runs_in` to "rows" or "columns".'
        )
    way = way or (
        "columns"
        if in_columns or by_column is not None and not in_rows and by_row is None
        else "rows"
    )
    time, stamp = None, settings.stamp
    if way == "columns":
        table.check_alignment()
        found = _forward(with_times(table, times, events=True))
        table, time, stamp = found.table, found.time, found.stamp
        values, places, own = table.matrix(columns).T, by_column, [table.names[i] for i in columns]
    else:
        values, places, own = (
            table.matrix(columns),
            by_row,
            list(table.cells[:, tags[-1]]) if tags else [],
        )
        if timed:
            values, places, time = values[1:], None, pd.Index(values[0], name="time")
        elif stamped:
            stamps = [table.names[i] for i in columns]
            where = f"{source.path}, header"
            time = in_zone(
                parse_dates(stamps, [1] * len(stamps), where, settings), where, settings.timezone
            )
    if places is not None and 2 * len(values) > runs:
        if not np.array_equal(places, np.arange(runs)):
            notes.append(f"{source.path}: its runs were matched to the parameters by their labels.")
        if not np.array_equal(places, np.arange(len(values))):
            values = values[places]
            values[places < 0] = np.nan
    if len(values) != runs:
        raise InputError(
            f"{source.path} has {len(table)} rows and {len(columns)} columns of values, but there are "
            f"{runs} rows of parameters"
            + (f", and runs_in is {way!r}" if source.runs_in else "")
            + ". "
            "Give every run a row or a column, leaving a failed one empty, or label the runs in both files."
        )
    if places is None and len(own) == runs:
        _check_order(source.path, own, labels)
    if time is not None:
        time = as_time(time, f"The time in {source.path}")
        time = time if is_time(time) and time.name else time.rename("time")
    outputs = pd.DataFrame(values, labels, time, copy=False)
    outputs.attrs = {"unit": units.pop() if len(units) == 1 else None, "stamp": stamp}
    return outputs


def read_series(
    path: Path,
    column: str | None,
    settings: TableSettings,
    notes: list[str],
    source: OutputSource | None = None,
    events: bool = False,
) -> pd.Series:
    """One run's series, with any time and unit. Only under ``events`` are repeated times all kept."""
    table = Table(path, settings, notes, [column] if column else [])
    return series_in(table, column, source or OutputSource(path), events)


def series_in(
    table: Table, column: str | None, source: OutputSource, events: bool = False
) -> pd.Series:
    """Likewise, from a table that is read already."""
    table.check_alignment()
    shared = () if column in source.shared_time or table.width < 2 else source.shared_time
    times = table.time_columns(source.time) or _shared_time(table, shared)
    columns = [table.find(column)] if column else table.value_columns(times)
    if len(columns) != 1:
        raise InputError(
            f"{table.path} has the columns {[table.names[i] for i in columns][:8]}. Set `column` to one."
        )
    if table.grid.program == "EnergyPlus" and any(table.cells[:, columns[0]]):
        table = table.only(np.flatnonzero(table.cells[:, columns[0]]))  # the rows of its frequency
    timed = _forward(with_times(table, times, events=True))
    if (
        events
        and len(timed.table) < len(table)
        and (raw := raw_times(table, times)[0]).is_monotonic_increasing
    ):
        assert timed.time is not None
        timed = replace(
            timed, table=table, time=timed.time.repeat(np.unique(raw, return_counts=True)[1])
        )
    return timed.series(timed.table.numbers(columns[0]), table.unit(columns[0]))


def _file_per_run(
    source: OutputSource, labels: pd.Index, settings: TableSettings, notes: list[str]
) -> list[pd.Series | None]:
    def path_of(label: object) -> Path:
        def spelled(found: re.Match[str]) -> str:
            return str(label).zfill(int((found[1] or ":0")[1:].rstrip("d")))

        return Path(_RUN.sub(spelled, str(source.path)))

    series: list[pd.Series | None] = []
    errors, own = [], list[str]()
    for label in labels + 1 if isinstance(labels, pd.RangeIndex) else labels:
        try:
            series.append(
                read_series(path_of(label), source.column, settings, own, source, source.events)
            )
        except InputError as error:
            series.append(None)
            errors.append(error)
    if 2 * len(errors) > len(labels):
        raise errors[0]
    if isinstance(labels, pd.RangeIndex) and series[-1] is None and path_of(0).exists():
        raise InputError(
            f"{path_of(0)} suggests that the runs count from 0, but without labels they count from 1. "
            "Add a column `run` to the parameters."
        )
    firsts: dict[str, str] = {}  # What is said of every run's file is said once.
    for note in own:
        firsts.setdefault(re.sub(r"\d+", "", note.rpartition(source.path.suffix or " ")[2]), note)
    notes += firsts.values()
    notes += [f"A run was taken as failed: {error}" for error in errors]
    return series


def read_outputs(
    source: OutputSource, labels: pd.Index, settings: TableSettings, notes: list[str]
) -> object:
    """The outputs in the order of the runs' labels, in a form that `Ensemble` takes."""
    if _RUN.search(str(source.path)):
        return _file_per_run(source, labels, settings, notes)
    return _one_table(source, labels, settings, notes)
