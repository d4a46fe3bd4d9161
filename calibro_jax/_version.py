"""Which code a result came from."""

import functools
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from platform import python_version

__version__ = "0.3.0"
_installed = functools.cache(metadata.version)


@functools.cache
def source_digest() -> str:
    """A hash of the package's code, which tells apart two checkouts of one version."""
    root, total = Path(__file__).parent, sha256()
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        total.update(path.relative_to(root).as_posix().encode())
        total.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:12]


def versions() -> dict[str, str]:
    """The versions of this package, of Python and of the numerical libraries."""
    libraries = {name: _installed(name) for name in ("jax", "numpy", "scipy", "optax")}
    return {"calibro_jax": __version__, "python": python_version(), **libraries}
