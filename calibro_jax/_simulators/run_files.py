"""Files that travel with a simulator, and are written into each run's folder."""

from collections.abc import Iterable
from pathlib import Path

from calibro_jax._reading.decoding import read_bytes
from calibro_jax._simulators.simulator import PathLike

Files = dict[str, tuple[bytes, int]]  # By path in the folder: content and permissions.


def place_of(given: Path) -> Path:
    """Nothing may land outside a run's folder, so a path that leaves the base is flattened."""
    return Path(given.name) if given.is_absolute() or ".." in given.parts else given


def gather_files(paths: Iterable[PathLike], base: Path) -> Files:
    """Read files, and all that folders hold."""
    files = {}
    for given in map(Path, paths):
        source = base / given
        for path in (
            sorted(p for p in source.rglob("*") if p.is_file()) if source.is_dir() else [source]
        ):
            name = (place_of(given) / path.relative_to(source)).as_posix()
            files[name] = read_bytes(path), path.stat().st_mode & 0o777
    return files


def write_files(files: Files, folder: Path) -> None:
    """The inverse of `gather_files`."""
    for name, (content, mode) in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
        (folder / name).chmod(mode | 0o600)
