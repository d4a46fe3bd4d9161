"""The paper's discrepancy analysis: choose a solver, and sample the hyperparameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import estimate_sd
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._data.readings import readings_of
from calibro_jax._errors import InputError, Notice
from calibro_jax._likelihoods.projection import orthonormal_frame
from calibro_jax._model import solvers
from calibro_jax._model.discrepancy import (
    DiscrepancyDensity,
    from_unbounded,
    log_likelihood,
    sampler_density,
)
from calibro_jax._model.r_squared import excess_shares
from calibro_jax._model.solvers import DiscrepancyData
from calibro_jax._sampling.ais import AnnealedSample, Effort, sample
from calibro_jax._sampling.costs import MILLISECONDS
from calibro_jax._sampling.modes import find_modes
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import resample, temper

_RANKS = (128, 256, 512, 1024)  # Each is checked against the next, and costs eight times the last.
_STEPS_PER_RANK = 1.6  # With fewer, a compression saves too little over the exact solver.
_MOST_EXACT = 6000  # steps; an evaluation then takes seconds, and a gradient gigabytes
# Nats between a rank and its double: to go on to sample, to accept the sample, and to warn. The
# second is looser because its check is noisy, and failing it throws a whole run away.
_TOLERANCE, _ACCEPTED_ERROR, _WARNED_ERROR = 0.25, 0.375, 0.5
_GUIDE_DRAWS = 12  # kernels that the pivots are chosen for; each adds a kernel matrix to the cost
_SETTLED_SHARE = 0.025  # of R̃², between two ranks: about its posterior sd on a few hundred steps
_SEARCHES = 2  # from the prior, beside three guesses
_MINOR_MODE = 0.1  # of the best mode's share: not worth searching from again
# Every variant must meet the same decoy, so it does not follow the fit's seed.
_DECOY_SEED = 58_2013_0628


@dataclass(frozen=True, eq=False)
class DiscrepancyFit:
    """The sampled hyperparameters, and what is needed to build the same solver again."""

    run: AnnealedSample
    rank: int  # 0 for the exact solver
    guide: np.ndarray  # hyperparameters that the pivots were chosen for
    solver_error: float  # nats between this rank and its double
    shares_settled: bool = False  # The rank passed by its R̃², and not by that error.


def _conditions(measured: Measurements, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The varying boundary conditions and the decoy as points (N, F), and each column's owner."""
    decoy = np.random.default_rng(_DECOY_SEED).standard_normal((int(usable.sum()), 1))
    blocks = [points[usable] for points in varying_conditions(measured).values()]
    blocks.append((decoy - decoy.min()) / np.ptp(decoy) - 0.5)
    return np.hstack(blocks), np.repeat(np.arange(len(blocks)), [len(b.T) for b in blocks])


def gather(measured: Measurements, basis: np.ndarray, offset: np.ndarray) -> DiscrepancyData:
    """v̂ beside the conditions, for a K that leaves room outside it."""
    o, usable = readings_of(measured), measured._usable
    frame = orthonormal_frame(o.weight[:, None] * basis, usable)[usable]
    weighted = (o.weight * (o.observed - offset))[usable]
    return DiscrepancyData(
        *_conditions(measured, usable),
        weight=o.weight[usable],
        frame=frame,
        outside=weighted - frame @ (frame.T @ weighted),
        variance=float(o.observed[usable].var()),
        shape=float(o.shape),
        rate=float(o.rate * o.noise_sd**2),
    )


def build(data: DiscrepancyData, rank: int, guide: np.ndarray) -> DiscrepancyDensity:
    """The density under the exact solver (``rank`` 0) or the scalable one."""
    if rank == 0:
        return solvers.exact(data)
    return solvers.compressed(data, solvers.choose_pivots(data, guide, rank), rank)


def make_target(data: DiscrepancyData, density: DiscrepancyDensity) -> Target:
    """The posterior whose integral is ``p(v̂)`` (Monari, section 2.1.2, equation 6)."""

    def sample_prior(generator: np.random.Generator, n: int) -> np.ndarray:
        precision = generator.gamma(data.shape, 1 / data.rate, n)
        alphas = generator.standard_normal((n, data.conditions))
        return np.column_stack([np.log(precision), generator.logistic(size=n), alphas])

    return Target(
        sampler_density,
        density,
        sample_prior,
        2 + data.conditions,
        2 + density.owner.shape[1],
        # On a CPU, factorisations are faster one after another than vmapped.
        bytes_per_chain=max(8 << 20, 48 * len(density.gain) ** 2),
        cost=MILLISECONDS,
        small=len(density.gain) <= _RANKS[0],
        flat_below_zero=np.arange(2 + data.conditions) >= 2,
    )


def _guesses(data: DiscrepancyData) -> np.ndarray:
    """Starts with every condition switched on, since one that is off has no gradient."""
    total = max(np.mean(data.outside**2), 1e-12 * data.variance)
    white = max(estimate_sd(data.outside) ** 2, 1e-4 * total)
    count = len(data.outside) / 2

    def guess(variance: float, amplitude: float, roughness: float) -> list[float]:
        precision = (data.shape + count) / (data.rate + count * variance)
        alpha = special.ndtri((-np.expm1(-roughness)) ** 0.1)
        scales = np.log([precision, amplitude * total / data.variance])
        return [*scales, *[alpha] * (data.conditions - 1), -0.5]

    return np.array([guess(total, 3.0, 0.1), guess(white, 2.0, 0.7), guess(white, 1.0, 4.0)])


def _ranks(data: DiscrepancyData, solver: str) -> list[int]:
    """Those that the scalable solver may try."""
    return [
        rank for rank in _RANKS if solver != "exact" and _STEPS_PER_RANK * rank < len(data.outside)
    ]


def compile_first_solver_ahead(measured: Measurements, solver: str) -> None:
    """Before K is known, and so for one of the usual size. Only the shapes here matter."""
    points, owner = _conditions(measured, measured._usable)
    ones = np.ones((len(points), 1))
    data = DiscrepancyData(points, owner, ones[:, 0], ones, ones[:, 0], 1.0, 1.0, 1.0)
    ranks, pivot = _ranks(data, solver), solvers.Pivots(np.zeros(1, int), ones)
    density = solvers.compressed(data, pivot, ranks[0]) if ranks else solvers.exact(data)
    make_target(data, density).compile_ahead()


def _finer(data: DiscrepancyData, rank: int) -> int:
    """Twice the rank, or 0 where the exact solver costs little more."""
    return 2 * rank if 3 * rank < len(data.outside) else 0


def _difference(
    data: DiscrepancyData, density: DiscrepancyDensity, rank: int, draws: np.ndarray
) -> float:
    """How far a solver is from one of twice its rank that is tailored to these draws."""
    points = from_unbounded(draws, np)
    finer = build(data, _finer(data, rank), points)
    gap = np.array([log_likelihood(finer, h, np) - log_likelihood(density, h, np) for h in points])
    return float(np.nan_to_num(abs(gap.mean()) + gap.std(), nan=np.inf))


def accurate_density(data: DiscrepancyData, fit: DiscrepancyFit) -> DiscrepancyDensity:
    """The density that was sampled, or one of a higher rank if that was only good enough for R̃²."""
    if not fit.shares_settled:
        return build(data, fit.rank, fit.guide)
    draws = fit.run.resampled(_GUIDE_DRAWS, np.random.default_rng(0))
    for rank in (rank for rank in _ranks(data, "auto") if rank > fit.rank):
        density = build(data, rank, from_unbounded(draws, np))
        if _is_last(data, rank, "auto") or _difference(data, density, rank, draws) <= _TOLERANCE:
            return density
    return solvers.exact(data)


def _rough_draws(
    target: Target, generator: np.random.Generator, guesses: np.ndarray, searches: int
) -> tuple[np.ndarray, np.ndarray]:
    """The modes, and a few draws that are roughly of the posterior."""
    mixture = find_modes(target, generator, guesses, searches)
    pool, _ = mixture.sample(generator, 128, target.sample_prior)
    log_prior, log_target = target.evaluate(pool)
    log_weights = temper(log_target - mixture.log_density(pool, log_prior), _GUIDE_DRAWS)
    modes = mixture.means[mixture.shares > _MINOR_MODE * mixture.shares.max()][:2]
    return modes, pool[resample(log_weights, _GUIDE_DRAWS, generator)]


def _is_last(data: DiscrepancyData, rank: int, solver: str) -> bool:
    """Whether nothing finer is to be tried."""
    if solver == "scalable" and rank == _ranks(data, solver)[-1]:
        return True
    return rank == _RANKS[-1] and len(data.outside) > 2 * rank


class _Trial:
    """A solver, with a few draws that are roughly of the posterior under it."""

    def __init__(
        self,
        data: DiscrepancyData,
        rank: int,
        generator: np.random.Generator,
        before: "_Trial | None",
    ) -> None:
        self.data, self.rank, self._generator = data, rank, generator
        guesses = before.modes if before else _guesses(data)
        guide = before.guide if before else from_unbounded(guesses, np)
        target = make_target(data, build(data, rank, guide))
        target.compile_ahead()
        found = _rough_draws(target, generator, guesses, 0 if before else _SEARCHES)
        self.modes: np.ndarray = found[0]
        self.draws: np.ndarray = found[1]
        self.guide: np.ndarray = from_unbounded(self.draws, np)

    @cached_property
    def density(self) -> DiscrepancyDensity:
        return build(self.data, self.rank, self.guide)

    @cached_property
    def error(self) -> float:
        return _difference(self.data, self.density, self.rank, self.draws)

    @cached_property
    def shares(self) -> np.ndarray:
        return excess_shares(self.data, self.guide).mean(1)

    def sampled(self, effort: Effort) -> AnnealedSample:
        target, generator = make_target(self.data, self.density), self._generator
        return sample(target, generator, effort, find_modes(target, generator, self.modes, 0))


def fit_discrepancy(
    data: DiscrepancyData,
    solver: str,
    generator: np.random.Generator,
    effort: Effort,
    only_shares: bool = False,
) -> DiscrepancyFit:
    """Sample with the cheapest solver that passes its own check.

    If the draws serve ``only_shares``, it also passes when the next solver gives the same R̃².
    """
    if solver == "exact" and len(data.outside) > _MOST_EXACT:
        raise InputError(
            f"The exact solver takes up to {_MOST_EXACT:,} steps, and there are "
            f'{len(data.outside):,}. Use discrepancy="auto".'
        )
    if not (ranks := _ranks(data, solver)):
        target, guesses = make_target(data, solvers.exact(data)), _guesses(data)
        run = sample(target, generator, effort, find_modes(target, generator, guesses, _SEARCHES))
        return DiscrepancyFit(run, 0, from_unbounded(guesses, np), 0.0)
    trial = _Trial(data, ranks[0], generator, None)
    for finer in [*ranks[1:], 0]:
        last = _is_last(data, trial.rank, solver)
        if last or trial.error <= _TOLERANCE:
            run = trial.sampled(effort)
            draws = run.resampled(2 * _GUIDE_DRAWS, generator)
            error = _difference(data, trial.density, trial.rank, draws)
            if last or error <= _ACCEPTED_ERROR:
                return DiscrepancyFit(run, trial.rank, trial.guide, error)
        coarse, trial = trial, _Trial(data, finer, generator, trial)
        if only_shares and np.abs(trial.shares - coarse.shares).max() <= _SETTLED_SHARE:
            run = coarse.sampled(effort)
            return DiscrepancyFit(run, coarse.rank, coarse.guide, coarse.error, True)
    return DiscrepancyFit(trial.sampled(effort), 0, trial.guide, 0.0)


def solver_notices(name: str, fit: DiscrepancyFit, in_evidence: bool) -> list[Notice]:
    """Warnings about the sampling and the solver."""
    notices = fit.run.shortfall(f"the discrepancy analysis of {name!r}")
    if fit.solver_error > _WARNED_ERROR and not fit.shares_settled:
        affected = "R̃² and the evidence are" if in_evidence else "R̃² (and nothing else) is"
        message = (
            f"The discrepancy of {name!r} is too intricate for the scalable solver: at its rank of "
            f"{fit.rank} the log density is off by {fit.solver_error:.1f} nat, so {affected} "
            "approximate. Average to a longer step, or pass fewer boundary conditions."
        )
        notices.append(Notice("solver_rank", message, fit.solver_error))
    return notices
