"""Tables with a row per sensor and time, as home automation and time-series databases export."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading import numbers
from calibro_jax._reading.dates import CLOCK
from calibro_jax._reading.layout import simplified
from calibro_jax._reading.table import Table
from calibro_jax._reading.time_columns import date_columns, plain_name
from calibro_jax._reading.times import raw_times
from calibro_jax._reading.unit_columns import UNIT_NAME, VALUE_NAME

_SENSOR = re.compile(
    r"(entity|sensor|field|measurement|tag|variable|channel|point|device|parameter|series|location|"
    r"room|zone|metric|topic|key|meter|station|logger|signal|quantity|item|statistic|host|site)(id|name)?|name|id|"
    r"(fuel|service|utility|commodity)(type)?|(meter|energy)type"
)


def _overlap(labels: np.ndarray, time: pd.Index) -> bool:
    """Whether some sensor starts before another has ended, unlike a logger that was replaced."""
    spans = pd.Series(time).groupby(labels).agg(["min", "max"]).sort_values("min")
    return bool(
        np.any(spans["min"].iloc[1:].to_numpy() <= spans["max"].cummax().iloc[:-1].to_numpy())
    )


class Chosen:
    """Sensors whose rows and columns are known already, from a larger table."""

    def __init__(self, found: Mapping[str, tuple[np.ndarray, int]]) -> None:
        self.find, self.names = found.get, list[str]()


class Sensors:
    """Which sensor each row of a table belongs to. ``labels`` is empty for an ordinary table."""

    def __init__(self, table: Table, times: Sequence[int]) -> None:
        self._table, setting = table, table.settings.sensor_column
        self._plain = [plain_name(name) for name in table.names]
        free = [
            i
            for i in range(table.width)
            if i not in {*times, *table.dated, *date_columns(table.cells)}
        ]
        free = [i for i in free if not CLOCK.fullmatch(table.cells[0, i])]
        named = [i for i in free if _SENSOR.fullmatch(self._plain[i])]
        named = [
            i
            for i in named
            if self._plain[i] != "quantity" or not numbers.is_number(table.cells[0, i])
        ]
        head = table.cells[:200]
        self._numeric = [
            i for i in free if i not in named and any(map(numbers.is_number, head[:, i]))
        ]
        self._numeric = [i for i in self._numeric if i not in table.label_columns()]
        texts = [
            i for i in free if i not in self._numeric and not UNIT_NAME.fullmatch(self._plain[i])
        ]
        self._keys = [table.find(setting)] if setting else named * (setting is None)
        varying = [i for i in texts if 1 < len(set(table.cells[:, i])) <= len(table) / 2]
        keys = [i for i in self._keys if i in varying or setting]
        self.labels = np.empty(0, object)
        if not times or setting == "" or not (keys or varying):
            return
        time = raw_times(table, times)[0]
        if not keys:
            keys = self._keys = [i for i in varying if self._tells_sensors(i, time)][:1]
        labels = np.array(["/".join(row) for row in table.cells[:, keys]], dtype=object)
        if keys and (setting or _overlap(labels, time)):
            self.labels, self._name = labels, table.names[keys[0]]

    def _tells_sensors(self, column: int, time: pd.Index) -> bool:
        """For a column of text under some other name: a status changes seldom, and sets no times apart."""
        cells = self._table.cells[:, column]
        if np.mean(time.duplicated()) > 0.25:
            return not pd.MultiIndex.from_arrays([time, cells]).has_duplicates
        starts_over = min(np.mean(time[1:] < time[:-1]), np.mean(time[1:] > time[:-1])) > 0
        changes = np.sum(cells[1:] != cells[:-1])
        grouped = starts_over and changes == len(set(cells)) - 1
        return bool(grouped or len(self._numeric) == 1 and changes > len(cells) / 2)

    @property
    def names(self) -> list[str]:
        """Of the sensors, in the order of their first rows."""
        return list(dict.fromkeys(self.labels))

    def refusal(self, labels: Sequence[str]) -> InputError:
        """For a column in which several sensors are mixed."""
        example = labels[0] if self._value_column() is not None else f"{labels[0]}:COLUMN"
        return InputError(
            f"{self._table.path} holds {len(labels)} sensors, told apart by {self._name!r}: "
            f"{', '.join(map(repr, labels[:8]))}. Name one in place of the column, as in "
            f'target = "{example}". If it is one sensor, set sensor_column = "".'
        )

    def _value_column(self) -> int | None:
        named = [i for i in self._numeric if VALUE_NAME.fullmatch(self._plain[i])]
        return (named or self._numeric)[0] if named or len(self._numeric) == 1 else None

    def _rows(self, name: str) -> np.ndarray:
        columns = [*self._table.cells[:, self._keys].T, *[self.labels][: len(self.labels)]]
        found = np.zeros(len(self._table), bool)
        for column in columns:
            found |= np.isin(column, [c for c in set(column) if simplified(c) == simplified(name)])
        return np.flatnonzero(found)

    def find(self, name: str) -> tuple[np.ndarray, int] | None:
        """The rows and the column of a sensor, or of ``"sensor:column"``. None if it is none."""
        table, rows, column = self._table, self._rows(name), self._value_column()
        sensor, _, title = name.rpartition(":")
        if not len(rows) and sensor and len(rows := self._rows(sensor)):
            column = table.find(title)
        if not len(rows):
            if len(self.labels):
                raise InputError(
                    f"{table.path} has no sensor {name!r}. {did_you_mean(name, self.names)}"
                )
            return None
        if len(self.labels) and len(mixed := list(dict.fromkeys(self.labels[rows]))) > 1:
            raise self.refusal(mixed)
        if column is None:
            raise InputError(f'{table.path} has several columns of values. Write "{name}:COLUMN".')
        return rows, column
