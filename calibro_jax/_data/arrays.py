"""NumPy, JAX, pandas and xarray values as plain arrays, with their names and time stamps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError


def from_xarray(values: Any) -> Any:
    """An xarray value as its pandas twin. Anything else is returned as it is."""
    if type(values).__module__.startswith("xarray") and len(values.sizes) in (1, 2):
        return values.to_pandas() if hasattr(values, "variable") else dict(values.data_vars)
    return values


def as_floats(values: Any, what: str) -> np.ndarray:
    """A float64 copy, with NaN for what is missing or masked."""
    if hasattr(type(values), "magnitude"):  # a pint quantity
        values = values.magnitude
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            dtypes = values.dtypes if isinstance(values, pd.DataFrame) else [values.dtype]
            if any(dtype.kind in "mMc" for dtype in dtypes):
                raise TypeError("it holds dates, durations or complex numbers")
            return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("it holds dates, durations or complex numbers")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be numbers, but {error}. Use NaN for a missing value, and put time "
            "stamps in the index."
        ) from None


def as_vector(values: Any, what: str) -> np.ndarray:
    """A one-dimensional float array. A single column counts as one."""
    array = as_floats(from_xarray(values), what)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = " Give replicates as one series whose `time` repeats." * (what == "observed")
        raise InputError(
            f"{what} must be one series of shape (N,), but has shape {array.shape}.{hint}"
        )
    return array


def as_columns(table: Any, what: str, prefix: str) -> dict[str, Any]:
    """The columns of a DataFrame, a mapping or a matrix, by name."""
    table = from_xarray(table)
    if isinstance(table, pd.Series):
        table = table.to_frame(prefix + "1" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame | Mapping):
        matrix = as_floats(table, what)
        if matrix.ndim not in (1, 2):
            raise InputError(f"{what} must be a DataFrame or a mapping of named columns.")
        table = {f"{prefix}{i + 1}": c for i, c in enumerate(matrix.reshape(len(matrix), -1).T)}
    columns: dict[str, Any] = {}
    for name, column in table.items():
        if str(name) in columns:
            raise InputError(f"{what} has two columns named {str(name)!r}. Rename one.")
        columns[str(name)] = from_xarray(column)
    return columns


def own_index(values: Any) -> pd.Index | None:
    """The index of a pandas value, unless it merely counts from zero."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return None
    counts = values.index.dtype.kind in "iu" and values.index.equals(pd.RangeIndex(len(values)))
    return None if counts else values.index
