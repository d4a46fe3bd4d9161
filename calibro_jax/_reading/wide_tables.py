"""A large table of numbers, such as the outputs of a thousand runs.

Its dialect and its header are found from its first lines, as for any table. Only the first cells of each row are
then kept as text, and NumPy parses the rest. Anything irregular sends the file to `Table`, which reads it or says
why not.
"""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._reading import numbers
from calibro_jax._reading.decoding import check_size, decode
from calibro_jax._reading.grids import split_lines, text_grid
from calibro_jax._reading.programs import as_plain_table
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import find_time_columns

_LARGE = 1 << 20  # bytes: a smaller file takes under half a second anyway
_TEXT_COLUMNS = 8  # hold any labels, and the parts of a date
_FIRST_ROWS = 8  # of the longest lines, which show the dialect
_MOST_FIRST_LINES = 80


class _Irregular(Exception):
    """The file needs `Table`."""


def _first_lines(file: BinaryIO) -> list[bytes]:
    """Any titles, the header, and a few rows of data."""
    lines: list[bytes] = []
    for line in islice(file, _MOST_FIRST_LINES):
        lines.append(line)
        longest = max(map(len, lines))
        if sum(10 * len(each) > longest > 10 * _TEXT_COLUMNS for each in lines) >= _FIRST_ROWS:
            return lines
    raise _Irregular


class WideTable(Table):
    """``cells`` has only the first columns."""

    def __init__(
        self, path: Path, settings: TableSettings, notes: list[str], times: Sequence[str]
    ) -> None:
        """``times`` are the names of any columns that may hold the time."""
        with open(path, "rb") as file:
            first = _first_lines(file)
            if b"\x00" in first[0] or first[0].startswith(b"PK"):
                raise _Irregular
            text = decode(b"".join(first), path, settings.encoding, notes)
            super().__init__(path, settings, notes, grid=text_grid(text, path, settings, None))
            named = [column for name in times for column in self.columns_named(name)]
            if (
                self.grid.program
                or max([*super().time_columns(), *named], default=0) >= _TEXT_COLUMNS
            ):
                raise _Irregular
            if self.width <= 2 * _TEXT_COLUMNS or text.count("\n") != len(first):
                raise _Irregular
            self._mark, seen, start = (
                self._decimal(self.width - 1),
                self.cells,
                self._layout.lines[0],
            )
            file.seek(0)
            self._values = np.full((sum(1 for _ in file) - start + 1, self.width), np.nan)
            file.seek(0)
            rows = list(self._rows(islice(file, start - 1, None), set(first[: start - 1])))
        self._layout = replace(self._layout, rows=rows, lines=list(range(start, start + len(rows))))
        self.keep_empty_rows(())
        narrow = replace(self.grid, rows=[row or [] for row in rows], lines=self._layout.lines)
        if (
            not np.array_equal(self.cells[: len(seen)], seen[:, :_TEXT_COLUMNS])
            or len(as_plain_table(narrow, path, settings, []).rows) != len(rows)
            or self.time_columns()
            and len(set(map(tuple, self.cells))) < len(self)
        ):
            raise _Irregular

    def _rows(self, lines: Iterator[bytes], header: set[bytes]) -> Iterator[list[str] | None]:
        """The first cells of each, or None for an empty one. The others go to ``_values``."""
        delimiter = str(self._delimiter)
        splitter = None if delimiter == " " else delimiter
        for line, values in zip(lines, self._values):
            if not (text := line.decode("ascii").strip("\r\n")).strip(delimiter + " "):
                yield None
                continue
            *head, tail = text.split(splitter, _TEXT_COLUMNS)
            cells = split_lines([delimiter.join(head)], delimiter)[0][0]
            if (
                len(cells) != _TEXT_COLUMNS
                or line in header
                or cells[0].startswith(("#", "%", "!", "/"))
            ):
                raise _Irregular
            parsed = self._parsed(tail, splitter)
            if len(parsed) != self.width - _TEXT_COLUMNS or not any(cells):
                raise _Irregular
            values[_TEXT_COLUMNS:] = parsed
            yield cells

    def _parsed(self, tail: str, splitter: str | None) -> np.ndarray:
        if self._mark == ",":
            if "." in tail:
                raise _Irregular
            tail = tail.replace(",", ".")
        try:
            return np.loadtxt([tail], delimiter=splitter, comments=None, ndmin=1)
        except ValueError:
            cells = (cell.strip() for cell in tail.split(splitter))
            absent = numbers.MISSING | set(map(str.lower, self.settings.missing))
            plain = ["nan" if cell.lower() in absent else cell for cell in cells]
            return np.loadtxt(plain, delimiter="\x00", comments=None, ndmin=1)

    def time_columns(self, names: Sequence[str] = ()) -> list[int]:
        """As for any table."""
        own = self.names[:_TEXT_COLUMNS]
        return [self.find(name) for name in names] or find_time_columns(own, self.cells, ())

    def without_remarks(self, columns: Sequence[int]) -> list[int]:
        """Only the first columns can hold any."""
        first = super().without_remarks([i for i in columns if i < _TEXT_COLUMNS])
        return first + [i for i in columns if i >= _TEXT_COLUMNS]

    def is_empty(self, column: int) -> bool:
        """Whether it holds nothing."""
        if column < _TEXT_COLUMNS:
            return super().is_empty(column)
        return bool(np.isnan(self._values[:, column]).all())

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        """Where the rows and the columns follow one another, as they mostly do, nothing is copied."""
        rows = np.array(self.lines) - self._layout.lines[0]
        for column in (i for i in columns if i < _TEXT_COLUMNS):
            self._values[rows, column] = self.numbers(column)
        values = self._values[_as_slice(rows)][:, _as_slice(np.array(columns))]
        for mark in self.missing_numbers(self._mark):
            values[values == mark] = np.nan
        return values


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    return slice(places[0], places[-1] + 1) if np.all(np.diff(places) == 1) else places


def table_of_numbers(
    path: Path, settings: TableSettings, notes: list[str], times: Sequence[str]
) -> Table:
    """A `WideTable` if the file is large and regular, and else a `Table`. Either gives the same numbers."""
    own: list[str] = []
    try:
        if path.stat().st_size < _LARGE:
            raise _Irregular
        check_size(path, path.stat().st_size)
        table = WideTable(path, settings, own, times)
    except (_Irregular, InputError, OSError, ValueError, csv.Error):
        return Table(path, settings, notes)
    notes += own
    table.notes = notes
    return table
