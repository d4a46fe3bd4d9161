"""A reading beside those around it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calibro_jax._data.noise import MAD_TO_SD

_EACH_SIDE = 3  # The median of six neighbours is unmoved by two spikes among them.
_SAME = 1e-10  # of a series' size: averaging equal readings leaves rounding in the last digits


def robust_sd(values: np.ndarray) -> float:
    """About zero, from the median size."""
    return MAD_TO_SD * float(np.median(np.abs(values))) if len(values) else 0.0


def local_level(values: np.ndarray) -> np.ndarray:
    """The median of each value's neighbours along the last axis, without the value itself."""
    padding = [(0, 0)] * (values.ndim - 1) + [(_EACH_SIDE, _EACH_SIDE)]
    windows = sliding_window_view(np.pad(values, padding, "reflect"), 2 * _EACH_SIDE + 1, axis=-1)
    return np.median(np.delete(windows, _EACH_SIDE, axis=-1), axis=-1)


def departure(values: np.ndarray) -> np.ndarray:
    """Of each value from its `local_level`."""
    return values - local_level(values)


def levels(values: np.ndarray) -> np.ndarray:
    """Whole numbers that are equal where the values are, and in the same order."""
    return np.round(values / (_SAME * np.abs(values).max() or 1.0)).astype(np.int64)


def resolution(values: np.ndarray) -> float:
    """The step to which readings were rounded; next to nothing if they were not."""
    distinct = np.diff(values[np.unique(levels(values), return_index=True)[1]])
    return float(np.quantile(distinct, 0.25)) if len(distinct) else 0.0


def stretches(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first position and the length of each run of equal labels."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    return starts, np.diff(starts, append=len(labels))
