"""A user's members, as `FleetData`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._calibrator.sources import input_table
from calibro_jax._data.measurements import DEFAULT_NAME, Measurements
from calibro_jax._errors import InputError
from calibro_jax._fleet.stages import FleetData
from calibro_jax._runtime.limits import check_limit


def _experiments(table: pd.Series | pd.DataFrame) -> dict[Any, Any]:
    """Single readings, as field data are published for Kennedy and O'Hagan's method."""
    if table.index.has_duplicates:
        raise InputError(
            "Two rows of the measurements are called "
            f"{table.index[table.index.duplicated()][0]!r}. Give each experiment a "
            "label of its own, or pass a dict of cj.Measurements by member."
        )
    frame = table.to_frame(table.name or DEFAULT_NAME) if isinstance(table, pd.Series) else table
    check_limit("members", len(frame))
    found: dict[Any, Any] = {label: {} for label in frame.index}
    for name, column in frame.items():
        values = Measurements(column.to_numpy(), name=str(name))
        for label, value in zip(frame.index, values.observed):
            if np.isfinite(value):
                found[label][str(name)] = values._with(
                    observed=np.array([value]), _steps=np.arange(1)
                )
    return (
        found
        if frame is table
        else {label: next(iter(own.values()), own) for label, own in found.items()}
    )


def fleet_data(measured: Any, inputs: Any) -> FleetData:
    """A member that is None, or has no series, gets a reason."""
    if isinstance(measured, pd.Series | pd.DataFrame):
        measured = _experiments(measured)
    if not isinstance(measured, Mapping) or not measured:
        raise InputError(
            'The measurements must be a dict by member, such as {"h1": cj.Measurements(...), ...}.'
        )
    check_limit("members", len(measured))
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in measured)
    plain = [each for each in measured.values() if isinstance(each, Measurements)]
    if plain and any(isinstance(each, Mapping) and each for each in measured.values()):
        raise InputError(
            "Some members have one series, and others a dict of them. Give every member a dict."
        )
    name = Counter(each.name for each in plain).most_common(1)[0][0] if plain else ""
    found, reasons = {}, {}
    for row, each in enumerate(measured.values()):
        own = (
            {str(key): value for key, value in each.items()}
            if isinstance(each, Mapping)
            else {name: each}
        )
        if isinstance(each, InputError):
            reasons[row] = str(each)
        elif each is None or not own:
            reasons[row] = "It has no readings."
        elif all(isinstance(value, Measurements) for value in own.values()):
            found[row] = own
        else:
            reasons[row] = (
                f"Its readings are a {type(each).__name__}. Wrap each series: cj.Measurements(observed)."
            )
    return FleetData(labels, found, reasons, input_table(inputs, labels), not plain)
