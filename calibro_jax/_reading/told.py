"""The files in which a user's own jobs leave the results of runs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.runs import OutputSource, read_outputs, series_in
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table

_LABEL = re.compile(r"(?i)(?:run[ _-]?)?(\d{1,9})(?:\.0)?")
Told = tuple[int, str, pd.Series]  # a run's number, the name of a series, and its values


def _number(label: str, where: str) -> int:
    if not (found := _LABEL.fullmatch(label.strip())):
        raise InputError(f"{where}: {label!r} is no run's number. Use the numbers that `ask` gave.")
    return int(found[1])


def _number_in(path: Path) -> int:
    """The only number in a file's name, or else in its folder's. One after "run" outranks others."""
    for name in (path.stem, path.parent.name):
        found = re.findall(r"(?i)run[ _-]?(\d{1,9})", name) or re.findall(r"\d{1,9}", name)
        if len(found) == 1:
            return int(found[0])
        if found:
            break
    raise InputError(
        f"{path} does not show which run it is of. Name it like run_17.csv, or add a column `run`."
    )


def _named_by(path: Path, names: Sequence[str]) -> str:
    """The series of a file whose columns do not name one."""
    words = simplified(path.stem)
    found = names if len(names) == 1 else [name for name in names if simplified(name) in words]
    if not found:
        raise InputError(
            f"{path} does not show which series it holds. Name its columns, or the file, after {list(names)}."
        )
    return max(found, key=len)


def read_told(
    path: Path, series: Mapping[str, Sequence[str]], settings: TableSettings, notes: list[str]
) -> Iterator[Told]:
    """One run's file, or a table of several. ``series`` has the columns by which each may be known."""
    table = Table(path, settings, notes)
    columns = {
        name: found
        for name, known in series.items()
        if (found := next(filter(table.columns_named, known), None))
    }
    run = next((i for i, name in enumerate(table.names) if simplified(name) == "run"), None)
    labels = [
        name for name in table.names if name.lower().startswith("run") and _LABEL.fullmatch(name)
    ]
    if run is not None and not columns and len(set(table.cells[:, run])) == len(table):
        labels = list(table.cells[:, run])
    if labels:
        source = OutputSource(path, runs_in="columns" if run is None else "rows")
        outputs = read_outputs(source, pd.Index(labels), settings, notes)
        assert isinstance(outputs, pd.DataFrame)
        for label, row in outputs.iterrows():
            yield _number(label, str(path)), _named_by(path, list(series)), row
        return
    if run is None:
        parts = {_number_in(path): table}
    else:
        numbers = np.array([_number(cell, table.where(run)) for cell in table.cells[:, run]])
        parts = {int(n): table.only(np.flatnonzero(numbers == n)) for n in pd.unique(numbers)}
    if not columns:
        others = [i for i in table.value_columns(table.time_columns()) if i != run]
        if len(others) != 1:
            raise InputError(
                f"{path} has the columns {table.names[:8]}. Name one after each of {list(series)}."
            )
        columns = {
            _named_by(path, list(series)): table.names[others[0]] if table.has_header else ""
        }
    for number, part in parts.items():
        for name, column in columns.items():
            yield number, name, series_in(part, column or None, OutputSource(path))
