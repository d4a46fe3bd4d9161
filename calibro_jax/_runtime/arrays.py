"""Arrays padded to a few shapes, so that fits of similar size share their compiled programs."""

from typing import Any

import numpy as np

# A NumPy or a JAX array. Pytrees are built with NumPy leaves, which take the caller's precision.
Array = Any

DIFFERENCE = 1e-6  # of a prior sd or a range, for a forward difference that keeps about six digits
CHUNK = 128  # draws per compiled call: enough to hide the call, and few enough for any memory
LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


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


def spread_over(
    values: np.ndarray, active: np.ndarray, others: np.ndarray | float = 0.0
) -> np.ndarray:
    """Values (..., k) in the k places that are true in ``active``, and ``others`` in the rest."""
    whole = np.array(np.broadcast_to(others, (*values.shape[:-1], len(active))))
    whole[..., active] = values
    return whole
