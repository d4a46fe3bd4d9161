"""The outcome of one run: making it, keeping it in the run's folder, and reading it back."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._atomic import write_atomically
from calibro_jax._simulators.processes import LOG, Launcher, RunFailed, end_of
from calibro_jax._simulators.simulator import Outputs, Simulator
from calibro_jax._time.clock import is_time
from calibro_jax._time.zones import with_zone, zone_name

_RESULT, _FAILURE = "calibro-result.npz", "calibro-failure.txt"


@dataclass(frozen=True)
class Outcome:
    """A run's series, or why there are none."""

    outputs: Outputs | None
    failure: str = ""


def attempt(
    simulator: Simulator, values: Mapping[str, Any], folder: Path, launcher: Launcher
) -> Outcome:
    """Run in an empty folder."""
    try:
        outputs = simulator._run_for_series(values, folder, launcher)
        if not outputs or not all(np.isfinite(series).any() for series in outputs.values()):
            raise RunFailed("It gave no finite number.")
    except RunFailed as failure:
        log = end_of(folder / LOG)
        return Outcome(None, f"{failure}\nIts log ends:\n{log}" if log else str(failure))
    return Outcome(outputs)


def keep(outcome: Outcome, folder: Path, durable: bool = False) -> None:
    """Write an outcome into its run's folder. One that cannot be made again should be ``durable``."""
    if outcome.outputs is None:
        write_atomically(folder / _FAILURE, outcome.failure + "\n", durable=durable)
        return
    arrays: dict[str, Any] = {}
    keys = []
    for i, (key, series) in enumerate(outcome.outputs.items()):
        zone = zone_name(series.index) if isinstance(series.index, pd.DatetimeIndex) else None
        keys.append((key, zone))
        arrays[f"values{i}"] = series.to_numpy()
        if not isinstance(series.index, pd.RangeIndex):
            arrays[f"time{i}"] = (
                series.index.tz_convert(None) if zone else series.index
            ).to_numpy()
    buffer = io.BytesIO()
    described = [
        (s.attrs, s.index.name if is_time(s.index) else None) for s in outcome.outputs.values()
    ]
    np.savez(buffer, keys=json.dumps(keys), described=json.dumps(described, default=str), **arrays)
    write_atomically(folder / _RESULT, buffer.getvalue(), durable=durable)


def recall(folder: Path) -> Outcome | None:
    """The result that a folder holds, or None if it holds none that is whole."""
    outputs = {}
    try:
        with np.load(folder / _RESULT) as arrays:
            for i, (key, zone) in enumerate(json.loads(str(arrays["keys"]))):
                series = pd.Series(arrays[f"values{i}"], arrays.get(f"time{i}"))
                series = series.set_axis(with_zone(series.index, zone)) if zone else series
                if "described" in arrays:
                    series.attrs, series.index.name = json.loads(str(arrays["described"]))[i]
                outputs[key] = series
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return Outcome(outputs)


def recall_failure(folder: Path) -> Outcome | None:
    """Why the run in a folder failed, or None if it did not."""
    path = folder / _FAILURE
    return Outcome(None, path.read_text("utf-8").strip()) if path.exists() else None


def forget(folder: Path) -> None:
    """Remove the result that a folder holds, if any."""
    (folder / _RESULT).unlink(missing_ok=True)
