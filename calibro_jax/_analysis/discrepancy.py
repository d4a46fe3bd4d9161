"""The paper's discrepancy analysis: choose a solver, sample the hyperparameters, and find R̃²."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibro_jax._analysis.confirmation import Cause
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import estimate_sd
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._errors import InputError, Notice
from calibro_jax._model import solvers
from calibro_jax._model.calibration import Observation
from calibro_jax._model.discrepancy import Discrepancy, from_unbounded, sampler_density
from calibro_jax._model.solvers import Residuals
from calibro_jax._runtime import on_every_core
from calibro_jax._sampling.ais import Effort, Run, sample
from calibro_jax._sampling.modes import find_modes
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import flatten, hdi, resample

_RANKS = (128, 256, 512, 1024)
_MOST_EXACT = 6000  # steps; an evaluation then takes seconds, and a gradient gigabytes
_TOLERANCE = 0.25  # nats between a rank and its double, over the posterior
_GUIDE_DRAWS, _R2_DRAWS = 12, 256
# Every variant must meet the same decoy, so it does not follow the fit's seed.
_DECOY_SEED = 58_2013_0628


@dataclass(frozen=True, eq=False)
class DiscrepancyFit:
    """The sampled hyperparameters, and what is needed to build the same solver again."""

    run: Run
    rank: int  # 0 for the exact solver
    guide: np.ndarray  # hyperparameters that the pivots were chosen for
    solver_error: float  # nats between this rank and its double


def gather(observation: Observation, measured: Measurements, offset: np.ndarray) -> Residuals:
    """What lies outside K, beside the varying boundary conditions and the decoy."""
    o, usable = observation, observation.weight > 0
    decoy = np.random.default_rng(_DECOY_SEED).standard_normal((int(usable.sum()), 1))
    blocks = [points[usable] for points in varying_conditions(measured).values()]
    blocks.append((decoy - decoy.min()) / np.ptp(decoy) - 0.5)
    frame = o.frame[usable][:, o.used > 0]
    weighted = (o.weight * (o.observed - offset))[usable]
    return Residuals(
        points=np.hstack(blocks),
        owner=np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks]),
        weight=o.weight[usable],
        frame=frame,
        outside=weighted - frame @ (frame.T @ weighted),
        variance=float(o.observed[usable].var()),
        shape=float(o.shape),
        rate=float(o.rate * o.noise_sd**2),
    )


def build(residuals: Residuals, rank: int, guide: np.ndarray) -> Discrepancy:
    """The density under the exact solver (``rank`` 0) or the scalable one."""
    if rank == 0:
        return solvers.exact(residuals)
    return solvers.compressed(residuals, solvers.choose_pivots(residuals, guide, rank), rank)


def make_target(residuals: Residuals, density: Discrepancy) -> Target:
    """The posterior of the hyperparameters, whose integral is ``p(v̂)``."""

    def sample_prior(generator: np.random.Generator, n: int) -> np.ndarray:
        precision = generator.gamma(residuals.shape, 1 / residuals.rate, n)
        alphas = generator.standard_normal((n, residuals.conditions))
        return np.column_stack([np.log(precision), generator.logistic(size=n), alphas])

    return Target(
        sampler_density,
        density,
        sample_prior,
        2 + residuals.conditions,
        2 + density.owner.shape[1],
        # On a CPU, factorisations are faster one after another than vmapped.
        bytes_per_chain=max(8 << 20, 48 * len(density.gain) ** 2),
        costly=True,
        fading=np.arange(2 + residuals.conditions) >= 2,
    )


def _guesses(residuals: Residuals) -> np.ndarray:
    """Starts with every condition switched on, since one that is off has no gradient."""
    total = max(np.mean(residuals.outside**2), 1e-12 * residuals.variance)
    white = max(estimate_sd(residuals.outside) ** 2, 1e-4 * total)
    count = len(residuals.outside) / 2

    def guess(variance: float, amplitude: float, roughness: float) -> list[float]:
        precision = (residuals.shape + count) / (residuals.rate + count * variance)
        alpha = special.ndtri((-np.expm1(-roughness)) ** 0.1)
        scales = np.log([precision, amplitude * total / residuals.variance])
        return [*scales, *[alpha] * (residuals.conditions - 1), -0.5]

    return np.array([guess(total, 3.0, 0.1), guess(white, 2.0, 0.7), guess(white, 1.0, 4.0)])


def _difference(residuals: Residuals, density: Discrepancy, rank: int, draws: np.ndarray) -> float:
    """How far a solver is from one of twice its rank that is tailored to these draws."""
    finer = 2 * rank if 3 * rank < len(residuals.outside) else 0
    checked = make_target(residuals, build(residuals, finer, from_unbounded(draws, np)))
    gap = checked.evaluate(draws)[1] - make_target(residuals, density).evaluate(draws)[1]
    return float(np.nan_to_num(abs(gap.mean()) + gap.std(), nan=np.inf))


def _rough_draws(
    target: Target, generator: np.random.Generator, guesses: np.ndarray, searches: int
) -> tuple[np.ndarray, np.ndarray]:
    """The modes, and a few draws that are roughly of the posterior."""
    mixture = find_modes(target, generator, guesses, searches)
    pool, _ = mixture.sample(generator, 128, target.sample_prior)
    log_prior, log_target = target.evaluate(pool)
    log_weights = flatten(log_target - mixture.log_density(pool, log_prior), _GUIDE_DRAWS)
    return mixture.means[mixture.shares > 0.1 * mixture.shares.max()][:2], pool[
        resample(log_weights, _GUIDE_DRAWS, generator)
    ]


def fit_discrepancy(
    residuals: Residuals, solver: str, generator: np.random.Generator, effort: Effort
) -> DiscrepancyFit:
    """Sample with the cheapest solver that passes its own check."""
    steps, guesses, searches = len(residuals.outside), _guesses(residuals), 2
    if solver == "exact" and steps > _MOST_EXACT:
        raise InputError(
            f"The exact solver takes up to {_MOST_EXACT:,} steps, and there are {steps:,}. "
            'Use discrepancy="auto".'
        )
    ranks = [rank for rank in _RANKS if solver != "exact" and 1.6 * rank < steps]
    guide = from_unbounded(guesses, np)
    for rank in ranks:
        last = rank == _RANKS[-1] and steps > 2 * rank or solver == "scalable" and rank == ranks[-1]
        target = make_target(residuals, build(residuals, rank, guide))
        guesses, draws = _rough_draws(target, generator, guesses, searches)
        guide, searches = from_unbounded(draws, np), 0
        density = build(residuals, rank, guide)
        if not last and _difference(residuals, density, rank, draws) > _TOLERANCE:
            continue
        run = sample(make_target(residuals, density), generator, effort, guesses, 0)
        draws = run.positions[resample(run.log_weights, 2 * _GUIDE_DRAWS, generator)]
        error = _difference(residuals, density, rank, draws)
        if last or error <= 1.5 * _TOLERANCE:
            return DiscrepancyFit(run, rank, guide, error)
        guide = from_unbounded(draws[:_GUIDE_DRAWS], np)
    target = make_target(residuals, solvers.exact(residuals))
    return DiscrepancyFit(sample(target, generator, effort, guesses, searches), 0, guide, 0.0)


def solver_notices(name: str, fit: DiscrepancyFit, paper: bool) -> list[Notice]:
    """Warnings about the sampling and the solver."""
    notices = fit.run.shortfall(f"the discrepancy analysis of {name!r}")
    if fit.solver_error > 2 * _TOLERANCE:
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
    residuals: Residuals,
    run: Run,
    generator: np.random.Generator,
) -> tuple[Cause, ...]:
    """The causes with R̃², each condition's R² less the decoy's. ``names`` are those that vary."""
    draws = from_unbounded(run.positions[resample(run.log_weights, _R2_DRAWS, generator)], np)
    *shares, decoy = on_every_core(
        lambda index: solvers.explained_share(residuals, draws, index), range(len(names) + 1)
    )
    excess = {name: share - decoy for name, share in zip(names, shares)}
    none = np.zeros(1)
    return tuple(
        replace(
            cause,
            r2=float(excess.get(cause.boundary, none).mean()),
            r2_hdi=hdi(excess.get(cause.boundary, none)),
        )
        for cause in causes
    )
