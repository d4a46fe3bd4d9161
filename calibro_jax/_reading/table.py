"""A table as it was saved, from which columns of numbers and dates are taken."""

import copy
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading import numbers
from calibro_jax._reading.dates import is_date, month_number, parse_dates
from calibro_jax._reading.grids import Grid, read_grid
from calibro_jax._reading.headers import split_unit, without_last_bracket
from calibro_jax._reading.layout import find_layout, simplified
from calibro_jax._reading.programs import as_plain_table
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.time_columns import date_columns, find_time_columns, plain_name

_LABELS = re.compile(
    r"|#|\.\.\.1|unnamed:\d+|index|row(\.?names?|id)?|id|(run|sample|sim|case)(id|no\.?|name|number)?|step"
)
_SENTINEL_FACTOR = 3  # A value such as 9999 is a reading unless it dwarfs all the others.


class Table:
    """Reads a file once. What had to be guessed is appended to ``notes``.

    ``wanted`` are names that it should have, and ``texts`` those of any columns whose data are words.
    With over ``most`` rows, only the first are read. ``key`` is a column in which every row has a name.
    A ``grid`` is read in place of the file.
    """

    def __init__(
        self,
        path: Path,
        settings: TableSettings,
        notes: list[str],
        wanted: Sequence[str] = (),
        most: int | None = None,
        texts: Collection[str] = (),
        key: str | None = None,
        grid: Grid | None = None,
    ) -> None:
        self.path, self.settings, self.notes = path, settings, notes
        self.grid = grid = as_plain_table(
            grid or read_grid(path, settings, notes, most), path, settings, notes
        )
        self._wanted = wanted
        self.dated: Collection[
            int
        ] = ()  # the columns that are known to hold dates, even as numbers
        self._delimiter = grid.delimiter
        self._layout = find_layout(grid, path, list(wanted), notes, texts, key)
        self.has_header = self._layout.names is not None
        self.keep_empty_rows(())
        if not len(self):
            raise InputError(f"{path} has names but no data.")
        self.width = self.cells.shape[1]
        self.names = self._layout.names or [f"V{i + 1}" for i in range(self.width)]

    def __len__(self) -> int:
        return len(self.cells)

    def only(self, rows: np.ndarray) -> "Table":
        """The same table with these rows."""
        fewer = copy.copy(self)
        fewer.cells, fewer.lines = self.cells[rows], [self.lines[row] for row in rows]
        return fewer

    def keep_empty_rows(self, lengths: Collection[int]) -> None:
        """Empty rows are decoration, unless only as gaps do they give one of the expected lengths."""
        rows = self._layout.rows
        filled = [i for i, row in enumerate(rows) if row is not None]
        kept: Sequence[int] = filled
        if filled and len(filled) not in lengths:
            kept = next((range(n) for n in lengths if filled[-1] < n <= len(rows)), filled)
        blank = [""] * len(rows[filled[0]] or ()) if filled else []
        self.cells = np.array([rows[i] or blank for i in kept], dtype=object)
        self.lines = [self._layout.lines[i] for i in kept]

    def check_alignment(self) -> None:
        """Refuse a short row where spaces separate the cells, since any of them may be the absent one."""
        if self._delimiter == " " and self._layout.short_line is not None:
            raise InputError(
                f"{self.path}, line {self._layout.short_line}: a cell is absent, and with spaces between "
                "cells there is no telling which. Write NaN for it."
            )

    def columns_named(self, name: str) -> list[int]:
        """Those that come closest to this name, give or take case, spaces and a unit."""
        name = {simplified(k): v for k, v in self.grid.aliases.items()}.get(simplified(name), name)
        shortened = [simplified(without_last_bracket(own)) for own in self.names]
        for own, sought in (
            (self.names, name),
            (map(simplified, self.names), simplified(name)),
            (shortened, simplified(name)),
            (shortened, simplified(without_last_bracket(name))),
            (map(plain_name, self.names), plain_name(name)),
        ):
            if found := [i for i, each in enumerate(own) if each == sought]:
                return found
        return []

    def find(self, name: str) -> int:
        """The one column with this name."""
        if len(found := self.columns_named(name)) > 1:
            raise InputError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} could both be {name!r}. Rename one."
            )
        if found:
            return found[0]
        if not self.has_header:
            raise InputError(
                f"{self.path} has no header, so no column {name!r}. Add one, or call the columns V1, V2 and so on."
            )
        garbled = (
            "" if "".join(self.names).isascii() else " If the names look wrong, set `encoding`."
        )
        raise InputError(
            f"{self.path} has no column {name!r}. {did_you_mean(name, self.names)}{garbled}"
        )

    def unit(self, column: int) -> str | None:
        """From the units row or from the name. A line above the header states that of the first one wanted."""
        stated = self._layout.units[column] if self._layout.units else ""
        stated = stated[1:-1] if re.fullmatch(r"[\[(].*[\])]", stated) else stated
        own = stated.strip("-") and stated or split_unit(self.names[column])[1]
        return own or (self._layout.unit if column in self._wanted_columns[:1] else None)

    @property
    def _wanted_columns(self) -> list[int]:
        return [column for name in self._wanted for column in self.columns_named(name)]

    def where(self, column: int) -> str:
        """The place, for a message."""
        return f"{self.path}, column {self.names[column]!r}"

    @cached_property
    def _marks(self) -> set[str]:
        return numbers.decimal_marks(self.cells.ravel()[:: 1 + 2 * (self.cells.size // 8000)])

    def _decimal(self, column: int) -> str:
        if self.settings.decimal:
            return self.settings.decimal
        commas = [cell for cell in self.cells[:, column] if "," in cell and numbers.is_number(cell)]
        if not commas and "," not in self._marks:
            return "."
        marks = numbers.decimal_marks(self.cells[:, column]) or self._marks
        if len(marks) == 1 or not commas and not any("." in cell for cell in self.cells[:, column]):
            return min(marks)
        example = (commas or list(self.cells[:, column]))[0]
        raise InputError(
            f"{self.where(column)}: in numbers such as {example!r} the decimal mark could be a point or "
            'a comma. Set `decimal` to "." or ",", and spell all numbers one way.'
        )

    def numbers(self, column: int) -> np.ndarray:
        """A column's values, with NaN where one is missing. A mark of 0 also masks 0.00."""
        values, decimal = self.plain_numbers(column, self.settings.missing), self._decimal(column)
        return np.where(np.isin(values, self.missing_numbers(decimal)), np.nan, values)

    def missing_numbers(self, decimal: str) -> list[float]:
        """Those of the user's marks for a missing value that are numbers."""
        marks = (numbers.parse(m, decimal if "," in m else ".") for m in self.settings.missing)
        return [mark for mark in marks if mark is not None]

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        """`numbers` of several columns, side by side."""
        return np.column_stack([self.numbers(column) for column in columns])

    def is_empty(self, column: int) -> bool:
        """Whether it holds nothing."""
        return not any(self.cells[:, column])

    def plain_numbers(self, column: int, missing: Collection[str] = ()) -> np.ndarray:
        """A column's values, with no number taken for a mark."""
        cells, decimal = self.cells[:, column], self._decimal(column)
        if missing:
            cells = np.where(np.isin(cells, list(missing)), "", cells)
        try:
            if decimal != "." or "_" in "".join(cells):
                raise ValueError
            values = cells.astype(float)
        except ValueError:
            parsed = [numbers.parse(cell, decimal) for cell in cells]
            if None in parsed:
                row = parsed.index(None)
                raise InputError(
                    f"{self.where(column)}, line {self.lines[row]}: {cells[row]!r} is not a number. "
                    "Correct it, or list it in `missing` if it marks a missing value."
                ) from None
            values = np.array(parsed, dtype=float)
        return values

    def readings(self, column: int) -> np.ndarray:
        """`numbers`, with a logger's marks for no reading, such as -9999, as gaps."""
        values = self.numbers(column)
        overflowed = np.isfinite(values) & (np.abs(values) > numbers.OVERFLOW)
        marked = np.isin(values, numbers.SENTINELS) | overflowed
        others = np.abs(values[~marked & np.isfinite(values)])
        marked &= np.abs(values) > _SENTINEL_FACTOR * others.max(initial=0)
        if marked.any():
            self.notes.append(
                f"{self.where(column)}: {marked.sum()} values of {values[marked][0]:g} were read as gaps."
            )
        return np.where(marked, np.nan, values)

    def date_cells(self, columns: Sequence[int]) -> list[str]:
        """Each row's date and any clock, as one text."""
        cells = [" ".join(row).strip() for row in self.cells[:, list(columns)]]
        if len(columns) == 2:  # A spreadsheet gives its dates a midnight of their own.
            return [cell.replace(" 00:00:00 ", " ") for cell in cells]
        return cells

    def dates(self, cells: list[str], columns: Sequence[int]) -> pd.DatetimeIndex:
        """Those that the rows spell in these columns."""
        return parse_dates(cells, self.lines, self.where(columns[0]), self.settings)

    def time_columns(self, names: Sequence[str] = ()) -> list[int]:
        """The columns with these names, or else those that evidently hold the time."""
        return [self.find(name) for name in names] or find_time_columns(
            self.names, self.cells, self._wanted_columns
        )

    def label_columns(self) -> list[int]:
        """The leading columns that name or number the rows, as R and pandas write them."""
        found: list[int] = []
        for column in range(min(2, self.width - 1)):
            cells = [cell for cell in self.cells[:, column] if cell.lower() not in numbers.MISSING]
            counts = len(cells) > 3 and any(
                cells == [str(i + k) for i in range(len(cells))] for k in (0, 1)
            )
            text = bool(cells) and not any(
                numbers.is_number(cell) or is_date(cell) or month_number(cell) for cell in cells
            )
            named = self.has_header and _LABELS.fullmatch(simplified(self.names[column]))
            if not (
                counts
                or text
                or named
                and len(set(cells)) == len(cells) > 0
                and all(c.isdigit() for c in cells)
            ):
                break
            found.append(column)
        return found

    def without_remarks(self, columns: Sequence[int]) -> list[int]:
        """The columns less those that hold words and no digit, which are noted."""
        kept = []
        for column in columns:
            cells = [c for c in self.cells[:, column] if c.lower() not in numbers.MISSING]
            words = set(cells) - set(self.settings.missing)
            if words and not any(re.search(r"\d", cell) for cell in words):
                self.notes.append(f"{self.where(column)} holds only text, and was passed over.")
            else:
                kept.append(column)
        return kept

    def value_columns(self, times: Sequence[int]) -> list[int]:
        """The columns that are neither labels nor time, nor both unnamed and empty."""
        others = {*self.label_columns(), *times, *date_columns(self.cells)}
        return [
            i
            for i in range(self.width)
            if i not in others and (self.names[i] or not self.is_empty(i))
        ]
