"""Rough draws of the posterior on a ladder, by randomised maximum likelihood.

Each particle is the least-squares fit to measurements with noise of its own added, under a prior
with a centre of its own. Unlike a random walk, that follows a thin, curved ridge in a few steps,
and from many starts it finds many modes. The emulator's error counts as noise, so particles spread
out wherever it is unsure. They only steer the runs: the posterior itself comes from the sampler.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibro_jax._emulator.shared_kernel import SharedKernel
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import DIFFERENCE
from calibro_jax._runtime.least_squares import Expansion, expansion, least_squares
from calibro_jax._search.ladder import Ladder

_COUNT = 160  # enough for a mode that a twentieth of the starts lead to
_STEPS = 16  # of at most one prior sd each, which is enough to cross the priors three times
_LENGTHS = (1.0, 0.4, 0.1, 0.02)  # of a Gauss-Newton step, tried at once
_FARTHEST = 5.0  # prior sds, beyond which the priors' coordinates have no gradient to speak of
_BROADEST = 2.0  # Particles take 1 to this many times the noise, to reach the posterior's tails.
_SETTLED = 0.02  # the gain of a step, in twice the log density
_MOST_INFORMED = 8  # Records seldom inform more directions, however many parameters there are.
_UNKNOWN = 30.0  # the emulator's variance, in units of the tolerance
SLACK = 12.0  # likewise: a mode this far below the best may still hold a share that matters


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
    scout: np.ndarray  # (n,), true for one that has followed a ridge from another

    def __getitem__(self, rows: np.ndarray) -> "Particles":
        return Particles(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def unexplored(self) -> float:
        """The share that lie where too little is known. Scouts set out from known places, and do not count."""
        return float(np.mean(self.variance[~self.scout] > 1))

    def joined(self, others: "Particles") -> "Particles":
        """These, and then the others."""
        return Particles(*map(np.concatenate, zip(vars(self).values(), vars(others).values())))


def sensitivity(emulator: SharedKernel, priors: PriorTable, u: np.ndarray) -> np.ndarray:
    """The derivatives (n, P, Q) of the coefficients by the unbounded coordinates (n, P)."""
    z = priors.to_parameters(u, np)
    if priors.tied.any() or emulator.form.combination is not None:
        moved = priors.to_parameters(
            (u[:, None] + DIFFERENCE * np.eye(u.shape[1])).reshape(-1, u.shape[1]), np
        )
        chain = emulator.scaled(moved).reshape(*u.shape, -1) - emulator.scaled(z)[:, None]
        return chain * ~priors.discrete[:, None] / DIFFERENCE @ emulator.jacobian(z)
    stretch = (
        emulator.scaled(priors.to_parameters(u + DIFFERENCE, np)) - emulator.scaled(z)
    ) / DIFFERENCE
    return emulator.jacobian(z) * (stretch * ~priors.discrete)[:, :, None]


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

    def expand(u: np.ndarray, rows: np.ndarray) -> Expansion:
        """Each particle on the rung that it trusts here, whose own error counts as noise."""
        rungs, misses, uncertainty = ladder.consult(priors.to_parameters(u, np))
        slope, curvature, square = (
            np.zeros(u.shape),
            np.zeros((*u.shape, u.shape[1])),
            np.zeros(len(u)),
        )
        groups = []
        for index in np.unique(rungs):
            emulator, own = ladder.rungs[index].emulator, rungs == index
            unknown = uncertainty[own, None] * emulator.spread
            sd = np.sqrt(tolerance + unknown)
            miss = (misses[own] + noise[rows[own]]) @ emulator.axes
            miss += np.sqrt(unknown) * (error[rows[own]] @ emulator.axes)
            jacobian = sensitivity(emulator, priors, u[own]) / sd[:, None, :]
            slope[own], curvature[own], square[own] = expansion(miss / sd, jacobian, np.copy)[:3]
            groups.append(
                (emulator, own, miss - emulator.coefficients(priors.to_parameters(u[own], np)), sd)
            )

        def squares_at(trials: np.ndarray) -> np.ndarray:
            found = np.zeros(trials.shape[:2])
            for emulator, own, rest, sd in groups:
                moved = emulator.coefficients(
                    priors.to_parameters(trials[:, own].reshape(-1, u.shape[1]), np)
                )
                found[:, own] = np.sum(
                    ((rest + moved.reshape(len(trials), *rest.shape)) / sd) ** 2, axis=2
                )
            return found

        return Expansion(slope, curvature, square, squares_at)

    return move_particles(expand, starts, centre, prior_weight)


def move_particles(
    expand: Callable[[np.ndarray, np.ndarray], Expansion],
    starts: np.ndarray,
    centres: np.ndarray,
    pull: float = 1.0,
) -> np.ndarray:
    """Each start (n, P) at the least of its own misses, under a standard normal prior about its centre."""
    return least_squares(
        expand,
        starts,
        (-_FARTHEST, _FARTHEST),
        steps=_STEPS,
        settled=lambda _: _SETTLED,
        centres=centres,
        pull=pull,
        lengths=_LENGTHS,
    )[0]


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
            log_mass > log_mass[kept].max() - SLACK / 2
        )
    weighty[best] = True
    return Particles(u, z, rungs, variance, expected, weighty, scout=np.zeros_like(kept))[kept]


def allowance(parameters: int) -> float:
    """How much more than the best a particle may miss by, as a square in units of the tolerance."""
    return SLACK + _BROADEST**2 * min(parameters, _MOST_INFORMED)


def optimistic_chi_square(
    emulator: SharedKernel, misses: np.ndarray, uncertainty: np.ndarray, tolerance: float
) -> np.ndarray:
    """The squares (n,) of misses (n, D) over their variance, the emulator's error included."""
    unknown = uncertainty[:, None] * emulator.spread
    excused = unknown / (tolerance + unknown) * (misses @ emulator.axes) ** 2
    return (np.sum(misses**2, axis=1) - excused.sum(1)) / tolerance
