"""Which rows of a grid are titles, names, units and data."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from calibro_jax._errors import InputError
from calibro_jax._reading.dates import is_date, month_number
from calibro_jax._reading.grids import Grid, is_value
from calibro_jax._reading.numbers import MISSING

UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*[°%²³µ].*|\S{1,5}/\S{1,7}|[yd]{2,4}[-/.].*|hh:.*|deg.*|units?|-|"
    r"[kmc]?(m[23]?|w|wh|j|g|s|l|v|a|pa|bar)|[ckfh1]|hrs?|sec|lux|min|ppm|ach|rad|utc|ts|rn|avg|smp|tot|max|std|"
    r"[kmg]wh|gj|therms?|dth|[chm]cf|(k|mm)?btu"
)
_WORD = re.compile(r"(?![\[(]).*\w")  # and not a dash or a bracket, which would stand for its unit
_UNIT_LINE = re.compile(r"(?i)(?:units?(?: of measure(?:ment)?)?|uom)(?: ?[:=] ?| )(\S.{0,30})")
_MOST_HEAD_ROWS = 60  # of titles and notes above the data; loggers write up to a few dozen
_LEAST_NAMED = 0.6  # of the columns, for a row to be a header rather than a title
_LEAST_UNITS = 0.5  # of its cells, for a row to be one of units rather than of names


@dataclass
class Layout:
    """A rectangular body. An empty row stays in it as None, since it may stand for a gap."""

    names: list[str] | None
    units: list[str] | None
    rows: list[list[str] | None]
    lines: list[int]
    short_line: int | None  # the first row that had too few cells
    unit: str | None = None  # that a line above the header states


def simplified(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_data(row: list[str], width: int) -> bool:
    cells = [cell for cell in row[:200] if cell.lower() not in MISSING]
    values = sum(map(is_value, cells))
    if not cells:  # All missing: a gap or a failed run, unless it is a row of dashes for units.
        return any(cell.strip("-\u2013\u2014") for cell in row)
    # "Interval,15" above a wider table is a note, where "run 3,,," is a run that failed.
    return values > 0 and (
        values == len(cells)
        or is_value(cells[0])
        or month_number(cells[0]) > 0
        or _filled(row) > max(2, width / 2)
        and any(map(is_date, cells))
        or 2 * _filled(row) > width
        and 2 * values >= len(cells)
    )


def _counts(row: list[str]) -> bool:
    """Whether a row merely numbers the columns, as pandas does for an unnamed table."""
    cells = row[1:] if row and not is_value(row[0]) else row
    numbers = [[str(i + first) for i in range(len(cells))] for first in (0, 1)]
    return cells == numbers[0] and len(cells) > 0 or cells == numbers[1] and len(cells) > 2


def _find_start(rows: list[list[str]], width: int, wanted: set[str]) -> int:
    """The first row of data: after a row of wanted names, or after the last full row of text."""
    head = rows[:_MOST_HEAD_ROWS]
    named = [i for i, row in enumerate(head) if wanted and wanted <= set(map(simplified, row))]
    texts = [
        i
        for i, row in enumerate(head)
        if _filled(row) >= max(1, width - 1) and not any(map(is_value, row))
    ]
    start = next((i for i, row in enumerate(rows) if _is_data(row, width)), len(rows))
    # Notes above the header can look like data, but real data would not stop for a header.
    header = next((i for i in named or texts if not _is_data(head[i], width)), -1)
    if start < header and (
        named
        or sum(_is_data(r, width) and len(r) >= width for r in head[:header]) < 2
        and width > 1
    ):
        start = next((i for i in range(header, len(rows)) if _is_data(rows[i], width)), len(rows))
    return start


def _words_as_values(rows: list[list[str]], texts: set[str]) -> list[list[str]]:
    """With a number for each word under the names ``texts``, so that such rows count as data."""
    for at, row in enumerate(rows[:_MOST_HEAD_ROWS] if texts else []):
        if own := {i for i, cell in enumerate(row) if simplified(cell) in texts}:
            return rows[: at + 1] + [
                ["0" if i in own and _WORD.match(cell) else cell for i, cell in enumerate(each)]
                for each in rows[at + 1 :]
            ]
    return rows


def _are_units(row: list[str]) -> bool:
    return sum(bool(UNIT.fullmatch(cell)) for cell in row if cell) >= _LEAST_UNITS * _filled(row)


def _first_named_row(rows: list[list[str]], key: str) -> int | None:
    """The first row with a name under the header ``key``. It is data, however few numbers it has."""
    for at, row in enumerate(rows[:_MOST_HEAD_ROWS]):
        cells = list(map(simplified, row))
        if key in cells and _filled(row) >= min(2, max(map(_filled, rows[at : at + 3]))):
            column = cells.index(key)
            for index, each in enumerate(rows[at + 1 : at + _MOST_HEAD_ROWS], at + 1):
                units = _filled(each) > 1 and _are_units(each) and not any(map(is_value, each))
                name = "".join(each[column : column + 1])
                if re.match(r"(?![\[(].*[\])]$).*\w", name) and not units and each != row:
                    return index
    return None


def _header(
    above: list[list[str]], width: int, wanted: set[str]
) -> tuple[list[str] | None, list[str] | None]:
    """The names and the units among the rows above the data."""
    candidates = [
        i
        for i, row in enumerate(above)
        if _filled(row) >= max(1, min(width - 1, _LEAST_NAMED * width))
    ]
    if not candidates:
        return None, None

    def rank(index: int) -> tuple[int, bool, int, int]:
        cells = [cell for cell in above[index] if cell]
        matches = len(wanted & set(map(simplified, cells)))
        return (
            matches,
            not _are_units(above[index]),
            min(len(set(cells)), width),
            -index if width > 1 else index,
        )

    best = max(candidates, key=rank)
    over = [row for row in above[:best][-1:] if any(row) and _are_units(row) and len(row) >= width]
    return above[best], next((row for row in above[best + 1 :] + over if any(row)), None)


def _holds(row: list[str], wanted: set[str]) -> bool:
    """A wanted name may leave out a unit or a serial number."""
    return bool(wanted) and all(any(simplified(c).startswith(key) for c in row) for key in wanted)


def _is_header(comment: list[str], other: list[str] | None, wanted: set[str]) -> bool:
    """Whether a line that begins with "#" holds the names, rather than a title or a row of units."""
    if other is None or wanted and wanted <= set(map(simplified, comment)):
        return True
    no_names = _are_units(other) or _filled(other) == 1
    return no_names and _holds(comment, wanted) and not _holds(other, wanted)


def find_layout(
    grid: Grid,
    path: Path,
    wanted: list[str],
    notes: list[str],
    texts: Collection[str] = (),
    key: str | None = None,
) -> Layout:
    """``wanted`` are names that the header is known to hold, and ``texts`` those of columns of words.

    ``key`` is that of a column in which every row has a name.
    """
    rows, lines, keys = grid.rows, grid.lines, set(map(simplified, wanted))
    filled = [row for row in rows if any(row)]
    if not filled:
        raise InputError(f"{path} holds no data.")
    # Spreadsheets pad every row with the same empty cells, on either side.
    left = min(next(i for i, cell in enumerate(row) if cell) for row in filled)
    right = max(max(i for i, cell in enumerate(row) if cell) for row in filled) + 1
    comment = grid.comment or []
    if len(comment) == len(filled[-1]) and _holds(comment, keys):  # It may name empty columns.
        right = max(right, *(i + 1 for i, cell in enumerate(comment) if cell))
    if left or any(len(row) > right for row in filled):
        rows = [row[left:right] for row in rows]
    usual = Counter(len(row) for row in rows[len(rows) // 3 :] if any(row)) or Counter(
        [right - left]
    )
    width = usual.most_common(1)[0][0]
    start = _find_start(_words_as_values(rows, set(map(simplified, texts))), width, keys)
    if key is not None and (named := _first_named_row(rows, simplified(key))) is not None:
        nameless = 0 < start < named and any(
            simplified(key) in map(simplified, r) for r in rows[:start]
        )
        start = start if nameless else named
    if start == len(rows):
        raise InputError(f"{path} holds no row of numbers. If it should, set `delimiter`.")
    first, second = rows[start], next((row for row in rows[start + 1 :] if any(row)), [])
    numbered = _counts(first) and (
        len(first) > 2 or not first[0] or "." in "".join(second) and not any(map(any, rows[:start]))
    )
    stamps = (
        len(first) > 2 and all(map(is_date, first[1:20])) and not any(map(is_date, second[1:20]))
    )
    names: list[str] | None
    if numbered or stamps:
        names, units, start = first, None, start + 1
    else:
        names, units = _header(rows[:start], width, keys)
    comment = comment[:width] if len(comment) >= width and not any(comment[width:]) else []
    if comment and not is_value(comment[0]) and _is_header(comment, names, keys):
        names, units = comment, names

    body = list(zip(rows[start:], lines[start:]))
    for index in reversed([i for i, (row, _) in enumerate(body) if any(row) and width > 2]):
        row, line = body[index]
        if _filled(row) > 1 or " " not in row[0] or is_value(row[0]):
            break
        notes.append(f"{path}, line {line}: a closing remark was passed over.")
        del body[index:]
    repeats = [line for row, line in body if row in (names, units)]
    if repeats:
        notes.append(f"{path}, line {repeats[0]}: a repeated header was passed over.")
    repeated = set(repeats)
    body = [(row, line) for row, line in body if line not in repeated]
    longest = max((len(row) for row, _ in body), default=0)
    if names is not None:
        if len(names) == width - 1:  # R leaves out the name of its row names.
            names, units = ["", *names], units and [""] * (len(units) < width) + units
        if len(names) > longest and grid.delimiter == " ":
            raise InputError(
                f"{path} has {len(names)} names over {longest} columns. Put names that hold spaces in quotes."
            )
        for row, line in body:
            if any(row[len(names) :]):
                raise InputError(
                    f"{path}, line {line}: there are {len(row)} cells under {len(names)} names. Look "
                    "for a stray delimiter, or for decimal commas in a file that commas separate."
                )
    width = len(names) if names is not None else longest
    short = next((line for row, line in body if any(row) and len(row) < width), None)
    square = [(row + [""] * width)[:width] if any(row) else None for row, _ in body]
    # A name that was escaped for a spreadsheet gets its own spelling back.
    names = names and [re.sub(r"^'(?=[=+@-])", "", " ".join(name.split())) for name in names]
    if names and re.match(r"#+[^\W\d]", names[0]):
        names[0] = names[0].lstrip("#")
    notes_above = (" ".join(filter(None, row)) for row in rows[:start] if _filled(row) <= 2)
    unit = next((found[1] for text in notes_above if (found := _UNIT_LINE.fullmatch(text))), None)
    units = units and (units + [""] * width)[:width]
    return Layout(names, units, square, [line for _, line in body], short, unit)
