"""How much of the discrepancy each boundary condition explains alone."""

import numpy as np

from calibro_jax._emulator.kernels import correlation
from calibro_jax._model.solvers import DiscrepancyData, pivoted_cholesky
from calibro_jax._runtime.threads import on_every_core

_RANK = 256  # more than one condition's kernel ever needs
_LEAST_ROUGHNESS = 0.5  # that the interpolating steps are chosen for


def explained_share(data: DiscrepancyData, draws: np.ndarray, condition: int) -> np.ndarray:
    """R² of one condition per draw of the hyperparameters (Monari, section 2.3, Discrepancy analysis).

    With every other α at 1 the kernel is one-dimensional, and a few dozen points interpolate it
    to rounding. Variances are mean squares, which do not depend on how H is chosen.
    """
    points = data.points[:, data.owner == condition]
    roughness = np.exp(draws[:, 2 + condition])
    roughest = np.full(points.shape[1], max(roughness.max(), _LEAST_ROUGHNESS))
    pivots = pivoted_cholesky(lambda a, b: correlation(a, b, roughest, np), points, _RANK)
    steps, interpolator = pivots.interpolator(_RANK)
    interpolator *= data.weight[:, None]
    interpolator -= data.frame @ (data.frame.T @ interpolator)
    directions, triangle = np.linalg.qr(interpolator)
    seen = directions.T @ data.outside
    distance = 4 * np.sum((points[steps, None] - points[steps]) ** 2, axis=-1)
    squares = []
    for log_ratio, each in zip(draws[:, 0] + draws[:, 1], roughness):
        # The constant lies inside K, so leaving it out of the kernel only avoids rounding.
        signal = triangle @ np.expm1(-each * distance) @ triangle.T
        signal *= np.exp(log_ratio) * data.variance
        predicted = signal @ np.linalg.solve(signal + np.eye(len(seen)), seen)
        squares.append(predicted @ predicted)
    return np.array(squares) / max(data.outside @ data.outside, np.finfo(float).tiny)


def excess_shares(data: DiscrepancyData, draws: np.ndarray) -> np.ndarray:
    """R̃² (S, draws): each condition's R² less the decoy's (Monari, section 2.3, Discrepancy analysis)."""
    *shares, decoy = on_every_core(
        lambda index: explained_share(data, draws, index), range(data.conditions)
    )
    return np.array(shares) - decoy
