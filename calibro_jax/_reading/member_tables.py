"""A table that holds many members of a fleet, and the table that says what is known of each."""

import contextlib
import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._reading import dates, numbers
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.table import Table
from calibro_jax._runtime.limits import check_limit


class MemberTable(Table):
    """Read once, and then taken a member at a time.

    A member's few rows may not show the decimal mark or the order of day and month, so the whole table settles
    those. ``rows`` are each member's, and the column of names is taken out. With no such column, each row is a
    member, and they are numbered from 1.
    """

    def __init__(
        self,
        path: Path,
        settings: TableSettings,
        notes: list[str],
        member: str | None,
        wanted: Sequence[str] = (),
    ) -> None:
        self._named: dict[str, list[int]] = {}
        super().__init__(path, settings, notes, [*wanted, *filter(None, [member])], key=member)
        self.check_alignment()
        self._wanted, self._whole = wanted, self
        self._decimals: dict[int, set[str]] = {}
        self._dates: dict[tuple[int, ...], dates.KnownDates] = {}
        labels = np.arange(1, len(self) + 1).astype(str) if member is None else self._take(member)
        codes, names = pd.factorize(np.asarray(labels, object))
        check_limit("members", len(names))
        parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self.rows: dict[str, np.ndarray] = dict(zip(map(str, names), parts))

    def _take(self, member: str) -> np.ndarray:
        labels = self.cells[:, column := self.find(member)]
        for row in np.flatnonzero(labels == "")[:1]:
            raise InputError(
                f"{self.where(column)}, line {self.lines[row]}: this row names no member. Write the name in "
                "every row, and remove any rows of totals."
            )
        self.cells, self.width = np.delete(self.cells, column, 1), self.width - 1
        units = self._layout.units
        self.names = self.names[:column] + self.names[column + 1 :]
        self._layout = replace(self._layout, units=units and units[:column] + units[column + 1 :])
        self._named = {}
        return labels

    def of(self, member: str, notes: list[str]) -> Table:
        """That member's rows. What has to be guessed of them goes to ``notes``."""
        own = self.only(self.rows[member])
        own.notes = notes
        return own

    def with_settings(self, settings: TableSettings, wanted: Sequence[str]) -> "MemberTable":
        """For another series in the same file, whose cells are spelled alike."""
        other = copy.copy(self)
        other.settings, other._wanted, other.dated = settings, wanted, ()
        return other

    def columns_named(self, name: str) -> list[int]:
        if name not in self._named:
            self._named[name] = super().columns_named(name)
        return self._named[name]

    def _decimal(self, column: int) -> str:
        if self.settings.decimal:
            return self.settings.decimal
        if column not in self._decimals:
            try:
                self._decimals[column] = {Table._decimal(self._whole, column)}
            except InputError:
                self._decimals[column] = {".", ","}
        if len(marks := self._decimals[column]) == 1:
            return min(marks)
        # The table proves both marks or neither, so only a member's own numbers can tell.
        alone = copy.copy(self)
        alone._marks = marks
        return Table._decimal(alone, column)

    def dates(self, cells: list[str], columns: Sequence[int]) -> pd.DatetimeIndex:
        if (key := tuple(columns)) not in self._dates:
            every = dict.fromkeys(self._whole.date_cells(columns))
            ends = filter(None, map(dates.period_end, every))
            self._dates[key] = dates.KnownDates(
                [*map(dates.period_start, every), *ends], self.settings
            )
        found = self._dates[key].of(cells, self.lines, self.where(columns[0]))
        return super().dates(cells, columns) if found is None else found


@dataclass(frozen=True, eq=False)
class Members:
    """What is known of each member, indexed by its name, and why any cannot be used."""

    numbers: pd.DataFrame
    texts: pd.DataFrame
    errors: Mapping[str, InputError]


def _numbers(table: MemberTable, column: int, errors: dict[str, InputError]) -> np.ndarray:
    """Of every row. A member with a cell that is no number gets an error, and none."""
    with contextlib.suppress(InputError):
        return table.readings(column)
    values, own = np.full(len(table), np.nan), {}
    for name, rows in table.rows.items():
        try:
            values[rows] = table.of(name, []).readings(column)
        except InputError as error:
            own[name] = error
    if len(own) == len(table.rows):
        raise next(iter(own.values()))
    errors |= own | errors
    return values


def _one_each(
    table: MemberTable, column: int, values: np.ndarray, errors: dict[str, InputError]
) -> np.ndarray:
    """Each member's value, which all of its rows must have."""
    known = values != "" if values.dtype == object else np.isfinite(values)
    for name, rows in table.rows.items():
        if (odd := ~known[rows] | (values[rows] != values[rows[0]])).any():
            row = rows[odd.argmax()]
            problem = (
                f"the value is not that of line {table.lines[rows[0]]}. Give each member one"
                if known[row]
                else "the value is missing. Fill it in"
            )
            errors.setdefault(
                name, InputError(f"{table.where(column)}, line {table.lines[row]}: {problem}.")
            )
    return values[[rows[0] for rows in table.rows.values()]]


def members_in(
    table: MemberTable, needed: Collection[str], texts: Collection[str], is_own: bool
) -> Members:
    """Every member must have a number in the ``needed`` columns, and a word in the ``texts``.

    In a table of the members' own, each has one row, and any other columns of numbers are kept too.
    """
    errors: dict[str, InputError] = {}
    for name, rows in table.rows.items() if is_own else ():
        if len(rows) > 1:
            errors[name] = InputError(
                f"{table.path}, lines {table.lines[rows[0]]} and {table.lines[rows[1]]}: the member has more "
                "than one row. Keep one."
            )
    columns = {name: table.find(name) for name in (*needed, *texts)}
    found = {
        name: _one_each(table, columns[name], _numbers(table, columns[name], errors), errors)
        for name in needed
    }
    words = {
        name: _one_each(table, columns[name], table.cells[:, columns[name]], errors)
        for name in texts
    }
    firsts = [rows[0] for rows in table.rows.values()]
    for column, name in enumerate(table.names if is_own else ()):
        if name and name not in found and column not in columns.values():
            try:
                if np.isfinite(values := table.readings(column)).any():
                    found[name] = values[firsts]
            except InputError as error:
                if np.mean(list(map(numbers.is_number, table.cells[:, column]))) > 0.5:
                    table.notes.append(f"A column was passed over. {error}")
    index = pd.Index(list(table.rows), dtype=object, name="member")
    return Members(pd.DataFrame(found, index), pd.DataFrame(words, index), errors)
