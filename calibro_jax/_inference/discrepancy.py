"""The paper's discrepancy analysis: choose a solver, sample the hyperparameters, and find R̃²."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import estimate_sd
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._errors import InputError, Notice
from calibro_jax._model import solvers
from calibro_jax._model.discrepancy import DiscrepancyDensity, from_unbounded, sampler_density
from calibro_jax._model.observation import Observation
from calibro_jax._model.r_squared import explained_share
from calibro_jax._model.solvers import DiscrepancyData
from calibro_jax._residuals.candidates import CALENDAR
from calibro_jax._residuals.confirmation import Cause
from calibro_jax._runtime.threads import on_every_core
from calibro_jax._sampling.ais import AnnealedSample, Effort, sample
from calibro_jax._sampling.costs import MILLISECONDS
from calibro_jax._sampling.modes import find_modes
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import hdi, resample, temper

_RANKS = (128, 256, 512, 1024)
_STEPS_PER_RANK = 1.6  # With fewer, a compression saves too little over the exact solver.
_MOST_EXACT = 6000  # steps; an evaluation then takes seconds, and a gradient gigabytes
# Nats between a rank and its double: to go on to sample, to accept the sample, and to warn. The
# second is looser because its check is noisy, and failing it throws a whole run away.
_TOLERANCE, _ACCEPTED_ERROR, _WARNED_ERROR = 0.25, 0.375, 0.5
_GUIDE_DRAWS = 12  # kernels that the pivots are chosen for; each adds a kernel matrix to the cost
_R2_DRAWS = 256  # fix R̃² to about 0.01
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


def gather(observation: Observation, measured: Measurements, offset: np.ndarray) -> DiscrepancyData:
    """What lies outside K, beside the varying boundary conditions and the decoy."""
    o, usable = observation, observation.weight > 0
    decoy = np.random.default_rng(_DECOY_SEED).standard_normal((int(usable.sum()), 1))
    blocks = [points[usable] for points in varying_conditions(measured).values()]
    blocks.append((decoy - decoy.min()) / np.ptp(decoy) - 0.5)
    frame = o.frame[usable][:, o.used > 0]
    weighted = (o.weight * (o.observed - offset))[usable]
    return DiscrepancyData(
        points=np.hstack(blocks),
        owner=np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks]),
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


def _finer(data: DiscrepancyData, rank: int) -> int:
    """Twice the rank, or 0 where the exact solver costs little more."""
    return 2 * rank if 3 * rank < len(data.outside) else 0


def compile_ahead(data: DiscrepancyData, solver: str) -> None:
    """Start on the programs of the first solver that `fit_discrepancy` tries, and of its check."""
    first = next(iter(_ranks(data, solver)), 0)
    if first or len(data.outside) <= _MOST_EXACT:
        make_target(data, solvers.placeholder(data, first)).compile_ahead()
    if first:
        make_target(data, solvers.placeholder(data, _finer(data, first))).compile_ahead(
            gradient=False
        )


def _difference(
    data: DiscrepancyData, density: DiscrepancyDensity, rank: int, draws: np.ndarray
) -> float:
    """How far a solver is from one of twice its rank that is tailored to these draws."""
    checked = make_target(data, build(data, _finer(data, rank), from_unbounded(draws, np)))
    gap = checked.evaluate(draws)[1] - make_target(data, density).evaluate(draws)[1]
    return float(np.nan_to_num(abs(gap.mean()) + gap.std(), nan=np.inf))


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


def fit_discrepancy(
    data: DiscrepancyData, solver: str, generator: np.random.Generator, effort: Effort
) -> DiscrepancyFit:
    """Sample with the cheapest solver that passes its own check."""
    steps, guesses, searches = len(data.outside), _guesses(data), _SEARCHES
    if solver == "exact" and steps > _MOST_EXACT:
        raise InputError(
            f"The exact solver takes up to {_MOST_EXACT:,} steps, and there are {steps:,}. "
            'Use discrepancy="auto".'
        )
    ranks = _ranks(data, solver)
    guide = from_unbounded(guesses, np)
    for rank in ranks:
        last = rank == _RANKS[-1] and steps > 2 * rank or solver == "scalable" and rank == ranks[-1]
        target = make_target(data, build(data, rank, guide))
        guesses, draws = _rough_draws(target, generator, guesses, searches)
        guide, searches = from_unbounded(draws, np), 0
        density = build(data, rank, guide)
        if not last and _difference(data, density, rank, draws) > _TOLERANCE:
            continue
        target = make_target(data, density)
        run = sample(target, generator, effort, find_modes(target, generator, guesses, 0))
        draws = run.resampled(2 * _GUIDE_DRAWS, generator)
        error = _difference(data, density, rank, draws)
        if last or error <= _ACCEPTED_ERROR:
            return DiscrepancyFit(run, rank, guide, error)
        guide = from_unbounded(draws[:_GUIDE_DRAWS], np)
    target = make_target(data, solvers.exact(data))
    modes = find_modes(target, generator, guesses, searches)
    return DiscrepancyFit(sample(target, generator, effort, modes), 0, guide, 0.0)


def solver_notices(name: str, fit: DiscrepancyFit, paper: bool) -> list[Notice]:
    """Warnings about the sampling and the solver."""
    notices = fit.run.shortfall(f"the discrepancy analysis of {name!r}")
    if fit.solver_error > _WARNED_ERROR:
        affected = "R̃² and the evidence are" if paper else "R̃² (and nothing else) is"
        message = (
            f"The discrepancy of {name!r} is too intricate for the scalable solver: at its rank of "
            f"{fit.rank} the log density is off by {fit.solver_error:.1f} nat, so {affected} "
            "approximate. Average to a longer step, or pass fewer boundary conditions."
        )
        notices.append(Notice("solver_rank", message, fit.solver_error))
    return notices


def with_r2(
    causes: tuple[Cause, ...],
    names: list[str],
    data: DiscrepancyData,
    run: AnnealedSample,
    generator: np.random.Generator,
) -> tuple[Cause, ...]:
    """The causes with R̃², each R² less the decoy's (Monari, section 2.3, Discrepancy analysis).

    ``names`` are the conditions that vary.
    """
    draws = from_unbounded(run.resampled(_R2_DRAWS, generator), np)
    *shares, decoy = on_every_core(
        lambda index: explained_share(data, draws, index), range(len(names) + 1)
    )
    excess = {name: share - decoy for name, share in zip(names, shares)}
    none = np.zeros(1)
    return tuple(
        replace(
            cause,
            r2=float(excess.get(cause.boundary, none).mean()),
            r2_hdi=hdi(excess.get(cause.boundary, none)),
        )
        if cause.boundary in excess or cause.boundary not in CALENDAR
        else cause
        for cause in causes
    )
