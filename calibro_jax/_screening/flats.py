"""Readings that repeat exactly, as a working sensor's do not: stuck, or at the end of its range."""

import numpy as np

from calibro_jax._screening.neighbours import levels, resolution, stretches

_FEWEST_LEVELS = 8  # A series with fewer is a switch or a setting, which repeats by nature.
_SHORTEST = 4  # equal readings: fewer prove nothing, however finely the sensor resolves
_CHANCE = 1e-3  # of so long a stretch in the whole record, if ties fell at random
_ROUNDED = 0.1  # A sensor that ties this often is coarse, and ties most where the signal turns.
_LONGER = 3  # Its stuck stretch is this many times as long as nearly all others,
_MOVED = 4  # and hides a change of this many of its steps.
_STATE = 3  # A value that is held on so many separate occasions is a setting.
_PILED = 5  # times as many readings at a limit as at each of the values beside it


def can_repeat(values: np.ndarray) -> bool:
    """Whether the series takes so few values that repeats say nothing."""
    return len(np.unique(levels(values))) < _FEWEST_LEVELS


def stuck_stretches(values: np.ndarray, expected: np.ndarray | None = None) -> list[np.ndarray]:
    """The positions of each. Its first reading was still true, and is not among them."""
    labels = levels(values)
    starts, lengths = stretches(labels)
    ties = (np.sum(lengths > 1) + 1) / (len(lengths) + 2)
    long = (lengths >= _SHORTEST) & (len(lengths) * ties ** (lengths - 1.0) < _CHANCE)
    held, occasions = np.unique(labels[starts[long]], return_counts=True)
    long &= ~np.isin(labels[starts], held[occasions >= _STATE])
    if values.min() == 0 or values.max() == 0:  # night, calm, or a plant that is off
        long &= values[starts] != 0
    if ties > _ROUNDED:
        long &= lengths > _LONGER * np.quantile(lengths, 0.95)
    found, step = [], max(resolution(values), np.median(np.abs(np.diff(values[starts]))))
    for start, end in zip(starts[long], (starts + lengths)[long]):
        hidden = abs(values[min(end, len(values) - 1)] - values[start])
        if expected is not None:
            hidden = max(hidden, float(np.ptp(expected[start:end])))
        if ties <= _ROUNDED or hidden >= _MOVED * step:
            found.append(np.arange(start + 1, end))
    return found


def at_limit(values: np.ndarray, upper: bool) -> np.ndarray:
    """The positions of the largest or the smallest value, if readings pile up on it."""
    labels = levels(values) * (-1 if upper else 1)
    distinct, counts = np.unique(labels, return_counts=True)
    piled = counts[0] >= max(_SHORTEST, _PILED * counts[1:4].mean())
    return np.flatnonzero((labels == distinct[0]) & piled)
