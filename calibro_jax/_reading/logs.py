"""Measurements from a logger's table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._data.clock import as_time
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table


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


def _open(
    path: Path,
    source: SeriesSource,
    wanted: Sequence[str],
    lengths: Collection[int],
    notes: list[str],
) -> tuple[Table, pd.Index | None]:
    table = Table(path, source.settings, notes, wanted)
    table.check_alignment()
    named = source.time if path == source.path else ()
    columns = [table.find(name) for name in named] or table.time_columns()
    if not columns:
        table.keep_empty_rows(lengths)
        return table, None
    return table, as_time(table.time(columns), f"The time in {path}")


def _mean(table: Table, columns: Sequence[int], angle: bool = False) -> np.ndarray:
    values = np.array([table.readings(column) for column in columns])
    if np.isinf(values).any():
        raise InputError(
            f"{table.path}, line {table.lines[np.isinf(values).any(0).argmax()]}: a value is infinite. "
            "Leave the cell empty if it is a gap."
        )
    if angle and len(values) > 1:
        return np.degrees(np.angle(np.exp(1j * np.radians(values)).mean(0))) % 360
    return values.mean(0)


def read_measurements(
    source: SeriesSource, lengths: Collection[int], notes: list[str]
) -> Measurements:
    """``lengths`` are those of the simulated series, by which an empty row is told from a gap."""
    table, time = _open(source.path, source, source.target, lengths, notes)
    target = [table.find(name) for name in source.target] or table.value_columns()
    if not source.target and len(target) != 1:
        raise InputError(
            f"{source.path} should hold one series, but has the columns "
            f"{[table.names[i] for i in target][:8]}. Keep one, or use a study file and set `target`."
        )
    other, other_time = table, time
    if source.boundary_path is not None:
        wanted = [name for names in (source.boundary or {}).values() for name in names]
        other, other_time = _open(source.boundary_path, source, wanted, [len(table)], notes)
    if source.boundary is None:
        conditions = {other.names[i]: [other.find(other.names[i])] for i in other.value_columns()}
    else:
        conditions = {
            key: [other.find(name) for name in names] for key, names in source.boundary.items()
        }
    spelling = {simplified(key): key for key in conditions}
    angles = [spelling.get(simplified(angle), angle) for angle in source.angles]
    noise = source.noise_sd
    try:
        measured = Measurements(
            pd.Series(_mean(table, target), time),
            {
                key: pd.Series(_mean(other, c, key in angles), other_time)
                for key, c in conditions.items()
            },
            table.readings(table.find(noise)) if isinstance(noise, str) else noise,
            source.noise_confidence,
            angles,
            name=source.name,
            unit=source.unit or table.unit(target[0]),
            transform=source.transform,
        )
        return measured if source.resample is None else measured.resample(source.resample)
    except InputError as error:
        if str(error).startswith((str(source.path), str(source.boundary_path))):
            raise
        raise InputError(f"{source.path}: {error}") from None
