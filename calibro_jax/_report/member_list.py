"""A table of members that sorts in the page. Only one screenful is drawn, so it serves many thousands."""

import base64
import functools
import hashlib
from importlib import resources
from typing import Any

import pandas as pd
from markupsafe import Markup

_PAGE = 50  # rows at a time


@functools.cache
def sorting_script() -> dict[str, str]:
    """Its text, and the digest by which the page lets it alone run."""
    text = (resources.files("calibro_jax._report") / "templates" / "members.js").read_text("utf-8")
    return {
        "text": Markup(text),
        "digest": Markup(base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()),
    }


def _cell(value: Any) -> str | int | float | None:
    if isinstance(value, str | int):
        return value
    if pd.isna(value) or abs(value) == float("inf"):
        return None
    rounded = float(f"{value:.4g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def member_list(table: pd.DataFrame) -> dict[str, Any]:
    """As the templates take it. The index has the members' names, and the last column their remarks."""
    rows = [
        [str(name), *map(_cell, row)]
        for name, row in zip(table.index, table.astype(object).to_numpy().tolist())
    ]
    return {"columns": ["member", *map(str, table.columns)], "rows": rows, "page": _PAGE}
