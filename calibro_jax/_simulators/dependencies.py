"""The files that a run was seen to read, by which it is known to be stale."""

import contextlib
import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from calibro_jax._simulators.digests import file_stamp

DEPENDENCIES = "calibro-dependencies.json"


class Dependency(NamedTuple):
    """A file as it was read. Its relative path follows a project that is moved or copied."""

    path: str
    relative: str
    stamp: str


@functools.lru_cache(maxsize=4096)
def _stamp(path: str, size_and_date: tuple[int, int]) -> str:
    """Every run of a worker lists the same files."""
    return str(file_stamp(Path(path)))


def as_read(read: Mapping[str, tuple[int, int]], base: str) -> list[Dependency]:
    """From each file's size and date when it was opened. One that has changed since matches nothing."""
    found = []
    for path, opened in sorted(read.items()):
        with contextlib.suppress(FileNotFoundError):  # a temporary file
            status = os.stat(path)
            same = (status.st_size, status.st_mtime_ns) == opened
            same_drive = Path(path).drive == Path(base).drive
            relative = os.path.relpath(path, base) if same_drive else path
            found.append(Dependency(path, relative, _stamp(path, opened) if same else ""))
    return found


def dependencies_in(folder: Path) -> list[Dependency] | None:
    """What the run in a folder read, or None if that is not on record."""
    try:
        return [Dependency(*each) for each in json.loads((folder / DEPENDENCIES).read_bytes())]
    except (OSError, ValueError, TypeError):
        return None


class Freshness:
    """Tells whether dependencies are as they were, and reads each file once to do so."""

    def __init__(self, base: str) -> None:
        self._base = base
        self._stamp = functools.cache(lambda path: str(file_stamp(path)))

    def __call__(self, dependency: Dependency) -> bool:
        # There is no telling whether the simulator names it by the one path or the other.
        places = {
            Path(dependency.path),
            Path(os.path.normpath(Path(self._base, dependency.relative))),
        }
        return {self._stamp(path) for path in places if path.is_file()} == {dependency.stamp}
