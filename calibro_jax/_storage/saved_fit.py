"""Saved fits: one netCDF file, with ArviZ's groups and a group that restores the model.

That group holds plain arrays, a JSON manifest that names them, and a checksum. A saved emulator has
that group alone.
"""

import contextlib
import io
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.choice import AUTO_DRIFT, RETIRED_BILLS
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.kept_emulator import KeptEmulator
from calibro_jax._storage.arviz_export import groups
from calibro_jax._storage.fleet_export import fleet_groups
from calibro_jax._storage.manifest import decode, digest, encode, pack, unpack

FORMAT = 4
_GROUP = "calibro_jax"

Saved = FittedModel | FleetModel | KeptEmulator


class NewerFormat(InputError):
    """The file is sound, but from a later release."""


def save(model: Saved, path: str | os.PathLike[str]) -> None:
    """Write the file atomically."""
    arrays: list[np.ndarray] = []
    others = groups(model) if isinstance(model, FittedModel) else {}
    if isinstance(model, FleetModel):
        (manifest, *arrays), others = pack(model), fleet_groups(model)
    else:
        manifest = json.dumps(encode(model, arrays), default=str).encode()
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
        xr.DataTree.from_dict(others | {_GROUP: own}).to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getvalue())


def _completed(model: FittedModel) -> FittedModel:
    """With what follows from the method, and what files before format 4 leave unsaid."""
    series = []
    for each in model.series:
        earlier = (
            "paper"
            if model.paper
            else AUTO_DRIFT
            if each.error.covariance is None
            else RETIRED_BILLS
        )
        measured = each.measured._under(model.method)
        series.append(
            replace(
                each, measured=measured, evidence_likelihood=each.evidence_likelihood or earlier
            )
        )
    return replace(model, series=tuple(series))


def _read(path: Path) -> Saved:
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
    if manifest.startswith(b'{"packed"'):
        return unpack(manifest, *arrays)
    found = decode(json.loads(manifest), arrays)
    return _completed(found) if isinstance(found, FittedModel) else found


def load(path: str | os.PathLike[str]) -> FittedModel:
    """The fit in a file. It holds no code, and so no JAX simulator."""
    if not isinstance(found := load_either(path), FittedModel):
        held = "a fleet" if isinstance(found, FleetModel) else "an emulator"
        raise InputError(f"{path} holds {held}, and a fit is needed. Give a file from fit.save.")
    return found


def load_either(path: str | os.PathLike[str]) -> Saved:
    """The fit, the fleet or the emulator in a file."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return _read(Path(path))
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
