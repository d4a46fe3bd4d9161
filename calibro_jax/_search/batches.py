"""Choosing the next runs among the particles."""

import numpy as np

from calibro_jax._search.ladder import Ladder
from calibro_jax._search.particles import Particles

_ENOUGH = 0.01  # variance, in units of the tolerance: below this a particle asks for no more runs
_PROMISING_SHARE = 0.5  # of a batch goes to the particles that should fit best, the rest to all


def choose_batch(ladder: Ladder, particles: Particles, tolerance: float, count: int) -> np.ndarray:
    """Up to ``count`` of the particles, by `most_informative`."""
    size = len(particles.rungs)
    covariance, noise = np.zeros((size, size)), np.zeros(size)
    for index in np.unique(particles.rungs):
        emulator, own = ladder.rungs[index].emulator, np.flatnonzero(particles.rungs == index)
        scale = emulator.spread.sum() / tolerance
        covariance[np.ix_(own, own)] = scale * emulator.covariance(particles.parameters[own])
        noise[own] = scale * emulator.form.nugget + 1e-12
    promising = particles.expected <= np.quantile(particles.expected, 1 / 3)
    return most_informative(covariance, noise, promising, count)


def most_informative(
    covariance: np.ndarray, noise: np.ndarray, promising: np.ndarray, count: int
) -> np.ndarray:
    """Up to ``count`` of some places, whose runs would tell most about the others.

    Each in turn removes the largest share of the emulator's variance, summed over the places. That
    needs no outputs, so a whole batch can run at once. The emulator's ``covariance`` (n, n) and its
    ``noise`` (n,) are in units of the measurements' variance.
    """
    chosen: list[int] = []
    free, covariance = np.ones(len(noise), bool), covariance.copy()
    while free.any() and len(chosen) < count:
        variance = np.maximum(np.diag(covariance), 0)
        weights = 1 / (variance + _ENOUGH)
        if len(chosen) < _PROMISING_SHARE * count:
            weights *= promising
        gains = weights @ np.minimum(covariance**2 / (variance + noise), variance[:, None])
        row = int(np.argmax(np.where(free, gains, -1)))
        covariance -= np.outer(covariance[row], covariance[row]) / (variance[row] + noise[row])
        chosen.append(row)
        free[row] = False
    return np.array(chosen, int)
