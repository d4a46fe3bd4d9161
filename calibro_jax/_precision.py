"""Using one NumPy array in both float32 and float64 programs.

JAX remembers the conversion of an array for as long as a traced program holds it, whatever the
precision in force later. The second precision then fails, or computes with the first one's digits.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def fresh(tree: Tree) -> Tree:
    """The same data in views that JAX has not met."""
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def _forget_if_stale(simulate: Callable[..., Any], count: int, other: str) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stale = other in str(jax.make_jaxpr(lambda z: simulate(z))(np.ones(count)))
    except Exception:  # If the fault is the simulator's own, its real call reports it.
        stale = True
    if stale:
        jax.clear_caches()
        gc.collect()


@contextmanager
def borrowing(simulate: Any, count: int) -> Iterator[None]:
    """Around float64 work with a float32 caller's simulator, whose arrays are not ours to renew.

    JAX's caches are cleared on the way in or out, and only if they hold such an array.
    """
    if not callable(simulate) or jax.config.values["jax_enable_x64"]:
        yield
        return
    with jax.enable_x64(True):
        _forget_if_stale(simulate, count, "f32[")
    try:
        yield
    finally:
        _forget_if_stale(simulate, count, "f64[")
