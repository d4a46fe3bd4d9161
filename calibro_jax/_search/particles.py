"""Rough draws of the posterior on a ladder, by randomised maximum likelihood.

Each particle is the least-squares fit to measurements with noise of its own added, under a prior
with a centre of its own. Unlike a random walk, that follows a thin, curved ridge in a few steps,
and from many starts it finds many modes. The emulator's error counts as noise, so particles spread
out wherever it is unsure. They only steer the runs: the posterior itself comes from the sampler.
"""

from dataclasses import dataclass

import numpy as np

from calibro_jax._emulator.shared_kernel import SharedKernel
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._search.ladder import Ladder

_COUNT = 160
_STEPS = 16
_LENGTHS = np.array([1.0, 0.4, 0.1, 0.02])  # of a Gauss-Newton step, tried at once
_LONGEST_STEP, _FARTHEST = 1.0, 5.0  # in prior sds
_BROADEST = 2.0  # Particles take 1 to this many times the noise, to reach the posterior's tails.
_SETTLED = 0.02  # the gain of a step, in twice the log density
_MOST_INFORMED = 8  # Records seldom inform more directions, however many parameters there are.
_UNKNOWN = 30.0  # the emulator's variance, in units of the tolerance
_SLACK = 12.0  # likewise: a mode this far below the best may still hold a share that matters


@dataclass(frozen=True, eq=False)
class Particles:
    """Positions that may hold some of the posterior. Variances are in units of ``tolerance``."""

    positions: np.ndarray  # (n, P), in the priors' unbounded coordinates
    parameters: np.ndarray  # (n, P)
    rungs: np.ndarray  # (n,), which each one trusts
    variance: np.ndarray  # (n,), of the emulator, summed over the steps
    expected: np.ndarray  # (n,), the squared miss that a run there should have
    weighty: (
        np.ndarray
    )  # (n,), false for one that is worth a run only since so little is known there

    def __getitem__(self, rows: np.ndarray) -> "Particles":
        return Particles(**{name: column[rows] for name, column in vars(self).items()})


def sensitivity(emulator: SharedKernel, priors: PriorTable, u: np.ndarray) -> np.ndarray:
    """The derivatives (n, P, Q) of the coefficients by the unbounded coordinates (n, P)."""
    z = priors.to_parameters(u, np)
    if priors.tied.any():
        moved = priors.to_parameters(
            (u[:, None] + 1e-6 * np.eye(u.shape[1])).reshape(-1, u.shape[1]), np
        )
        chain = emulator.scaled(moved).reshape(*u.shape, -1) - emulator.scaled(z)[:, None]
        return chain / 1e-6 @ emulator.jacobian(z)
    stretch = (emulator.scaled(priors.to_parameters(u + 1e-6, np)) - emulator.scaled(z)) / 1e-6
    return emulator.jacobian(z) * (stretch * ~priors.discrete)[:, :, None]


def gauss_newton_step(jacobian: np.ndarray, miss: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Steps (n, P) for whitened misses (n, D), their derivatives (n, P, D) and the prior's pull."""
    curvature = jacobian @ jacobian.transpose(0, 2, 1)
    damping = 1 + 1e-12 * np.trace(curvature, axis1=1, axis2=2)
    curvature += damping[:, None, None] * np.eye(pull.shape[1])
    step = -np.linalg.solve(curvature, jacobian @ miss[:, :, None] + pull[:, :, None])[:, :, 0]
    return step / np.maximum(1, np.abs(step).max(1, keepdims=True) / _LONGEST_STEP)


def _step(
    emulator: SharedKernel,
    priors: PriorTable,
    u: np.ndarray,
    miss: np.ndarray,
    variance: np.ndarray,
    centre: np.ndarray,
    pull: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Towards the least of ``Σ miss² / variance + pull |u - centre|²``: the new u, and the gain."""
    jacobian = sensitivity(emulator, priors, u)
    sd = np.sqrt(variance)
    step = gauss_newton_step(jacobian / sd[:, None, :], miss / sd, pull * (u - centre))
    trials = np.clip(u + np.append(0, _LENGTHS)[:, None, None] * step, -_FARTHEST, _FARTHEST)
    flat = priors.to_parameters(trials.reshape(-1, u.shape[1]), np)
    moved = emulator.coefficients(flat).reshape(len(trials), len(u), -1)
    cost = np.sum((miss + moved - moved[0]) ** 2 / variance, axis=2)
    cost += pull * np.sum((trials - centre) ** 2, axis=2)
    return trials[cost.argmin(0), np.arange(len(u))], cost[0] - cost.min(0)


def settle(
    ladder: Ladder,
    priors: PriorTable,
    starts: np.ndarray,
    tolerance: float,
    generator: np.random.Generator | None,
    prior_weight: float = 1.0,
) -> np.ndarray:
    """Move each start (n, P) to its own optimum. With no ``generator``, that is a mode."""
    count, width = len(starts), len(ladder.rungs[0].emulator.mean)
    noise, error = np.zeros((2, count, width))
    centre = np.zeros_like(starts)
    if generator is not None:
        noise, error = generator.standard_normal((2, count, width))
        noise *= np.sqrt(tolerance) * generator.uniform(1, _BROADEST, (count, 1))
        centre = priors.quantile_unbounded(generator.random(starts.shape))
    u, moving = np.clip(starts, -_FARTHEST, _FARTHEST), np.arange(count)
    for _ in range(_STEPS):
        rungs, misses, uncertainty = ladder.consult(priors.to_parameters(u[moving], np))
        gains = np.zeros(len(moving))
        for index in np.unique(rungs):
            emulator, own = ladder.rungs[index].emulator, rungs == index
            rows, unknown = moving[own], uncertainty[own, None] * emulator.spread
            miss = (misses[own] + noise[rows]) @ emulator.axes
            miss += np.sqrt(unknown) * (error[rows] @ emulator.axes)
            u[rows], gains[own] = _step(
                emulator, priors, u[rows], miss, tolerance + unknown, centre[rows], prior_weight
            )
        if not len(moving := moving[gains > _SETTLED]):
            break
    return u


def plausible_particles(
    ladder: Ladder,
    priors: PriorTable,
    best_runs: np.ndarray,
    tolerance: float,
    generator: np.random.Generator,
    explained: bool = False,
) -> Particles:
    """Particles from the ``best_runs`` (n, P) and from the prior, less those that are ruled out.

    ``explained`` says that the best fit leaves only the measurements' noise.
    """
    drawn = priors.quantile_unbounded(generator.random((_COUNT // 2, best_runs.shape[1])))
    starts = np.vstack([np.resize(best_runs, drawn.shape), drawn])
    u = settle(ladder, priors, starts, tolerance, generator)
    z = priors.to_parameters(u, np)
    rungs, misses, uncertainty = ladder.consult(z)
    square = np.sum(misses**2, axis=1) / tolerance
    optimistic, variance, unknowns, log_volume = np.zeros((4, len(u)))
    for index in np.unique(rungs):
        emulator, own = ladder.rungs[index].emulator, rungs == index
        unknown = uncertainty[own, None] * emulator.spread / tolerance
        optimistic[own] = optimistic_chi_square(emulator, misses[own], uncertainty[own], tolerance)
        variance[own], unknowns[own] = unknown.sum(1), np.sum(unknown / (1 + unknown), axis=1)
        slopes = sensitivity(emulator, priors, u[own]) / np.sqrt(tolerance * (1 + unknown))[:, None]
        narrowing = np.log1p(np.linalg.svd(slopes, compute_uv=False) ** 2).sum(1)
        log_volume[own] = -(narrowing + np.log1p(unknown).sum(1)) / 2
    # A particle stays if the emulator's error could make it as good as the best is expected to be.
    expected, slack = square + variance, allowance(u.shape[1])
    kept = optimistic <= expected.min() + slack + 2 * unknowns
    log_mass = log_volume - optimistic / 2
    weighty = log_mass >= log_mass[kept].max() - slack / 2
    best = int(expected.argmin())
    if variance[best] < 1:
        # An unknown place can hope to beat a poor fit, but only to tie with a perfect one.
        weighty &= (variance < _UNKNOWN) | (not explained) & (
            log_mass > log_mass[kept].max() - _SLACK / 2
        )
    weighty[best] = True
    return Particles(u, z, rungs, variance, expected, weighty)[kept]


def allowance(parameters: int) -> float:
    """How much more than the best a particle may miss by, as a square in units of the tolerance."""
    return _SLACK + _BROADEST**2 * min(parameters, _MOST_INFORMED)


def optimistic_chi_square(
    emulator: SharedKernel, misses: np.ndarray, uncertainty: np.ndarray, tolerance: float
) -> np.ndarray:
    """The squares (n,) of misses (n, D) over their variance, the emulator's error included."""
    unknown = uncertainty[:, None] * emulator.spread
    excused = unknown / (tolerance + unknown) * (misses @ emulator.axes) ** 2
    return (np.sum(misses**2, axis=1) - excused.sum(1)) / tolerance
