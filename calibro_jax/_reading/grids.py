"""A file as rows of text cells: the delimiter is found here, and nothing is interpreted."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.dates import CLOCK, is_date
from calibro_jax._reading.decoding import check_size, decode, read_bytes
from calibro_jax._reading.numbers import MISSING, is_number
from calibro_jax._reading.settings import TableSettings

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*\"?(#|//|%|!|```)")
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_SPARE_ROWS = 100  # for titles, units and sums, beyond the most rows of data
_HEAD_ROWS = 300  # that are read of a file with too many


@dataclass
class Grid:
    """Rows with their line numbers. ``comment`` is the last comment line before any data."""

    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None  # None for a spreadsheet, whose numbers have no spelling
    comment: list[str] | None = None
    unread: int = 0  # rows with a digit that were left unread, at the least
    program: str | None = None  # that wrote it, where that decides how it is read
    stamp: str | None = None  # whether its times start or end their steps
    utc_offset: float | str | None = None  # as `in_zone` takes it
    aliases: dict[str, str] = field(default_factory=dict)  # further names for its columns


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day."""
    return is_number(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell))


def _split_on_spaces(line: str) -> list[str]:
    cells: list[str] = []
    for quoted, bare in _TOKEN.findall(line):
        after_date = cells and is_date(cells[-1])
        if after_date and (
            CLOCK.fullmatch(bare) and ":" not in cells[-1] or bare.upper() in ("AM", "PM")
        ):
            cells[-1] += " " + bare
        else:
            cells.append(bare or quoted.replace('""', '"').strip())
    return cells


def split_lines(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Each row's cells, and its line number."""
    if delimiter == " ":
        return [_split_on_spaces(line) for line in lines], list(range(1, len(lines) + 1))
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    numbered = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in numbered], [number for _, number in numbered]


def _find_delimiter(lines: list[str], path: Path, settings: TableSettings) -> str:
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[len(filled) // 2 :: max(1, len(filled) // 40)]]

    def score(delimiter: str) -> float:
        rows = [split_lines([line], delimiter)[0][0] for line in sample]
        if Counter(map(len, rows)).most_common(1)[0][0] < 2:
            return 0.0
        cells = [cell for row in rows for cell in row]
        return sum(is_value(cell) or cell.lower() in MISSING for cell in cells) / len(cells)

    scores = {each: score(each) for each in _DELIMITERS if each != settings.decimal}
    # A tab or a semicolon is never part of a number, so where it works at all it is the one.
    best = next(
        (each for each in _DELIMITERS[:3] if scores[each] > 0), max(scores, key=scores.__getitem__)
    )
    if scores[best] == 0:  # One column, or else nothing but words.
        words = not any(map(is_value, map(str.strip, sample)))
        every = (each for each in "\t;," if words and all(each in line for line in sample))
        return next(every, "\t")
    single = [line.strip() for line in filled if is_number(line.strip())]
    if (
        best == ","
        and settings.decimal is None
        and all(is_number(s) or "," not in s for s in sample)
    ):
        titles = [
            line for line in filled if line.strip() not in single and line.lower() not in MISSING
        ]
        if not titles:
            raise InputError(
                f"{path}: {sample[0]!r} could be two columns, or one number with a decimal comma. Set "
                '`decimal` to "," or ".".'
            )
        if len(split_lines(titles[-1:], ",")[0][0]) == 1:
            return "\t"
    return best


def _is_comment(line: str, delimiter: str) -> bool:
    return (
        bool(_COMMENT.match(line)) and line.split(delimiter)[0].strip('" ').lower() not in MISSING
    )


def text_grid(text: str, path: Path, settings: TableSettings, most: int | None) -> Grid:
    """As `read_grid`, of a file's text."""
    if most is not None and text.count("\n") > most + _SPARE_ROWS:
        *head, rest = text.split("\n", _HEAD_ROWS)
        unread = sum(1 for _ in islice(re.finditer(r"(?m)^(?![#%!]|//).*?\d", rest), most))
        if unread + _HEAD_ROWS > most + _SPARE_ROWS:
            return replace(text_grid("\n".join(head), path, settings, None), unread=unread)
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    plain = [line for line in lines[bool(declared) :] if line.strip() and not _COMMENT.match(line)]
    if not plain:
        raise InputError(f"{path} holds no data.")
    try:
        delimiter = (
            declared[1]
            if declared
            else settings.delimiter or _find_delimiter(plain, path, settings)
        )
        skipped = {
            i for i, line in enumerate(lines) if _is_comment(line, delimiter) or declared and i == 0
        }
        rows, numbers = split_lines(
            ["" if i in skipped else line for i, line in enumerate(lines)], delimiter
        )
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be split into cells ({error}). Look for an unclosed quote."
        ) from None
    kept = [(row, number) for row, number in zip(rows, numbers) if number - 1 not in skipped]
    start = next((number for row, number in kept if any(map(is_value, row[:50]))), 0)
    before = [lines[i] for i in sorted(skipped) if i < start and not (declared and i == 0)]
    # NumPy writes its header as a comment. A lone "#" is a column's own name.
    comment = (
        split_lines([re.sub(r"^\s*(#|//|%|!)+ +", "", before[-1])], delimiter)[0][0]
        if before
        else None
    )
    return Grid([row for row, _ in kept], [number for _, number in kept], delimiter, comment)


def _cell_text(value: object) -> str:
    if isinstance(
        value, datetime.datetime
    ):  # A spreadsheet's times are rounded fractions of a day.
        return (value + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return "" if value is None else str(value).strip()


def _workbook_grid(content: bytes, path: Path, sheet: str | None, most: int | None) -> Grid:
    import pandas as pd

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
        cut = None if most is None else most + _SPARE_ROWS
        sheets = pd.read_excel(
            io.BytesIO(content),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="openpyxl",
            nrows=cut,
        )
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or openpyxl layer.
        raise InputError(
            f"{path} is not a readable xlsx file ({error}). Save it again, or as CSV."
        ) from error
    grids = {
        name: [
            ["" if v != v else _cell_text(v) for v in row] for row in frame.itertuples(index=False)
        ]
        for name, frame in sheets.items()
    }
    if sheet is None:
        filled = [
            n for n, rows in grids.items() if sum(any(map(is_number, r)) for r in rows[:200]) > 2
        ]
        if len(filled) > 1:
            raise InputError(f"{path} has data on the sheets {filled}. Set `sheet` to one of them.")
        sheet = (filled or list(grids))[0]
    elif sheet not in grids:
        raise InputError(f"{path} has no sheet {sheet!r}. {did_you_mean(sheet, grids)}")
    kept = [
        (row, n) for n, row in enumerate(grids[sheet], 1) if not (row and _is_comment(row[0], "\t"))
    ]
    unread = int(len(grids[sheet]) == cut)
    return Grid([row for row, _ in kept], [number for _, number in kept], None, unread=unread)


def read_grid(
    path: Path, settings: TableSettings, notes: list[str], most: int | None = None
) -> Grid:
    """The cells of a text file or a workbook. Of one with over ``most`` rows, only the first."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_grid(content, path, settings.sheet, most)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is an old Excel file or is compressed. Save it as xlsx or plain CSV."
        )
    return text_grid(decode(content, path, settings.encoding, notes), path, settings, most)
