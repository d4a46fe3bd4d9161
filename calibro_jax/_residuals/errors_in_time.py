"""A residual as fixed effects, white noise and an Ornstein-Uhlenbeck process, fitted in O(N)."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

_RANK_TOLERANCE = 1e-5  # of unit columns: the Gram matrices square it
_LOG_RATIO_RANGE = (-9.0, 14.0)  # from a process that cannot be seen to a noise that cannot


@dataclass(frozen=True, eq=False)
class ErrorFit:
    """The restricted likelihood at some shape of the noise."""

    log_likelihood: float
    log_ratio: float  # ln of the process's variance over the white noise's
    log_memory: float  # ln of its time constant, in typical steps
    white_variance: float
    columns: int  # the rank of the fixed effects


def span(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, less what is there only through rounding."""
    norms = np.linalg.norm(columns, axis=0)
    left, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return left[:, singular > _RANK_TOLERANCE]


class ErrorModel:
    """One weighted residual (N,), with the time before each of its steps."""

    def __init__(self, residual: np.ndarray, weight: np.ndarray, elapsed: np.ndarray) -> None:
        self.residual, self.weight, self.elapsed = residual, weight, elapsed
        self._bounds = [_LOG_RATIO_RANGE, (-1.0, np.log(elapsed.sum()) + 1)]

    @classmethod
    def of(cls, residual: np.ndarray, weight: np.ndarray, elapsed: np.ndarray) -> "ErrorModel":
        """From all steps' residual, not yet weighted, and weights that are 0 at a gap."""
        usable = weight > 0
        since = np.diff(np.cumsum(elapsed)[usable], prepend=0)
        return cls((weight * residual)[usable], weight[usable], since)

    def gram(self, columns: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, float]:
        """``BᵀC⁻¹B`` and ``ln|C|``, through the process's tridiagonal precision matrix."""
        decay = np.exp(-self.elapsed[1:] / np.exp(point[1]))
        inverse = np.exp(-point[0]) / -np.expm1(-2 * self.elapsed[1:] / np.exp(point[1]))
        diagonal = np.append(np.exp(-point[0]), inverse) + np.append(decay**2 * inverse, 0)
        pivots, lower, _ = linalg.lapack.dpttrf(diagonal + self.weight**2, -decay * inverse)
        weighted = columns * self.weight[:, None]
        solved, _ = linalg.lapack.dpttrs(pivots, lower, weighted)
        log_determinant = np.log(pivots).sum() + point[0] - np.log(inverse).sum()
        return columns.T @ (columns - solved * self.weight[:, None]), log_determinant

    def _profile(self, columns: np.ndarray, point: np.ndarray) -> tuple[float, float]:
        gram, log_determinant = self.gram(columns, point)
        factor, failed = linalg.lapack.dpotrf(gram, lower=1)
        if failed:
            return -1e300, np.nan
        count = len(columns) - (columns.shape[1] - 1)
        variance = factor[-1, -1] ** 2 / count
        log_determinant += 2 * np.log(np.diag(factor)[:-1]).sum()
        return -(count * np.log(variance) + log_determinant) / 2, variance

    def left_by(self, effects: np.ndarray) -> np.ndarray:
        """The residual after ordinary least squares on the effects."""
        basis = span(effects)
        return self.residual - basis @ (basis.T @ self.residual)

    def _columns(self, effects: np.ndarray) -> np.ndarray:
        basis = span(effects)
        return np.asfortranarray(np.column_stack([basis, self.left_by(basis)]))

    def at(self, effects: np.ndarray, noise: ErrorFit) -> ErrorFit:
        """The fit of other effects, with the shape of the noise held as it is."""
        columns = self._columns(effects)
        value, variance = self._profile(columns, np.array([noise.log_ratio, noise.log_memory]))
        return ErrorFit(value, noise.log_ratio, noise.log_memory, variance, columns.shape[1] - 1)

    def fit(self, effects: np.ndarray, near: ErrorFit | None = None) -> ErrorFit:
        """Maximise the likelihood of what the effects leave (REML).

        Plain maximum likelihood forgets the slow error that smooth effects soak up by chance.
        """
        columns = self._columns(effects)

        def loss(point: np.ndarray) -> float:
            return -self._profile(columns, point)[0]

        memories = np.linspace(0.5, self._bounds[1][1] - 1.5, 3)
        starts = list(itertools.product([-8.0, -3.0, -1.0, 1.5, 5.0], memories))
        if near is not None:
            starts.append((near.log_ratio, near.log_memory))
        start = min(np.array(starts), key=loss)
        middle = np.mean(self._bounds, axis=1)
        simplex = start + np.vstack([np.zeros(2), np.diag(np.where(start > middle, -0.8, 0.8))])
        options = {"initial_simplex": simplex, "xatol": 0.3, "fatol": 0.02, "maxfev": 120}
        best = optimize.minimize(
            loss, start, method="Nelder-Mead", bounds=self._bounds, options=options
        )
        value, variance = self._profile(columns, best.x)
        return ErrorFit(value, best.x[0], best.x[1], variance, columns.shape[1] - 1)

    def deviance(self, effects: np.ndarray) -> tuple[float, int]:
        """Minus twice the log likelihood, which unlike REML's compares across effects, and their rank."""
        fit, count = self.fit(effects), len(self.residual)
        point = np.array([fit.log_ratio, fit.log_memory])
        log_determinant = self.gram(self.residual[:, None], point)[1]
        square = fit.white_variance * (count - fit.columns)
        return count * np.log(square / count) + log_determinant, fit.columns

    def structure(self, effects: np.ndarray) -> tuple[float, ErrorFit]:
        """Twice the log likelihood ratio of the process against white noise alone, and its fit."""
        fit = self.fit(effects)
        left, count = self.left_by(effects), len(self.residual) - fit.columns
        return 2 * fit.log_likelihood + count * np.log(left @ left / count), fit


def lagged(
    values: np.ndarray, elapsed: np.ndarray, delay: float, settling: float = np.inf
) -> np.ndarray:
    """Columns (N, k) through a first-order lag, which spans their gaps.

    It starts at their mean over the first ``settling`` steps.
    """
    if delay == 0:
        return values
    known = np.isfinite(values).all(1)
    place = np.cumsum(elapsed)[known]
    decay = np.exp(-np.diff(place, prepend=0) / delay)
    mean = values[known][place - place[0] < settling].mean(0)
    bands = np.array([np.ones(len(decay)), np.append(-decay[1:], 0)])
    result = np.full(values.shape, np.nan)
    result[known] = mean + linalg.solve_banded(
        (1, 0), bands, (1 - decay)[:, None] * (values[known] - mean)
    )
    return result
