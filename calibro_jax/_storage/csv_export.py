"""CSV files in which a user's text stays text when a spreadsheet opens them."""

import os
from typing import Any

import pandas as pd

from calibro_jax._atomic import write_atomically


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if risky else value


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table atomically. Text that would be taken for a formula gets a leading apostrophe.

    Args:
        table: Its index is written if it has a name or holds dates.
        path: The file, whose folder is made if need be.

    Raises:
        OSError: The file cannot be written. Any old one is left as it was.

    Example:
        >>> cj.write_csv(fit.summary(), "parameters.csv")
    """
    if table.index.name is not None or isinstance(table.index, pd.DatetimeIndex):
        table = table.rename_axis(table.index.name or "time").reset_index(allow_duplicates=True)
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    text = safe.to_csv(index=False, lineterminator="\n")
    # Excel needs the mark to recognise UTF-8.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
