"""The least-squares solver: damped Gauss-Newton steps on the host, for many problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_EASING, _STIFFENING = (
    0.2,
    8.0,
)  # of the damping, after a step that gains and after one that does not
_MOST_DAMPING = 1e6  # of the mean curvature: steps are then lost in rounding


class Expansion(NamedTuple):
    """Some of the problems, each near its own position."""

    slope: np.ndarray  # (n, P), Jᵀr
    curvature: np.ndarray  # (n, P, P), JᵀJ
    square: np.ndarray  # (n,), rᵀr
    squares_at: Callable[[np.ndarray], np.ndarray]  # from positions (k, n, P) to theirs (k, n)


def expansion(
    misses: np.ndarray, jacobian: np.ndarray, squares_at: Callable[[np.ndarray], np.ndarray]
) -> Expansion:
    """From whitened misses (n, D) and their derivatives (n, P, D)."""
    slope, curvature = (
        (jacobian @ misses[:, :, None])[:, :, 0],
        jacobian @ jacobian.transpose(0, 2, 1),
    )
    return Expansion(slope, curvature, np.sum(misses**2, axis=1), squares_at)


def least_squares(
    expand: Callable[[np.ndarray, np.ndarray], Expansion],
    starts: np.ndarray,
    bounds: tuple[float, float],
    *,
    steps: int,
    settled: Callable[[np.ndarray], np.ndarray | float],
    centres: np.ndarray | None = None,
    pull: float = 0.0,
    lengths: tuple[float, ...] = (1.0,),
    damping: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The positions (n, P) of least ``|misses|² + pull |x - centre|²`` within the bounds, and that cost.

    Args:
        expand: From some positions, and which rows of ``starts`` they belong to.
        starts: (n, P). No step moves a coordinate by more than 1.
        bounds: Of every coordinate. One that is pressed against a bound stays out of the step.
        steps: The most to take.
        settled: From a cost to the gain that is too small to go on for.
        centres: (n, P), of a normal prior.
        pull: Its precision.
        lengths: Of a step, which are all tried at once.
        damping: Levenberg's first, as a share of the mean curvature. A prior's pull needs none.
    """
    x, (count, width) = np.clip(starts, *bounds), starts.shape
    centres = np.zeros_like(x) if centres is None else centres
    rows, dampings, costs = np.arange(count), np.full(count, damping), np.zeros(count)
    for _ in range(steps):
        here, local = x[rows], expand(x[rows], rows)
        slope = local.slope + pull * (here - centres[rows])
        free = ~np.where(slope > 0, here <= bounds[0], here >= bounds[1])
        curvature = local.curvature * free[:, :, None] * free[:, None, :]
        diagonal = (
            pull + (dampings[rows] / width + 1e-12) * np.trace(curvature, axis1=1, axis2=2) + 1e-300
        )
        system = curvature + diagonal[:, None, None] * np.eye(width)
        step = -np.linalg.solve(system, (slope * free)[:, :, None])[:, :, 0]
        step /= np.maximum(1, np.abs(step).max(1, keepdims=True))
        trials = np.clip(here + np.array([0, *lengths])[:, None, None] * step, *bounds)
        cost = np.vstack([local.square, np.nan_to_num(local.squares_at(trials[1:]), nan=np.inf)])
        cost += pull * np.sum((trials - centres[rows]) ** 2, axis=2)
        x[rows], costs[rows] = trials[cost.argmin(0), np.arange(len(rows))], cost.min(0)
        gain, used = cost[0] - costs[rows], dampings[rows]
        dampings[rows] *= np.where(gain > 0, _EASING, _STIFFENING)
        # A short step that is the damping's doing says nothing of how much there is to gain.
        promised = -np.sum(slope * step, axis=1)
        done = np.maximum(gain, promised * (used > 0)) <= settled(costs[rows])
        if not len(rows := rows[~(done & (used <= damping)) & (used < _MOST_DAMPING)]):
            break
    return x, costs
