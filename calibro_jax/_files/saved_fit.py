"""Saved fits: one netCDF file, with ArviZ's groups and a group from which `load` restores the fit.

That group holds arrays and a JSON manifest that names them. The names of the record classes in
`_RECORDS` and of their fields are therefore the format. To change one, raise `FORMAT`, convert
older manifests in `_decode`, and add a fixture to the tests.
"""

import contextlib
import dataclasses
import io
import json
import os
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from calibro_jax._analysis.confirmation import Cause
from calibro_jax._analysis.discrepancy import DiscrepancyFit
from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.model_error import ModelError
from calibro_jax._analysis.records import FitRecord, SeriesRecord
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.priors import Priors
from calibro_jax._errors import InputError, Notice
from calibro_jax._files.arviz_export import groups
from calibro_jax._files.atomic import write_atomically
from calibro_jax._model.hyperparameters import Hyperparameters
from calibro_jax._model.priors import PriorTable
from calibro_jax._model.training import Training
from calibro_jax._sampling.ais import Estimate, Run

FORMAT = 1
_GROUP = "calibro_jax"
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(FitRecord, SeriesRecord, ModelError, Cause, DiscrepancyFit, Training, Hyperparameters),
        *(Priors, PriorTable, Run, Estimate, Notice, Measurements),
    )
}
_MEASUREMENTS = (
    "observed",
    "boundary",
    "noise_sd",
    "noise_confidence",
    "angles",
    "time",
    "name",
    "unit",
)


class NewerFormat(InputError):
    """The file is sound, but from a later release."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A record as JSON values. Its arrays are appended to ``arrays`` and named by position."""
    if isinstance(value, pd.DatetimeIndex):
        zone = None if value.tz is None else str(value.tz)
        return {
            "dates": encode(value.asi8, arrays),
            "zone": zone,
            "name": encode(value.name, arrays),
        }
    if isinstance(value, pd.Index):
        return {"numbers": encode(value.to_numpy(), arrays), "name": encode(value.name, arrays)}
    if isinstance(value, np.ndarray):
        if value.size <= 64:
            return {"values": value.tolist(), "dtype": value.dtype.name, "shape": value.shape}
        arrays.append(np.ascontiguousarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"pairs": [[key, encode(item, arrays)] for key, item in value.items()]}
    if type(value) in _RECORDS.values():
        names = (
            _MEASUREMENTS
            if isinstance(value, Measurements)
            else [f.name for f in dataclasses.fields(value)]
        )
        return {
            "record": type(value).__name__,
            "fields": {n: encode(getattr(value, n), arrays) for n in names},
        }
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "values" in value:
        return np.array(value["values"], value["dtype"]).reshape(value["shape"])
    if "pairs" in value:
        return {key: _decode(item, arrays) for key, item in value["pairs"]}
    if "numbers" in value:
        return pd.Index(_decode(value["numbers"], arrays), name=value["name"])
    if "dates" in value:
        dates = pd.DatetimeIndex(_decode(value["dates"], arrays).view("M8[ns]"), name=value["name"])
        return dates.tz_localize("UTC").tz_convert(value["zone"]) if value["zone"] else dates
    fields = {name: _decode(item, arrays) for name, item in value["fields"].items()}
    return _RECORDS[value["record"]](**fields)


def digest(manifest: bytes, arrays: list[np.ndarray]) -> str:
    """A checksum of everything that is restored."""
    total = sha256(manifest)
    for array in arrays:
        total.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`."""
    arrays: list[np.ndarray] = []
    manifest = json.dumps(encode(fit._record, arrays), default=str).encode()
    stored = {
        f"a{i}": ([f"a{i}_{axis}" for axis in range(a.ndim)], a) for i, a in enumerate(arrays)
    }
    own = xr.Dataset(stored | {"manifest": ("byte", np.frombuffer(manifest, np.uint8))})
    own.attrs = {"format": FORMAT, "arrays": len(arrays), "sha256": digest(manifest, arrays)}
    # HDF5 copes badly with a full disk, so the file is made in memory.
    buffer = io.BytesIO()
    # With a Dask client about, xarray would ask the cluster to lock that memory.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        xr.DataTree.from_dict(groups(fit) | {_GROUP: own}).to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getvalue())


def _read(path: Path) -> FitRecord:
    with h5py.File(path, "r") as file:
        if _GROUP not in file:
            raise InputError(f"{path} is not a saved fit. Only files from fit.save can be loaded.")
        group = file[_GROUP]
        version = int(np.ravel(group.attrs["format"])[0])
        if version > FORMAT:
            raise NewerFormat(
                f"{path} has format {version}, and this calibro_jax reads up to {FORMAT}. Upgrade it."
            )
        arrays = [group[f"a{i}"][()] for i in range(int(np.ravel(group.attrs["arrays"])[0]))]
        manifest, checksum = group["manifest"][()].tobytes(), group.attrs["sha256"]
    if digest(manifest, arrays) != (checksum.decode() if isinstance(checksum, bytes) else checksum):
        raise ValueError("its checksum does not match")
    return _decode(json.loads(manifest), arrays)


def load(path: str | os.PathLike[str], *, simulator: Callable[..., Any] | None = None) -> Fit:
    """Restore a fit from `Fit.save`, emulator included.

    A file holds no code. For a fit that called a JAX simulator directly, pass the same
    ``simulator`` again; without it the results load, but nothing can be evaluated.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        record = _read(Path(path))
    except InputError:
        raise
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        IndexError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is not a saved fit ({error}). Restore it, or fit the model again."
        ) from error
    if simulator is not None and record.series[0].training is not None:
        raise InputError(f"{path} holds an emulator, so it takes no simulator.")
    return Fit._of(record, simulator)
