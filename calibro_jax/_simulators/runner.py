"""Running a design, here or on a Dask cluster, and keeping each finished run by a hash of its inputs."""

import contextlib
import io
import json
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Generator, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from calibro_jax._atomic import write_atomically
from calibro_jax._data.zones import with_zone, zone_name
from calibro_jax._errors import InputError
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.processes import LOG, Launcher, RunFailed, end_of
from calibro_jax._simulators.simulator import Outputs, Simulator

_RESULT, _FAILURE = "calibro-result.npz", "calibro-failure.txt"
_FIRST_FEW = 4
_on_this_worker: dict[str, Launcher] = {}


@dataclass(frozen=True)
class Outcome:
    """A run's series, or why there are none."""

    outputs: Outputs | None
    failure: str = ""
    log: str = ""


def _attempt(
    simulator: Simulator, values: Mapping[str, Any], folder: Path, launcher: Launcher
) -> Outcome:
    try:
        outputs = simulator._run(values, folder, launcher)
        if not outputs or not all(np.isfinite(series).any() for series in outputs.values()):
            raise RunFailed("It gave no finite number.")
    except RunFailed as failure:
        log = end_of(folder / LOG)
        return Outcome(None, f"{failure}\nIts log ends:\n{log}" if log else str(failure))
    return Outcome(outputs)


def _launcher(batch: str, timeout: float) -> Launcher:
    """The launcher that all of a batch's runs on this worker share, so that they can be stopped."""
    return _on_this_worker.setdefault(batch, Launcher(timeout))


def _stop_batch(batch: str) -> None:
    _launcher(batch, 0).stop()


def _on_worker(
    simulator: Simulator, values: Mapping[str, Any], timeout: float, batch: str
) -> Outcome:
    """A run on a Dask worker, which shares no disk: its inputs come and its results go by message."""
    with tempfile.TemporaryDirectory(prefix="calibro-") as name:
        outcome = _attempt(simulator, values, Path(name), _launcher(batch, timeout))
        return Outcome(outcome.outputs, outcome.failure, end_of(Path(name) / LOG, 1 << 20))


def _keep(outcome: Outcome, folder: Path) -> None:
    if outcome.log:
        write_atomically(folder / LOG, outcome.log)
    if outcome.outputs is None:
        write_atomically(folder / _FAILURE, outcome.failure + "\n")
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
    np.savez(buffer, keys=json.dumps(keys), **arrays)
    write_atomically(folder / _RESULT, buffer.getvalue())


def _recall(folder: Path) -> Outcome | None:
    outputs = {}
    try:
        with np.load(folder / _RESULT) as arrays:
            for i, (key, zone) in enumerate(json.loads(str(arrays["keys"]))):
                series = pd.Series(arrays[f"values{i}"], arrays.get(f"time{i}"))
                outputs[key] = series.set_axis(with_zone(series.index, zone)) if zone else series
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return Outcome(outputs)


@contextlib.contextmanager
def dask_client(client: Any) -> Iterator[Any]:
    """A client as it is, or one for a scheduler's address that is closed afterwards."""
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install this package with its `dask` extra."
        ) from None
    try:
        connected = Client(client, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client}: {error}") from error
    with connected:
        yield connected


class Runner:
    """Runs one simulator. A failed run is tried again by the next `Runner`, but not by this one."""

    def __init__(
        self,
        simulator: Simulator,
        folder: Path,
        timeout: float,
        workers: int,
        client: Any,
        progress: bool | str,
    ) -> None:
        self.simulator, self.folder, self.timeout = simulator, folder.resolve(), timeout
        self.workers, self.client, self.progress = workers, client, progress
        self._digest = simulator._digest()
        self._known: dict[Path, Outcome] = {}

    def folder_of(self, values: Mapping[str, Any]) -> Path:
        """Where the run with these inputs is kept."""
        return self.folder / digest_of(self._digest, sorted(values.items()))[:20]

    def run(self, rows: list[dict[str, Any]]) -> list[Outcome]:
        """An outcome per row of inputs."""
        jobs = {self.folder_of(values): values for values in rows}
        for folder in jobs.keys() - self._known.keys():
            if (outcome := _recall(folder)) is not None:
                self._known[folder] = outcome
        jobs = {folder: values for folder, values in jobs.items() if folder not in self._known}
        label = self.progress if isinstance(self.progress, str) else "Simulating"
        results = self._locally(jobs) if self.client is None else self._on_cluster(jobs)
        bar = tqdm(
            total=len(rows),
            initial=len(rows) - len(jobs),
            desc=label,
            unit="run",
            disable=not self.progress,
        )
        with bar, contextlib.closing(results):
            for folder, outcome in results:
                self._known[folder] = outcome
                bar.update()
                hopeless = all(each.outputs is None for each in self._known.values())
                # A crash comes sooner than a result, so it is the first runs started that count.
                if hopeless and all(first in self._known for first in list(jobs)[:_FIRST_FEW]):
                    raise InputError(
                        f"The first {len(self._known)} runs all failed, so the rest were not started. "
                        f"From {folder}:\n{outcome.failure}"
                    )
        return [self._known[self.folder_of(values)] for values in rows]

    def _fresh(self, folder: Path, values: Mapping[str, Any]) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        write_atomically(folder / "calibro-parameters.json", json.dumps(values, indent=1))

    def _locally(
        self, jobs: dict[Path, dict[str, Any]]
    ) -> Generator[tuple[Path, Outcome], None, None]:
        launcher, pool = Launcher(self.timeout), futures.ThreadPoolExecutor(self.workers)

        def one(folder: Path) -> tuple[Path, Outcome]:
            self._fresh(folder, jobs[folder])
            outcome = _attempt(self.simulator, jobs[folder], folder, launcher)
            _keep(outcome, folder)
            return folder, outcome

        try:
            for future in futures.as_completed([pool.submit(one, folder) for folder in jobs]):
                yield future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            launcher.stop()
            pool.shutdown()

    def _on_cluster(
        self, jobs: dict[Path, dict[str, Any]]
    ) -> Generator[tuple[Path, Outcome], None, None]:
        from distributed import KilledWorker, as_completed

        # As a task's result, the simulator is sent to each worker once, and again if one dies.
        batch = uuid.uuid4().hex
        simulator = self.client.submit(_itself, self.simulator, key=f"simulator-{batch}")
        folders = {
            self.client.submit(
                _on_worker,
                simulator,
                values,
                self.timeout,
                batch,
                key=f"run-{batch}-{folder.name}",
                priority=-i,
            ): folder
            for i, (folder, values) in enumerate(jobs.items())
        }
        try:
            for future in as_completed(list(folders), loop=self.client.loop):
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Outcome(None, "Every worker that took it died.")
                self._fresh(folders[future], jobs[folders[future]])
                _keep(outcome, folders[future])
                yield folders[future], outcome
        finally:
            self.client.cancel(list(folders))
            self.client.run(_stop_batch, batch, on_error="ignore")


def _itself(simulator: Simulator) -> Simulator:
    return simulator
