"""Heating and cooling degree days per period, from a dated outdoor temperature."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.aggregation import mean_over
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._time.alignment import Stamped
from calibro_jax._time.periods import DAY, calendar_periods, steps_of

KINDS = {"heating degree days": -1, "cooling degree days": 1}
SHORTEST_PERIOD = 6 * DAY  # Over less, they say little that the mean temperature does not.
# The bases that are customary for each scale.
_BASES = {"degC": 18.0, "degF": 65.0, "kelvin": 291.15}
_OUTDOOR = re.compile(
    r"t_?(e|o|a|ext|out|amb)|oat|temp(erature)?|.*(outdoor|outside|ambient|dry_?bulb).*"
)
# Outdoor air above these must be on the next scale.
_HOTTEST_CELSIUS, _HOTTEST_FAHRENHEIT = 50.0, 150.0


def checked_bases(given: Any, conditions: Mapping[str, Any]) -> dict[str, float] | None:
    """What a user passes as ``degree_days``."""
    if given is None:
        return None
    if (
        not isinstance(given, Mapping)
        or len(given) > 1
        or not all(isinstance(b, numbers.Real) and np.isfinite(float(b)) for b in given.values())
    ):
        raise InputError(
            f'degree_days must give one condition its base, as in {{"Te": 15.5}}, not {given!r}.'
        )
    for name in given.keys() - conditions.keys():
        hint = did_you_mean(name, conditions) if conditions else "Pass it in `boundary`."
        raise InputError(f"degree_days names {name!r}, which is no boundary condition. {hint}")
    return {name: float(base) for name, base in given.items()}


def usual_base(name: str, unit: str | None, values: np.ndarray) -> float | None:
    """18 °C or 65 °F for what is evidently the outdoor temperature, and else None."""
    if not _OUTDOOR.fullmatch(re.sub(r"[ .-]+", "_", name.lower())):
        return None
    if unit and units.is_unit(unit):
        return next((base for each, base in _BASES.items() if units.same_unit(unit, each)), None)
    if not re.match(r"t|oat|.*(temp|bulb)", name.lower()):
        return None
    scale = np.digitize(np.nanmax(values), [_HOTTEST_CELSIUS, _HOTTEST_FAHRENHEIT])
    return list(_BASES.values())[scale]


def degree_days_over(
    periods: pd.IntervalIndex, temperature: Stamped, base: float, what: str
) -> dict[str, np.ndarray]:
    """From the mean of each day. A kind that never occurs is left out, as are both for coarser rows."""
    steps = steps_of(temperature.time, temperature.stamp)
    if steps.length.median() > 1.1 * DAY:
        return {}
    days, lengths = calendar_periods(steps, "1D"), np.asarray(periods.length / DAY)
    excess = mean_over(days, steps, temperature.values, False, what) - base
    found = {
        kind: lengths * mean_over(periods, days, np.maximum(sign * excess, 0), False, what)
        for kind, sign in KINDS.items()
    }
    return {kind: column for kind, column in found.items() if np.nansum(column) > 0}
