"""The exact and the scalable solver of the discrepancy model. Both give a `Discrepancy`.

The scalable one interpolates the process from r of the steps, ``f ≈ Φ f(points)``, with Φ held
fixed. The series is then compressed once, to r sufficient statistics, and an evaluation costs one
r × r factorisation however long the series is. Φ is the best linear interpolator for a mixture of
kernels drawn from the posterior, found by pivoted Cholesky.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibro_jax._model.discrepancy import Discrepancy
from calibro_jax._model.gaussian import correlation
from calibro_jax._runtime import pad, padded_components, padded_size

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the discrepancy model is fitted to, at the observed steps only."""

    points: np.ndarray  # (N, F)
    owner: np.ndarray  # (F,), the condition that each column belongs to; the decoy is last
    weight: np.ndarray  # (N,)
    frame: np.ndarray  # (N, Q), the weighted basis made orthonormal
    outside: np.ndarray  # (N,), H v̂
    variance: float  # var(y*)
    shape: float  # a*
    rate: float  # b*

    @property
    def conditions(self) -> int:
        """S + 1."""
        return int(self.owner.max()) + 1

    @property
    def columns(self) -> np.ndarray:
        """K, padded, and then y*."""
        size = padded_components(self.frame.shape[1])
        return np.column_stack([pad(self.frame, len(self.frame), size), self.outside])


@dataclass(frozen=True, eq=False)
class Pivots:
    """A partial Cholesky factor (N, r) of a kernel matrix, and the steps it pivoted on."""

    steps: np.ndarray
    factor: np.ndarray

    def interpolator(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The first ``rank`` steps, and Φ (N, rank) that interpolates from them."""
        steps, factor = self.steps[:rank], self.factor[:, :rank]
        solved = linalg.solve_triangular(
            factor[steps], factor.T, trans="T", lower=True, check_finite=False
        )
        return steps, solved.T


def pivoted_cholesky(kernel: Kernel, points: np.ndarray, rank: int) -> Pivots:
    """Factorise a kernel with a unit diagonal, in blocks, until ``rank`` or rounding is reached."""
    generator = np.random.default_rng(0)
    factor = np.zeros((len(points), min(rank, len(points))), order="F")
    left = np.ones(len(points))
    steps: list[int] = []
    while len(steps) < factor.shape[1] and left.max() > 1e-11:
        done = factor[:, : len(steps)]
        # Candidates are drawn by their unexplained variance, and the best of them are kept.
        draw = np.maximum(left, 0) / generator.exponential(size=len(left))
        pool = np.argsort(-draw)[: 3 * _BLOCK]
        block = kernel(points[pool], points[pool]) - done[pool] @ done[pool].T
        tolerance = max(1e-12, 1e-4 * left.max())
        root, order, found, _ = linalg.lapack.dpstrf(block, tol=tolerance, lower=1)
        take = min(found, _BLOCK, factor.shape[1] - len(steps))
        if take == 0:
            break
        chosen = pool[order[:take] - 1]
        columns = kernel(points[chosen], points) - done[chosen] @ done.T
        new = linalg.solve_triangular(root[:take, :take], columns, lower=True, check_finite=False)
        factor[:, len(steps) : len(steps) + take] = new.T
        left -= np.sum(new**2, axis=0)
        steps += chosen.tolist()
        left[steps] = 0
    return Pivots(np.array(steps), factor[:, : len(steps)])


def choose_pivots(residuals: Residuals, guide: np.ndarray, rank: int) -> Pivots:
    """Pivots that suit the hyperparameters in ``guide`` (draws, 2 + S + 1)."""
    roughness = np.exp(guide[:, 2:])[:, residuals.owner]
    # A faint kernel that is rougher in every direction gives any spare rank something to cover.
    roughness = np.vstack([roughness, 2 * roughness.max(0) + 0.3])
    # Each kernel counts by its amplitude over the noise, as its errors do in the density.
    share = np.exp(guide[:, 0] + guide[:, 1] - np.max(guide[:, 0] + guide[:, 1]))
    share = np.append(share, 1e-3 * share.min())
    share /= share.sum()

    def mixture(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        total = np.zeros((len(left), len(right)))
        for weight, each in zip(share, roughness):
            total += weight * correlation(left, right, each, np)
        return total

    return pivoted_cholesky(mixture, residuals.points, rank)


def _assemble(
    residuals: Residuals,
    size: int,
    points: np.ndarray,
    gain: np.ndarray,
    columns: np.ndarray,
    **compression: np.ndarray | None,
) -> Discrepancy:
    features = padded_size(len(residuals.owner), 8)
    owner = np.eye(residuals.conditions)[residuals.owner]
    return Discrepancy(
        points=pad(points, size, features),
        gain=pad(gain, size),
        columns=pad(columns, size, columns.shape[1]),
        owner=pad(owner, features, padded_size(2 + residuals.conditions, 8) - 2),
        used=pad(np.ones(residuals.frame.shape[1]), columns.shape[1] - 1),
        count=np.float64(len(residuals.outside)),
        variance=np.float64(residuals.variance),
        shape=np.float64(residuals.shape),
        rate=np.float64(residuals.rate),
        **compression,
    )


def exact(residuals: Residuals) -> Discrepancy:
    """The density as published: one N × N factorisation per evaluation."""
    columns = residuals.columns
    return _assemble(
        residuals,
        padded_size(len(columns), 32),
        residuals.points,
        residuals.weight,
        columns,
        noise_shape=None,
        remainder=np.zeros((columns.shape[1],) * 2),
        log_volume=np.zeros(()),
    )


def compressed(residuals: Residuals, pivots: Pivots, rank: int) -> Discrepancy:
    """The density with the process interpolated from ``rank`` steps."""
    steps, interpolator = pivots.interpolator(rank)
    interpolator *= residuals.weight[:, None]
    factor = linalg.cho_factor(interpolator.T @ interpolator, lower=True)
    columns = residuals.columns
    carried = linalg.cho_solve(factor, interpolator.T @ columns)
    left = columns - interpolator @ carried
    noise_shape = np.eye(rank)
    noise_shape[: len(steps), : len(steps)] = linalg.cho_solve(factor, np.eye(len(steps)))
    return _assemble(
        residuals,
        rank,
        residuals.points[steps],
        np.ones(len(steps)),
        carried,
        noise_shape=noise_shape,
        remainder=left.T @ left,
        log_volume=np.array(2 * np.log(np.diag(factor[0])).sum()),
    )


def explained_share(residuals: Residuals, draws: np.ndarray, condition: int) -> np.ndarray:
    """The paper's R² of one condition, for each draw of the hyperparameters.

    With every other α at 1 the kernel is one-dimensional, and a few dozen points interpolate it
    to rounding. Variances are mean squares, which do not depend on how H is chosen.
    """
    points = residuals.points[:, residuals.owner == condition]
    roughness = np.exp(draws[:, 2 + condition])
    roughest = np.full(points.shape[1], max(roughness.max(), 0.5))
    pivots = pivoted_cholesky(lambda a, b: correlation(a, b, roughest, np), points, 256)
    steps, interpolator = pivots.interpolator(256)
    interpolator *= residuals.weight[:, None]
    interpolator -= residuals.frame @ (residuals.frame.T @ interpolator)
    directions, triangle = np.linalg.qr(interpolator)
    seen = directions.T @ residuals.outside
    distance = 4 * np.sum((points[steps, None] - points[steps]) ** 2, axis=-1)
    squares = []
    for log_ratio, each in zip(draws[:, 0] + draws[:, 1], roughness):
        # The constant lies inside K, so leaving it out of the kernel only avoids rounding.
        signal = triangle @ np.expm1(-each * distance) @ triangle.T
        signal *= np.exp(log_ratio) * residuals.variance
        predicted = signal @ np.linalg.solve(signal + np.eye(len(seen)), seen)
        squares.append(predicted @ predicted)
    return np.array(squares) / max(residuals.outside @ residuals.outside, np.finfo(float).tiny)
