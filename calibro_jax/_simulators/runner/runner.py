"""Running a design, here or on a Dask cluster, and keeping each finished run by a hash of its inputs."""

import contextlib
import json
import shutil
import uuid
from collections.abc import Generator, Mapping
from concurrent import futures
from pathlib import Path
from typing import Any

import filelock

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._simulators.dependencies import (
    DEPENDENCIES,
    Dependency,
    Freshness,
    dependencies_in,
)
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.processes import Launcher
from calibro_jax._simulators.runner.cluster import map_on_cluster
from calibro_jax._simulators.runner.outcomes import Outcome, attempt, keep, recall, recall_failure
from calibro_jax._simulators.runner.remote import itself, run_on_worker, stop_batch
from calibro_jax._simulators.simulator import Simulator

_FIRST_FEW = 4  # If so many runs fail first, the fault is the set-up's, not the parameters'.
_LOCK = ".calibro-lock"  # The system frees it when its process ends, however that happens.


class Runner:
    """Runs one simulator, whose workers live until the end of a ``with`` block.

    A failed run is tried again by the next `Runner`, but not by this one.
    """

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
        self._unchanged = Freshness(simulator._base or "")
        self._launcher = Launcher(timeout)
        self._claim: filelock.BaseFileLock | None = None

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self._launcher.stop()
        if self._claim is not None:
            self._claim.release()

    def _lock(self) -> None:
        """A run starts by emptying its folder, so only one runner at a time may make any here."""
        if self._claim is not None:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        claim = filelock.FileLock(self.folder / _LOCK, thread_local=False)
        try:
            with contextlib.suppress(NotImplementedError):  # Some network disks have no locks.
                claim.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"{self.folder} is in use by another process. Wait for that to end, and its runs will be "
                "reused, or choose another folder."
            ) from None
        self._claim = claim

    def folder_of(self, values: Mapping[str, Any]) -> Path:
        """Where the run with these inputs is kept."""
        return self.folder / digest_of(self._digest, sorted(values.items()))[:20]

    def has(self, values: Mapping[str, Any]) -> bool:
        """Whether the run with these inputs need not be made."""
        folder = self.folder_of(values)
        if folder not in self._known and self._is_current(folder) and (outcome := recall(folder)):
            self._known[folder] = outcome
        return folder in self._known

    def kept(self, values: Mapping[str, Any]) -> Outcome | None:
        """What became of the run with these inputs, even if it failed. Nothing is started."""
        folder = self.folder_of(values)
        return self._known[folder] if self.has(values) else recall_failure(folder)

    def run(self, rows: list[dict[str, Any]], may_fail: bool = False) -> list[Outcome]:
        """An outcome per row of inputs. Unless they ``may_fail``, it stops if the first ones all do."""
        if not all(map(self.has, rows)):
            self._lock()
        jobs = {self.folder_of(values): values for values in rows if not self.has(values)}
        results = self._locally(jobs) if self.client is None else self._on_cluster(jobs)
        bar = progress_bar(
            self.progress, "Simulating", total=len(rows), initial=len(rows) - len(jobs), unit="run"
        )
        with bar, contextlib.closing(results):
            for folder, outcome in results:
                self._known[folder] = outcome
                bar.update()
                all_failed = not may_fail and all(
                    each.outputs is None for each in self._known.values()
                )
                # A crash comes sooner than a result, so it is the first runs started that count.
                if all_failed and all(first in self._known for first in list(jobs)[:_FIRST_FEW]):
                    raise InputError(
                        f"The first {len(self._known)} runs all failed, so the rest were not started. "
                        f"From {folder}:\n{outcome.failure}"
                    )
        return [self._known[self.folder_of(values)] for values in rows]

    def dependencies(self) -> list[Dependency]:
        """What the finished runs were seen to read."""
        finished = (folder for folder, outcome in self._known.items() if outcome.outputs)
        return sorted({each for folder in finished for each in dependencies_in(folder) or ()})

    def _is_current(self, folder: Path) -> bool:
        if (read := dependencies_in(folder)) is None:
            return self.simulator._base is None
        return all(map(self._unchanged, read))

    def _empty(self, folder: Path, values: Mapping[str, Any]) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        text = json.dumps(values, indent=1)
        write_atomically(folder / "calibro-parameters.json", text, durable=False)

    def _locally(
        self, jobs: dict[Path, dict[str, Any]]
    ) -> Generator[tuple[Path, Outcome], None, None]:
        launcher, pool = self._launcher, futures.ThreadPoolExecutor(self.workers)

        def one(folder: Path) -> tuple[Path, Outcome]:
            self._empty(folder, jobs[folder])
            outcome = attempt(self.simulator, jobs[folder], folder, launcher)
            keep(outcome, folder)
            return folder, outcome

        try:
            for future in futures.as_completed([pool.submit(one, folder) for folder in jobs]):
                yield future.result()
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            launcher.stop()
            raise
        finally:
            pool.shutdown()

    def _on_cluster(
        self, jobs: dict[Path, dict[str, Any]]
    ) -> Generator[tuple[Path, Outcome], None, None]:
        batch = uuid.uuid4().hex
        simulator = self.client.submit(itself, self.simulator, key=f"simulator-{batch}")
        tasks = {
            folder: (simulator, values, self.timeout, batch) for folder, values in jobs.items()
        }
        results = map_on_cluster(self.client, run_on_worker, tasks, self.timeout)
        try:
            for folder, result in results:
                outcome, files = result or (Outcome(None, "Every worker that took it died."), {})
                self._empty(folder, jobs[folder])
                for name, content in files.items():
                    write_atomically(folder / Path(name).name, content)
                if read := dependencies_in(folder):  # What only the worker has cannot be watched.
                    write_atomically(
                        folder / DEPENDENCIES, json.dumps([*filter(self._unchanged, read)])
                    )
                keep(outcome, folder)
                yield folder, outcome
        finally:
            results.close()
            self.client.run(stop_batch, batch, on_error="ignore")
