"""Boundary conditions as the input signals of an FMU."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.arrays import as_columns, as_vector, own_index
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.headers import split_unit
from calibro_jax._time import clock

_HOTTEST_CELSIUS = 150.0  # No log of ours is that cold in kelvin.
_PLAINLY_PER_CENT = 2.0  # A sensor may overshoot a share of 1 a little, but not so far.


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

    def column(self, name: str, variable: str, unit: str | None, most: float | None) -> np.ndarray:
        """For one input of the FMU, in its ``unit``. ``most`` is its declared maximum."""
        if name not in self.columns:
            name = next((each for each in self.columns if split_unit(each)[0] == name), name)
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
        if unit == "1" and not (own and units.is_share(own)):
            # Exporters write this for a signal of any kind, so only a share is converted to it.
            if most is not None and most <= 1 and values.max() > _PLAINLY_PER_CENT:
                raise InputError(
                    f"The FMU takes {variable!r} as a share of at most {most:g}, but {name!r} reaches "
                    f'{values.max():.3g}. If it is in per cent, state its unit, as in a header "RH [%]".'
                )
        elif unit and own and (units.is_unit(unit) or units.is_unit(own)):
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
