"""A mixture of normals that resembles weighted draws, which have about unit covariance."""

from typing import NamedTuple

import numpy as np
from scipy import special

# Components to try, and steps of expectation-maximisation for each.
_SIZES, _STEPS = (1, 2, 4, 8, 16), 25
_DRAWS_PER_NUMBER = 4  # effective draws, for each number that describes a component
_WORTH_DOUBLING = 0.02  # nats per held-out draw
_IMAGINED_VARIANCE = 0.05  # of one draw that is added to each component, so that none collapses


class Normals(NamedTuple):
    """Components. The densities leave out the powers of 2π."""

    shares: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # (K, d, d)

    @property
    def whitening(self) -> np.ndarray:
        """Inverse Cholesky factors (K, d, d)."""
        return np.linalg.inv(np.linalg.cholesky(self.covariances))

    @property
    def log_peaks(self) -> np.ndarray:
        """Each one's log density at its mean, with its share."""
        return np.log(self.shares) - np.linalg.slogdet(self.covariances)[1] / 2

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each one's log density (K, n)."""
        whitened = (points - self.means[:, None]) @ self.whitening.transpose(0, 2, 1)
        return self.log_peaks[:, None] - np.sum(whitened**2, axis=2) / 2


def _fitted(points: np.ndarray, counts: np.ndarray, belongs: np.ndarray) -> Normals:
    """From the share (K, n) of each point that each component has. ``counts`` sum to the effective size."""
    own = belongs * counts
    sizes = own.sum(1) + 1e-9
    means = own @ points / sizes[:, None]
    offsets = points - means[:, None]
    scatter = (own[..., None] * offsets).transpose(0, 2, 1) @ offsets
    scatter += _IMAGINED_VARIANCE * np.eye(points.shape[1])
    return Normals(sizes / sizes.sum(), means, scatter / np.maximum(sizes, 1)[:, None, None])


def _improved(normals: Normals, points: np.ndarray, counts: np.ndarray) -> Normals:
    for _ in range(_STEPS if len(normals.shares) > 1 else 1):
        normals = _fitted(points, counts, special.softmax(normals.log_terms(points), axis=0))
    return normals


def _doubled(normals: Normals, points: np.ndarray, counts: np.ndarray) -> Normals:
    """Each component is cut across the direction in which its points are most skewed or bent."""
    halves = []
    belongs = special.softmax(normals.log_terms(points), axis=0)
    for own, mean, whitening in zip(belongs, normals.means, normals.whitening):
        x = (points - mean) @ whitening.T
        third = np.stack([(x * (own * counts * axis)[:, None]).T @ x for axis in x.T])
        side = x @ np.linalg.eigh(np.einsum("ijk,ljk->il", third, third))[1][:, -1] > 0
        halves += [own * side, own * ~side]
    return _fitted(points, counts, np.array(halves))


def fit_normals(points: np.ndarray, weights: np.ndarray) -> Normals:
    """With as many components as held-out points (n, d) bear out."""
    counts, size = weights * weights.sum() / (weights @ weights), points.shape[1]
    held = np.arange(len(points)) % 4 == 3
    numbers = _DRAWS_PER_NUMBER * (size + 1) * (size + 2) / 2
    best, score = _fitted(points, counts, np.ones((1, len(points)))), -np.inf
    trial, training = best, (points[~held], counts[~held])
    for components in (each for each in _SIZES if each * numbers < counts.sum()):
        trial = _improved(_doubled(trial, *training) if components > 1 else trial, *training)
        fit = np.average(special.logsumexp(trial.log_terms(points[held]), 0), weights=counts[held])
        if fit > score + _WORTH_DOUBLING:
            best, score = trial, fit
        elif components > 2:  # Two components can gain nothing where four would.
            break
    return _improved(best, points, counts)
