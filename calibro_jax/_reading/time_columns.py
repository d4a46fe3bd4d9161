"""Which columns of a table evidently hold its time."""

import re
from collections.abc import Collection

import numpy as np

from calibro_jax._reading import numbers
from calibro_jax._reading.dates import CLOCK, is_date, month_number
from calibro_jax._reading.headers import split_unit
from calibro_jax._reading.layout import simplified

PARTS = ("year", "month", "day", "hour", "minute", "second")
_SURELY = re.compile(
    r"(unix|epoch|posix|elapsed|sim(ulation)?|date)?(time(stamp)?|date|zeit)(utc|[mun]?s|sec|min|h)?"
    r"|unix|epoch|(read(ing)?|bill(ing)?|start|end)date"
)
_PERHAPS = re.compile(r"hours?|seconds?|minutes?|days?|months?|ts|elapsed|period|t")
_HEAD = 200  # rows that show whether a column of dates changes
_MOSTLY = 0.8  # of a column's steps go one way, if it is time and not a quantity in hours or days


def plain_name(header: str) -> str:
    """Without its unit, case and spaces."""
    return simplified(split_unit(header)[0])


def _is_time(name: str, cells: np.ndarray) -> bool:
    if _SURELY.fullmatch(name):
        return True
    values = [numbers.parse(cell, "," if "," in cell else ".") for cell in cells[: 50 * _HEAD]]
    steps = np.diff(np.array(values, dtype=float))
    if name in ("t", "ts", "period"):  # These may well be a temperature or a length.
        return len(steps) > 2 and steps[0] != 0 and np.mean(np.isclose(steps, steps[0])) > _MOSTLY
    return not len(steps) or bool(max(np.mean(steps > 0), np.mean(steps < 0)) > _MOSTLY)


def date_columns(cells: np.ndarray) -> list[int]:
    """Those of the cells (rows, columns) that start with a date."""
    return [i for i, column in enumerate(cells.T) if is_date(next(filter(None, column[:20]), ""))]


def find_time_columns(names: list[str], cells: np.ndarray, taken: Collection[int]) -> list[int]:
    """Dates, with any clock beside them; else the parts of a date; else a clock, months or numbers.

    ``taken`` are the columns that are known to hold something else.
    """
    first = [next(filter(None, column[:20]), "") for column in cells.T]
    plain = [plain_name(name) if i not in taken else "" for i, name in enumerate(names)]
    clocks = [i for i, cell in enumerate(first) if CLOCK.fullmatch(cell)]
    if dated := date_columns(cells):
        # Exports repeat the start and the stop of their query in every row.
        varying = [i for i in dated if len(set(cells[:_HEAD, i])) > 1 or i + 1 in clocks] or dated
        best = next((i for i in varying if plain[i] in ("time", "timestamp")), varying[0])
        bare = ":" not in first[best].removesuffix(" 00:00:00")
        return [best, *[i for i in clocks if i == best + 1 or bare and abs(i - best) == 1][-1:]]
    numeric = {plain[i].removesuffix("s"): i for i, c in enumerate(first) if numbers.is_number(c)}
    parts = [part for part in PARTS if part in numeric]
    if len(parts) > 1 and "".join(parts) in "".join(PARTS):
        return [numeric[part] for part in parts]
    for pattern, reach in ((_SURELY, len(names)), (_PERHAPS, 2)):
        for i, name in enumerate(plain[:reach] if len(names) > 1 else ()):
            named = pattern.fullmatch(name) and numbers.is_number(first[i])
            if named and _is_time(name, cells[:, i]):
                return [i]
    months = [i for i in range(min(2, len(names))) if all(map(month_number, cells[:3, i]))]
    return (clocks or months)[: len(names) > 1]
