"""What suits the device: the form of a program, and how many chains it takes at once."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from calibro_jax._errors import check_choice

_CPU_CACHE_BYTES = 8 << 20  # A batch that spills out of the cache is slower than a loop.
_ACCELERATOR_SHARE = 8  # One batch takes an eighth of its memory; gradients need several.
_IN_PLACE_OPERATIONS = 70_000  # jaxlib factorises a batch this small without its thread pool.


def on_accelerator() -> bool:
    """Whether to run searches side by side and filters as associative scans.

    Both do more arithmetic in far fewer calls, which is slower on a CPU. Setting
    ``CALIBRO_JAX_DEVICE_STYLE`` to ``accelerator`` or ``cpu`` overrides the choice.
    """
    style = os.environ.get("CALIBRO_JAX_DEVICE_STYLE", "")
    check_choice("CALIBRO_JAX_DEVICE_STYLE", style, ("", "cpu", "accelerator"))
    return style == "accelerator" if style else jax.default_backend() != "cpu"


@functools.cache
def _working_memory() -> int:
    """Bytes that one vmapped batch may take: a share of an accelerator, or a CPU's cache."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return _CPU_CACHE_BYTES
    return int((device.memory_stats() or {}).get("bytes_limit", 4 << 30)) // _ACCELERATOR_SHARE


def _batches_can_deadlock() -> bool:
    """Before JAX 0.12, a large batch of factorisations waits for the CPU pool that it runs on.

    Programs that do so at the same time can take every thread of the pool, and then none ends.
    """
    return jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"


def vector_width(bytes_per_chain: float, most: int, matrix_size: int | None) -> int:
    """How many chains to vmap at once: a power of two that fits the working memory.

    ``matrix_size`` is the order of the largest matrix that a chain factorises, if that is known.
    """
    fits = _working_memory() / bytes_per_chain
    if _batches_can_deadlock():
        fits = min(fits, _IN_PLACE_OPERATIONS / matrix_size**3 if matrix_size else 1)
    return min(most, 1 << int(np.log2(max(1.0, fits))))


def map_in_batches(function: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """``vmap`` over rows, ``width`` at a time."""
    if 1 < width == len(jax.tree.leaves(rows)[0]):  # `lax.map` cannot batch a leaf that is empty.
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=width if width > 1 else None)
