"""The exact and the scalable solver of the discrepancy model. Both give a `DiscrepancyDensity`.

The scalable one interpolates the process from r of the steps, ``f ≈ Φ f(points)``, with Φ held
fixed. The series is then compressed once, to r sufficient statistics, and an evaluation costs one
r × r factorisation however long the series is. Φ is the best linear interpolator for a mixture of
kernels drawn from the posterior, found by pivoted Cholesky.

The paper's complement H of K is never built: one Cholesky factorisation of the N × N covariance gives the
same density. The scalable solver thins none of the measurements. Its rank starts at 128 and doubles until the log
density is within 0.25 nat of twice the rank's. If that takes about as many points as there are steps, the
exact solver takes over. At rank 1,024 it stops and warns (``solver_rank``).

Under the robust preset the draws give R̃² and nothing else, and R̃² settles long before the density does. So
with ``discrepancy="auto"`` a rank also passes if the next solver moves no R̃² by more than 0.025.
``fit.discrepancy_log_density`` is still built at a rank that passes the density's own check.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibro_jax._emulator.kernels import correlation
from calibro_jax._model.discrepancy import DiscrepancyDensity
from calibro_jax._runtime.arrays import pad, padded_components, padded_size

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
_BLOCK = 64  # pivots taken at once, so that the work is in matrix products
_ROUNDING = 1e-11  # unexplained variance below which a pivot would only fit rounding
_BLOCK_RANGE = 1e-4  # A block ends at pivots this much smaller than the best that is left.


@dataclass(frozen=True, eq=False)
class DiscrepancyData:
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
    while len(steps) < factor.shape[1] and left.max() > _ROUNDING:
        done = factor[:, : len(steps)]
        # Candidates are drawn by their unexplained variance, and the best of them are kept.
        draw = np.maximum(left, 0) / generator.exponential(size=len(left))
        pool = np.argsort(-draw)[: 3 * _BLOCK]
        block = kernel(points[pool], points[pool]) - done[pool] @ done[pool].T
        tolerance = max(_ROUNDING / 10, _BLOCK_RANGE * left.max())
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


def choose_pivots(data: DiscrepancyData, guide: np.ndarray, rank: int) -> Pivots:
    """Pivots that suit the hyperparameters in ``guide`` (draws, 2 + S + 1)."""
    roughness = np.exp(guide[:, 2:])[:, data.owner]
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

    return pivoted_cholesky(mixture, data.points, rank)


def _assemble(
    data: DiscrepancyData,
    size: int,
    points: np.ndarray,
    gain: np.ndarray,
    columns: np.ndarray,
    **compression: np.ndarray | None,
) -> DiscrepancyDensity:
    features = padded_size(len(data.owner), 8)
    owner = np.eye(data.conditions)[data.owner]
    return DiscrepancyDensity(
        points=pad(points, size, features),
        gain=pad(gain, size),
        columns=pad(columns, size, columns.shape[1]),
        owner=pad(owner, features, padded_size(2 + data.conditions, 8) - 2),
        used=pad(np.ones(data.frame.shape[1]), columns.shape[1] - 1),
        count=np.float64(len(data.outside)),
        variance=np.float64(data.variance),
        shape=np.float64(data.shape),
        rate=np.float64(data.rate),
        **compression,
    )


def exact(data: DiscrepancyData) -> DiscrepancyDensity:
    """The density as published: one N × N factorisation per evaluation."""
    columns = data.columns
    return _assemble(
        data,
        padded_size(len(columns), 32),
        data.points,
        data.weight,
        columns,
        noise_shape=None,
        remainder=np.zeros((columns.shape[1],) * 2),
        log_volume=np.zeros(()),
    )


def compressed(data: DiscrepancyData, pivots: Pivots, rank: int) -> DiscrepancyDensity:
    """The density with the process interpolated from ``rank`` steps."""
    steps, interpolator = pivots.interpolator(rank)
    interpolator *= data.weight[:, None]
    factor = linalg.cho_factor(interpolator.T @ interpolator, lower=True)
    columns = data.columns
    carried = linalg.cho_solve(factor, interpolator.T @ columns)
    left = columns - interpolator @ carried
    noise_shape = np.eye(rank)
    noise_shape[: len(steps), : len(steps)] = linalg.cho_solve(factor, np.eye(len(steps)))
    return _assemble(
        data,
        rank,
        data.points[steps],
        np.ones(len(steps)),
        carried,
        noise_shape=noise_shape,
        remainder=left.T @ left,
        log_volume=np.array(2 * np.log(np.diag(factor[0])).sum()),
    )
