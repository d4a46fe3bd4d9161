"""Which parameters matter, and which are inert."""

import numpy as np

from calibro_jax._emulator.shared_kernel import SharedKernel
from calibro_jax._priors.prior_table import PriorTable

# In units of the error. Together, the inert parameters then move no mean by more than this many sd.
_NEGLIGIBLE_EFFECT = 0.3


def effects(
    emulator: SharedKernel, priors: PriorTable, points: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """How far (P,) each parameter moves the series, when drawn anew from its prior at ``points``.

    Over the priors, the square is Jansen's estimate of the total Sobol index, times the variance.
    """
    drawn, base = priors.quantile(generator.random(points.shape)), emulator.coefficients(points)
    swapped = (np.where(mask, drawn, points) for mask in np.eye(points.shape[1], dtype=bool))
    squares = [np.sum((emulator.coefficients(each) - base) ** 2) for each in swapped]
    return np.sqrt(np.array(squares) / (2 * len(points)))


def inert(effect: np.ndarray) -> np.ndarray:
    """True for the weakest parameters, as many as have no effect to speak of together."""
    order = np.argsort(effect)
    held = np.zeros(len(effect), bool)
    held[order[:-1]] = np.cumsum(effect[order[:-1]] ** 2) < _NEGLIGIBLE_EFFECT**2
    return held
