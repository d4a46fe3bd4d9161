"""Hashes by which a simulator's inputs are known again."""

import os
from hashlib import sha256
from pathlib import Path
from typing import Any

_LARGEST_HASHED = 32 << 20  # bytes: reading more for each look-up would be felt


def digest_of(*parts: Any) -> str:
    """A hash of texts, bytes and containers of those."""
    return sha256(repr(parts).encode()).hexdigest()


def file_stamp(path: Path) -> object:
    """A small file's content, which a copy or a checkout keeps; a large one's size and date."""
    status = path.stat()
    if status.st_size < _LARGEST_HASHED and os.access(path, os.R_OK):
        return sha256(path.read_bytes()).hexdigest()
    return status.st_size, status.st_mtime
