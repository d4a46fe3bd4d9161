"""The settings in force during a fit, and work spread over the cores."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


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
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)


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


def _threads_help() -> bool:
    # Programs that span several devices must not interleave their collectives.
    return cores() > 1 and jax.local_device_count() == 1


def on_every_core(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over threads, in order. XLA and LAPACK release the interpreter lock."""

    abandoned = _abandoned.get()

    def task(item: Item) -> Result:
        _abandoned.set(abandoned)
        with fitting():
            return function(item)

    work = list(items)
    if len(work) < 2 or not _threads_help():
        return [task(item) for item in work]
    pool = ThreadPoolExecutor(min(cores(), len(work)))
    try:
        return list(pool.map(task, work))
    finally:
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """End work in the background that nobody waits for any longer."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


@contextmanager
def in_background(function: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start a function in a thread, and yield what waits for its result.

    If the block is left early, as by an error or an interruption, it ends at its next program.
    """
    if not _threads_help():
        yield functools.cache(function)
        return
    abandoned = threading.Event()

    def task() -> Result:
        _abandoned.set(abandoned)
        with fitting():
            return function()

    with ThreadPoolExecutor(1, "calibro-background") as pool:
        try:
            yield pool.submit(task).result
        finally:
            abandoned.set()
