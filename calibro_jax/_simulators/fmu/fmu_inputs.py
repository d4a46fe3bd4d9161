"""Boundary conditions as the input signals of an FMU."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.arrays import as_columns, as_vector, own_index
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._time import clock

_HOTTEST_CELSIUS = 150.0  # No log of ours is that cold in kelvin.


@dataclass(frozen=True, eq=False)
class Signals:
    """Columns on one time, each with its unit if that is known."""

    time: pd.Index
    columns: dict[str, np.ndarray]
    units: dict[str, str | None]
    stamp: str | None

    @classmethod
    def of(cls, given: Any, time: Any = None) -> "Signals":
        """From `Measurements`, a DataFrame or a dict of Series."""
        if isinstance(given, Measurements):
            raw = given._raw or given
            given, stamp = {name: raw.boundary[name] for name in raw._condition_units}, raw._stamp
            own, known = raw.time, raw._condition_units
            if raw.periods is not None:  # A mean over a bill's days could drive nothing.
                given = {
                    name: pd.Series(each.values, each.time) for name, each in raw._sources.items()
                }
                own, stamp = None, next((each.stamp for each in raw._sources.values()), None)
        else:
            own, stamp, known = None, getattr(given, "attrs", {}).get("stamp"), {}
        columns = {} if given is None or not len(given) else as_columns(given, "inputs", "u")
        indexes = [index for column in columns.values() if (index := own_index(column)) is not None]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise InputError(
                "The inputs have different times. Put them in one DataFrame, with no gaps."
            )
        if (time := next((t for t in (time, own, *indexes) if t is not None), None)) is None:
            raise InputError(
                "The FMU needs times to run over. Give `inputs` dates or seconds as their index, or pass `time`."
            )
        values = {
            name: as_vector(column, f"the input {name!r}") for name, column in columns.items()
        }
        time = clock.as_time(time, "The time of the inputs")
        if len(time) < 2 or any(len(each) != len(time) for each in values.values()):
            raise InputError(
                f"There are {len(time)} times. Give two or more, and each input a value at each."
            )
        return cls(
            time, values, {n: known.get(n) or units.unit_of(c) for n, c in columns.items()}, stamp
        )

    @property
    def seconds(self) -> np.ndarray:
        """Dates count from the first. Numbers are seconds, unless their name has another unit."""
        if isinstance(self.time, pd.DatetimeIndex):
            seconds = np.asarray((self.time - self.time[0]).total_seconds())
        else:
            seconds = np.asarray(self.time, float) * (clock.seconds_per_unit(self.time) or 1)
        if (np.diff(seconds) <= 0).any():
            raise InputError(
                "The time of the inputs goes back, as where clocks change. Give it a time zone."
            )
        return seconds

    def column(self, name: str, variable: str, unit: str | None) -> np.ndarray:
        """For one input of the FMU, in its ``unit``."""
        if name not in self.columns:
            hint = did_you_mean(name, self.columns) if self.columns else "Pass `inputs`."
            raise InputError(
                f"The FMU's input {variable!r} has no column {name!r}, and no fixed value. {hint}"
            )
        values, own = self.columns[name], self.units[name]
        if not np.isfinite(values).all():
            raise InputError(
                f"The input {name!r} has a gap at {self.time[np.isfinite(values).argmin()]}. The FMU "
                "needs every value: fill the gaps in the way that suits them."
            )
        if unit and own and units.is_unit(unit) and units.is_unit(own):
            try:
                scale, shift = units.conversion(own, unit)
            except InputError as error:
                raise InputError(
                    f"The input {name!r} is in {own}, and the FMU takes {unit}. {error}"
                ) from None
            return scale * values + shift
        if unit == "K" and values.max() < _HOTTEST_CELSIUS:
            raise InputError(
                f"The FMU takes {variable!r} in kelvin, but {name!r} is at most {values.max():.3g}. Convert "
                'it, or state its unit, as in a header "Te [°C]" or in the Series\' attrs["unit"].'
            )
        return values

    def table(self, columns: Mapping[str, np.ndarray], hold: bool) -> np.ndarray | None:
        """As FMPy takes them. A value that is held jumps at a repeated time."""
        if not columns:
            return None
        seconds, values = self.seconds, np.column_stack(list(columns.values()))
        if hold:
            steps = values[1:] if self.stamp == "end" else values[:-1]
            jumps = np.flatnonzero((steps[1:] != steps[:-1]).any(1)) + 1
            seconds = seconds[np.concatenate([[0], np.repeat(jumps, 2), [-1]])]
            values = np.repeat(steps[np.append(0, jumps)], 2, axis=0)
        return np.rec.fromarrays([seconds, *values.T], names=["time", *columns]).view(np.ndarray)
