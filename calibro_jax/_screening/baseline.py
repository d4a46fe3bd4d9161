"""What the runs and the boundary conditions lead one to expect of each reading. Nothing is calibrated."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from calibro_jax._screening.neighbours import departure, local_level, robust_sd

_NEAREST = (12, 64)  # runs, at least and at most; between those, the nearer half
_RANKING_STEPS = 2000  # are enough to tell which runs are near
_FIRST_PATTERNS, _MOST_PATTERNS = 6, 20  # of the runs: the first come before any condition
_STEPS_PER_COLUMN = 6  # With more columns, the regression could follow a spike.
_SLACK = 3.0  # The record may lie this many times further out than the runs are spread.
_DOUBTED = 2.5  # sds at which a change gets half the weight
_ITERATIONS = 12  # of reweighting, by which the weights have settled


@dataclass(frozen=True, eq=False)
class Baseline:
    """Each is (n,), on the fitted scale."""

    expected: np.ndarray  # up to a slow error
    sharpness: np.ndarray  # how far it and the runs stand out from their neighbours there


def nearest_runs(outputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of outputs (M, n) that lie nearest to the readings, the nearest first."""
    every = -(-len(values) // _RANKING_STEPS)
    distance = np.median(np.abs(outputs[:, ::every] - values[::every]), axis=1)
    return np.argsort(distance, kind="stable")[: np.clip(len(outputs) // 2, *_NEAREST)]


def _earlier(values: np.ndarray, steps: int) -> np.ndarray:
    return values[np.clip(np.arange(len(values)) - steps, 0, len(values) - 1)]


def _fading(values: np.ndarray, share: float) -> np.ndarray:
    bands = np.outer([1, -share], np.ones(len(values)))
    return linalg.solve_banded(
        (1, 0), bands, (1 - share) * (values - values[0]), check_finite=False
    )


def _columns(runs: np.ndarray, conditions: list[np.ndarray], reach: float) -> np.ndarray:
    """The likeliest first, each scaled so that its coefficient is of order one."""

    def scaled(columns: list[np.ndarray]) -> list[np.ndarray]:
        return [reach * (each - each[0]) / np.ptp(each) for each in columns if np.ptp(each) > 0]

    typical = np.median(runs, axis=0)
    _, singular, patterns = np.linalg.svd(runs - typical, full_matrices=False)
    spread = list(_SLACK * (singular[:, None] * patterns)[:_MOST_PATTERNS] / np.sqrt(len(runs)))
    delayed = [_earlier(typical, 1), _fading(typical, 0.6), _earlier(typical, -1)]
    delayed += [_earlier(each, 1) for each in conditions] + [_fading(c, 0.6) for c in conditions]
    columns = scaled([typical]) + spread[:_FIRST_PATTERNS] + scaled(conditions)
    columns += spread[_FIRST_PATTERNS:] + scaled(delayed)
    return np.column_stack(columns[: max(1, runs.shape[1] // _STEPS_PER_COLUMN)])


def find_baseline(
    values: np.ndarray, trusted: np.ndarray, runs: np.ndarray, conditions: list[np.ndarray]
) -> Baseline:
    """A robust regression of the ``trusted`` readings on the nearest runs (m, n) and the conditions.

    It fits the changes from step to step, so that a slow error does not blunt it.
    """
    reach = float(np.ptp(np.quantile(values[trusted], [0.02, 0.98]))) or float(np.ptp(values))
    columns = _columns(runs, conditions, reach)
    x, y = np.diff(columns[trusted], axis=0), np.diff(values[trusted])
    # A wild reading is tamed from the start, but a sharp event must be able to draw the fit.
    weights, sd = 1 / (1 + (y / (_SLACK * reach)) ** 2), max(robust_sd(y), 1e-3 * reach)
    for _ in range(_ITERATIONS):
        weighted = x * (weights / sd**2)[:, None]
        normal = weighted.T @ x + np.eye(x.shape[1])
        coefficients = linalg.lstsq(normal, weighted.T @ y, lapack_driver="gelsy")[0]
        miss = y - x @ coefficients
        sd = max(robust_sd(miss), 1e-3 * reach)
        weights = 1 / (1 + (miss / (_DOUBTED * sd)) ** 2)
    expected = columns @ coefficients
    sharp = np.maximum(np.abs(departure(expected)), np.abs(departure(runs[:5])).mean(0))
    return Baseline(expected, np.maximum(sharp, ndimage.maximum_filter1d(sharp, 3) / 2))


def with_slow_error(baseline: Baseline, values: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The expected readings, brought to the level of the trusted ones around them."""
    slow = local_level((values - baseline.expected)[trusted])
    return baseline.expected + np.interp(np.arange(len(values)), np.flatnonzero(trusted), slow)
