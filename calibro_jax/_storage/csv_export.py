"""CSV files in which a user's text stays text when a spreadsheet opens them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._storage.fleet_tables import fleet_tables


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if risky else value


def write_or_remove(folder: Path, tables: Mapping[str, pd.DataFrame | None]) -> None:
    """A file per kind of result. One that has no rows now is removed, so that none is out of date."""
    for title, table in tables.items():
        if table is not None and len(table):
            write_csv(table, folder / f"{title}.csv")
        else:
            (folder / f"{title}.csv").unlink(missing_ok=True)


def write_tables_of(fleets: Mapping[str, FleetModel], folder: Path) -> None:
    """Those of some fleets."""
    write_or_remove(folder, fleet_tables(fleets))


def _write_fleets(given: Any, folder: Path) -> None:
    named = given if isinstance(given, Mapping) else {"model": given}
    models: dict[str, Any] = {
        str(name): getattr(each, "_model", None) for name, each in named.items()
    }
    if not models or not all(isinstance(each, FleetModel) for each in models.values()):
        raise InputError(
            f"write_csv takes a DataFrame, a Fleet or a dict of fleets, not this {type(given).__name__}."
        )
    if folder.suffix.lower() == ".csv" or folder.is_file():
        raise InputError(
            f"A fleet has several tables, so give a folder in place of {folder}. For one, pass fleet.members."
        )
    write_tables_of(models, folder)


def write_csv(table: Any, path: str | os.PathLike[str]) -> None:
    """Write a table atomically. Text that would be taken for a formula gets a leading apostrophe.

    Args:
        table: A DataFrame, whose index is written if it has a name or holds dates. Or a `Fleet`, or a dict of
            them, which gives ``members.csv``, ``summary.csv``, ``population.csv``, ``attribution.csv`` and
            ``effects.csv``.
        path: The file, or for fleets the folder. A folder is made if need be.

    Raises:
        InputError: It is neither a table nor fleets, or fleets are given a file.
        OSError: The file cannot be written. Any old one is left as it was.

    Example:
        >>> cj.write_csv(fit.summary(), "parameters.csv")
    """
    if not isinstance(table, pd.DataFrame):
        _write_fleets(table, Path(path))
        return
    if table.index.nlevels > 1 and any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    elif table.index.name is not None or isinstance(table.index, pd.DatetimeIndex):
        table = table.rename_axis(table.index.name or "time").reset_index(allow_duplicates=True)
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    text = safe.to_csv(index=False, lineterminator="\n")
    # Excel needs the mark to recognise UTF-8.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
