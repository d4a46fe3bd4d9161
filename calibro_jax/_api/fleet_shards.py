"""Where a fleet's shards run, and how they are kept so that a killed job goes on."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

import jax
import numpy as np

from calibro_jax._atomic import write_atomically
from calibro_jax._fleet.member_fits import MemberFits, Shard, run_here
from calibro_jax._simulators.fingerprint import fingerprint
from calibro_jax._simulators.runner.cluster import map_on_cluster
from calibro_jax._storage.manifest import pack, unpack
from calibro_jax._version import source_digest


def _digest(shard: Shard) -> str:
    """Of all that its result depends on."""
    problem = shard.problem
    functions = [
        getattr(getattr(each.named, "model", None), "function", None) for each in problem.series
    ]
    described = (
        source_digest(),
        shard.static,
        shard.keeps_draws,
        [
            (each.settings, type(each.named).__name__, getattr(each.processes, "kernel", ""))
            for each in problem.series
        ],
        [
            getattr(getattr(each.named, "model", None), "__module__", None)
            for each in problem.series
        ],
        [each and fingerprint(getattr(each, "func", each), {}) for each in functions],
        problem.simulator and problem.simulator.text,
    )
    total = sha256(repr(described).encode())
    for leaf in map(
        np.asarray,
        jax.tree.leaves((problem, shard.effort, shard.members, shard.guides, shard.seeds)),
    ):
        total.update(repr(leaf.shape).encode() + leaf.tobytes())
    return total.hexdigest()[:24]


def _read(path: Path) -> MemberFits | None:
    """None for a file that is missing or damaged, whose shard is simply run again."""
    try:
        with np.load(path) as file:
            return unpack(file["manifest"].tobytes(), file["arrays"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _write(path: Path, found: MemberFits) -> None:
    buffer, (manifest, arrays) = io.BytesIO(), pack(found)
    np.savez(buffer, manifest=np.frombuffer(manifest, np.uint8), arrays=arrays)
    write_atomically(path, buffer.getvalue(), durable=False)


@dataclass(frozen=True)
class Shards:
    """An `Executor` on a Dask cluster or here, which keeps its results in a folder if it has one."""

    client: Any
    folder: Path | None
    patience: float

    def _results(self, shards: dict[int, Shard]) -> Iterator[tuple[int, MemberFits]]:
        if self.client is None:
            yield from zip(shards, run_here(list(shards.values())))
            return
        jobs = {index: (shard,) for index, shard in shards.items()}
        for index, found in map_on_cluster(self.client, Shard.run, jobs, self.patience):
            yield index, shards[index].run() if found is None else found

    def __call__(self, shards: Sequence[Shard]) -> Iterator[MemberFits]:
        # The likelihoods of a fleet that shares everything are not stored. Such a fleet is small.
        paths = {
            index: self.folder / "members" / f"{_digest(shard)}.npz"
            for index, shard in enumerate(shards)
            if self.folder is not None and not shard.gives_errors
        }
        done = {index: found for index, path in paths.items() if (found := _read(path)) is not None}
        coming = self._results(
            {index: shard for index, shard in enumerate(shards) if index not in done}
        )
        for wanted in range(len(shards)):
            while wanted not in done:
                index, done[index] = next(coming)  # noqa: B020
                if index in paths:
                    _write(paths[index], done[index])
            yield done.pop(wanted)
