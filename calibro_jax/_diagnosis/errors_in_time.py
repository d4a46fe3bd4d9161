"""A residual as fixed effects, white noise and an Ornstein-Uhlenbeck process, fitted in O(N)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

_RANK_TOLERANCE = 1e-5  # of unit columns: the Gram matrices square it
_LOG_RATIO_RANGE = (-9.0, 14.0)  # from a process that cannot be seen to a noise that cannot
LONG = 2000  # steps, from which a pass over many columns is worth avoiding
# A gain of 0.02 nat changes no test, and the difference is in the logarithm of a ratio or a memory.
_MOST_ROUNDS, _SETTLED, _DIFFERENCE = 12, 0.02, 1e-3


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
    columns = columns[:, norms > 0] / norms[norms > 0]
    if len(columns) < LONG:
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, singular > _RANK_TOLERANCE]
    for _ in range(2):  # The second pass restores the digits that squaring cost.
        squares, turn = np.linalg.eigh(columns.T @ columns)
        kept = squares > _RANK_TOLERANCE**2
        columns = columns @ (turn[:, kept] / np.sqrt(squares[kept]))
    return columns


def weighted_span(weight: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`span` of columns (N, k) under the steps' weights. There may be none."""
    return span(weight[:, None] * columns) if columns.size else columns


class ErrorModel:
    """One weighted residual (N,), with the time before each of its steps."""

    def __init__(
        self, residual: np.ndarray, weight: np.ndarray, elapsed: np.ndarray, longest: float = np.e
    ) -> None:
        """``longest`` bounds the process's memory, in lengths of the record."""
        self.residual, self.weight, self.elapsed = residual, weight, elapsed
        self._bounds = [_LOG_RATIO_RANGE, (-1.0, np.log(elapsed.sum()) + np.log(longest))]
        memories = np.linspace(0.5, self._bounds[1][1] - 1.5, 3)
        self._grid = list(itertools.product([-8.0, -3.0, -1.0, 1.5, 5.0], memories))
        self._gaps, self._gap_of, self._gap_counts = np.unique(
            elapsed[1:], return_inverse=True, return_counts=True
        )

    @classmethod
    def of(cls, residual: np.ndarray, weight: np.ndarray, elapsed: np.ndarray) -> "ErrorModel":
        """From all steps' residual, not yet weighted, and weights that are 0 at a gap."""
        usable = weight > 0
        since = np.diff(np.cumsum(elapsed)[usable], prepend=0)
        return cls((weight * residual)[usable], weight[usable], since)

    def solve(self, columns: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, float]:
        """``C⁻¹B`` and ``ln|C|``, through the process's tridiagonal precision matrix."""
        decay = np.exp(-self._gaps / np.exp(point[1]))
        inverse = np.exp(-point[0]) / -np.expm1(-2 * self._gaps / np.exp(point[1]))
        diagonal = np.append(np.exp(-point[0]), inverse[self._gap_of]) + self.weight**2
        diagonal[:-1] += (decay**2 * inverse)[self._gap_of]
        pivots, lower, _ = linalg.lapack.dpttrf(diagonal, (-decay * inverse)[self._gap_of])
        weighted = np.multiply(columns, self.weight[:, None], order="F")
        solved, _ = linalg.lapack.dpttrs(pivots, lower, weighted, overwrite_b=1)
        solved *= -self.weight[:, None]
        solved += columns
        return solved, np.log(pivots).sum() + point[0] - self._gap_counts @ np.log(inverse)

    def gram(self, columns: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, float]:
        """``BᵀC⁻¹B`` and ``ln|C|``."""
        solved, log_determinant = self.solve(columns, point)
        return columns.T @ solved, log_determinant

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
        left = self.residual - basis @ (basis.T @ self.residual)
        return np.asfortranarray(np.column_stack([basis, left]))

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
        starts = [] if near is None else [(near.log_ratio, near.log_memory)]
        if len(columns) < LONG:
            start = max(np.array(self._grid + starts), key=self._height(columns))
            point = self._maximise(self._height(columns), start)
        else:
            point = self._alternate(columns, starts)
        value, variance = self._profile(columns, point)
        return ErrorFit(value, point[0], point[1], variance, columns.shape[1] - 1)

    def _height(self, columns: np.ndarray) -> Callable[[Any], float]:
        return lambda point: self._profile(columns, point)[0]

    def _maximise(self, height: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
        start, middle = np.clip(start, *np.transpose(self._bounds)), np.mean(self._bounds, axis=1)
        simplex = start + np.vstack([np.zeros(2), np.diag(np.where(start > middle, -0.8, 0.8))])
        options = {"initial_simplex": simplex, "xatol": 0.3, "fatol": _SETTLED, "maxfev": 120}
        return optimize.minimize(
            lambda p: -height(p), start, method="Nelder-Mead", bounds=self._bounds, options=options
        ).x

    def _alternate(self, columns: np.ndarray, starts: list[Any]) -> np.ndarray:
        """The same maximum with few passes over all the columns.

        Each round holds the effects' amounts, which leaves one column to fit the noise to. What that
        omits of the likelihood changes slowly, and is taken as linear.
        """
        plain = self._height(columns[:, -1:])
        point = self._maximise(plain, max(np.array(self._grid + starts), key=plain))
        best = self._profile(columns, point)[0]
        for _ in range(_MOST_ROUNDS):
            gram = self.gram(columns, point)[0]
            amounts = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
            left = columns @ np.append(-amounts, 1)[:, None]
            nearby = point + _DIFFERENCE * np.eye(2)
            omitted = [self._profile(columns, p)[0] - self._profile(left, p)[0] for p in nearby]
            slope = (np.array(omitted) - best + self._profile(left, point)[0]) / _DIFFERENCE

            def height(p: np.ndarray, left: np.ndarray = left, slope: np.ndarray = slope) -> float:
                return self._profile(left, p)[0] + slope @ p

            step = self._maximise(height, point) - point
            if height(point + step) - height(point) < _SETTLED:
                break
            tried = ((point + share * step) for share in (1, 0.4, 0.1))
            higher = ((p, v) for p in tried if (v := self._profile(columns, p)[0]) > best)
            if (found := next(higher, None)) is None:
                break
            point, best = found
        return point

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
