"""Compiled programs on disk, so that only the first fit on a machine compiles them.

An entry is machine code, and so is taken only from a folder that nobody else can write to. Any
fault of the cache costs a compilation and nothing more.
"""

import contextlib
import functools
import os
import pickle
import platform
import re
import sys
from hashlib import sha256
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable

from calibro_jax._atomic import write_atomically
from calibro_jax._version import versions

_MOST_BYTES = 256 << 20  # A fit of new shapes adds two or three megabytes.
_SUFFIX = ".program"
_CHECKSUM_BYTES = sha256().digest_size


def _folder() -> Path | None:
    """The cache, or None if it is turned off or cannot be trusted."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("CALIBRO_JAX_CACHE", os.path.join(home, "calibro-jax"))
    if not root or jax.device_count() > 1:  # An entry does not say which device it is for.
        return None
    folder = Path(root, "programs")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    private = sys.platform == "win32" or status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if private else None


@functools.cache
def _machine() -> str:
    """What machine code depends on. A home folder can be shared by unlike processors."""
    info, device = Path("/proc/cpuinfo"), jax.devices()[0]
    text = info.read_text() if info.exists() else platform.processor()
    features = re.findall(r"(?m)^(?:flags|Features|model name).*", text)[:2] or text
    builds = metadata.version("jaxlib"), device.client.platform_version
    return repr((versions(), builds, platform.machine(), features, device.device_kind))


def _path(identity: str) -> Path | None:
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if isinstance(value, str | int | float) and "cache" not in name
    }
    key = repr((identity, _machine(), os.environ.get("XLA_FLAGS"), sorted(settings.items())))
    folder = _folder()
    return folder and folder / (sha256(key.encode()).hexdigest() + _SUFFIX)


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK when it first lowers a factorisation. A loaded program would crash without."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def load_program(identity: str) -> jax.stages.Compiled | None:
    """The program that was stored under this description, on a machine like this one."""
    path = _path(identity)
    if path is None:
        return None
    try:
        content = path.read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if sha256(body).digest() != checksum:
            return None
        _bind_lapack()
        program = serialize_executable.deserialize_and_load(*pickle.loads(body))
        path.touch()
    except Exception:  # XLA and pickle have classes of their own.
        return None
    return program


def store_program(identity: str, program: jax.stages.Compiled) -> None:
    """Keep a program, and drop the least recently used beyond the limit."""
    path = _path(identity)
    # What comes out of JAX's own cache cannot be written again whole, so that cache takes over.
    if path is None or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(Exception):  # a full disk, or a program that cannot be serialised
        body = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, sha256(body).digest() + body)
        entries = {entry: entry.stat() for entry in path.parent.glob("*" + _SUFFIX)}
        total = 0
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime_ns):
            total += entries[entry].st_size
            if total > _MOST_BYTES:
                entry.unlink(missing_ok=True)
