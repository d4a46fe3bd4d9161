"""The unit of a column of values, where a column of its own or a line above the header states it."""

import re

import numpy as np

from calibro_jax._data import units
from calibro_jax._errors import InputError
from calibro_jax._reading.numbers import is_number
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import plain_name

UNIT_NAME = re.compile(r".{0,12}?(units?(ofmeasure(ment)?)?|uom)")
VALUE_NAME = re.compile(
    r"value|state|reading|val|result|mean|(energy)?(use|usage|consumption)(/quantity)?|(usage)?quantity"
)


def _describing(table: Table, column: int) -> int | None:
    """The column of units that follows this one, or the only one if this is evidently what it describes."""
    own = [i for i, name in enumerate(table.names) if UNIT_NAME.fullmatch(plain_name(name))]
    own = [
        i for i in own if any(table.cells[:, i]) and not any(map(is_number, table.cells[:20, i]))
    ]
    if column + 1 in own:
        return column + 1
    numeric = [
        i
        for i in table.value_columns(list(table.dated))
        if any(map(is_number, table.cells[:20, i]))
    ]
    evident = numeric == [column] or VALUE_NAME.fullmatch(plain_name(table.names[column]))
    return own[0] if len(own) == 1 and evident else None


def stated_unit(table: Table, column: int, values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """A column's values and their unit. Rows in several units are converted to the first one's."""
    if (other := _describing(table, column)) is None:
        return values, table.unit(column)
    cells, own = table.cells[:, other], table.unit(column)
    found = list(dict.fromkeys(filter(None, cells[np.isfinite(values)])))
    if not found or not any(map(units.is_unit, found)) and (own or len(found) > 1):
        return values, own  # These are units of another kind, such as flats.
    for unit in found[1:]:
        try:
            scale, shift = units.conversion(unit, found[0])
        except InputError:
            raise InputError(
                f"{table.where(other)}, line {table.lines[np.argmax(cells == unit)]}: the unit changes from "
                f"{found[0]!r} to {unit!r}. Convert those rows, or if they are of another meter, set `sensor_column`."
            ) from None
        values = np.where(cells == unit, scale * values + shift, values)
        if (scale, shift) != (1, 0):
            table.notes.append(
                f"{table.where(column)}: the rows in {unit} were converted to {found[0]}."
            )
    return values, found[0]
