"""A run on a Dask worker, which shares no disk: its inputs come and its files go by message."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calibro_jax._simulators.dependencies import DEPENDENCIES
from calibro_jax._simulators.processes import LOG, Launcher, end_of
from calibro_jax._simulators.runner.outcomes import Outcome, attempt
from calibro_jax._simulators.simulator import Simulator

_LARGEST_RETURNED = 1 << 20  # bytes of each file; a longer log keeps its end
_MOST_RETURNED = 16 << 20  # bytes of a run's folder, so that failures cannot flood the scheduler
_on_this_worker: dict[str, Launcher] = {}


def _launcher(batch: str, timeout: float) -> Launcher:
    """The launcher that all of a batch's runs on this worker share, so that they can be stopped."""
    return _on_this_worker.setdefault(batch, Launcher(timeout))


def stop_batch(batch: str) -> None:
    """End the batch's processes on this worker."""
    _launcher(batch, 0).stop()


def itself(simulator: Simulator) -> Simulator:
    """As a task's result, a simulator is sent to each worker once, and again if one dies."""
    return simulator


def _returned_files(folder: Path, failed: bool) -> dict[str, bytes]:
    """The logs and the record of dependencies, and after a failure every other small file too."""

    def is_log(path: Path) -> bool:
        return path.name == LOG or path.suffix in (".err", ".log")

    files: dict[str, bytes] = {}
    paths = [path for path in folder.iterdir() if path.is_file()]
    for path in sorted(paths, key=lambda path: (not is_log(path), path.stat().st_size)):
        size, room = path.stat().st_size, _MOST_RETURNED - sum(map(len, files.values()))
        if path.name == DEPENDENCIES or failed and size <= min(_LARGEST_RETURNED, room):
            files[path.name] = path.read_bytes()
        elif is_log(path) and room > 0:
            files[path.name] = end_of(path, _LARGEST_RETURNED).encode()
    return files


def run_on_worker(
    simulator: Simulator, values: Mapping[str, Any], timeout: float, batch: str
) -> tuple[Outcome, dict[str, bytes]]:
    """The outcome, and the files to keep with it, by name."""
    with tempfile.TemporaryDirectory(prefix="calibro-") as name:
        outcome = attempt(simulator, values, Path(name), _launcher(batch, timeout))
        return outcome, _returned_files(Path(name), outcome.outputs is None)
