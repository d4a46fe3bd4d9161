"""Precision, threads and devices: how compiled work is laid out on the machine at hand."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

# A NumPy or a JAX array. Pytrees are built with NumPy leaves, which take the caller's precision.
Array = Any


class _SingleBlasThread:
    """Holds BLAS at one thread while any fit runs, then restores the user's setting.

    The matrices are small, so one task per core beats one threaded factorisation at a time.
    The limit is process-wide, hence the count of fits that hold it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController()
            if self._holders == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.restore_original_limits()


_single_blas_thread = _SingleBlasThread()


@contextmanager
def fitting() -> Iterator[None]:
    """Run in float64 under JAX's standard promotion rules, and restore everything afterwards."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        _single_blas_thread,
    ):
        yield


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_every_core(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over threads, in order. XLA and LAPACK release the interpreter lock."""

    def task(item: Item) -> Result:
        with fitting():
            return function(item)

    work = list(items)
    # Programs that span several devices must not interleave their collectives.
    if len(work) < 2 or cores() == 1 or jax.local_device_count() > 1:
        return [task(item) for item in work]
    pool = ThreadPoolExecutor(min(cores(), len(work)))
    try:
        return list(pool.map(task, work))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def working_memory() -> int:
    """Bytes that one vmapped batch may take: a share of an accelerator, or a CPU's cache."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return 8 << 20
    return int((device.memory_stats() or {}).get("bytes_limit", 4 << 30)) // 8


def batches_can_deadlock() -> bool:
    """Before JAX 0.12, a large batch of factorisations waits for the CPU pool that it runs on.

    Programs that do so at the same time can take every thread of the pool, and then none ends.
    """
    return jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"


def vector_width(bytes_per_chain: float, most: int, matrix_size: int | None) -> int:
    """How many chains to vmap at once: a power of two that fits the working memory.

    ``matrix_size`` is the order of the largest matrix that a chain factorises, if that is known.
    """
    fits = working_memory() / bytes_per_chain
    if batches_can_deadlock():  # A batch this small is factorised in place.
        fits = min(fits, 70_000 / matrix_size**3 if matrix_size else 1)
    return min(most, 1 << int(np.log2(max(1.0, fits))))


def padded_size(size: int, multiple: int) -> int:
    """Round a size up, so that fits of similar sizes share their compiled programs."""
    return max(multiple, -(-size // multiple) * multiple)


def padded_components(count: int) -> int:
    """The padded size of a basis. Most have between 8 and 16 components."""
    return max(16, padded_size(count, 8))


def pad(array: Array, *shape: int, fill: float = 0.0) -> np.ndarray:
    """Extend an array at the end of each axis to ``shape``."""
    array = np.asarray(array, dtype=float)
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return np.pad(array, widths, constant_values=fill)
