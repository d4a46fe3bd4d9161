"""A fleet from its members' records to a `FleetModel`, in order."""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calibro_jax._calibrator.bands import Band, bands
from calibro_jax._calibrator.batches import for_each
from calibro_jax._calibrator.members import Arranged, Batch, arrange
from calibro_jax._calibrator.problem import Problem
from calibro_jax._calibrator.sources import Source, numbers_in
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._fleet import all_shared
from calibro_jax._fleet.causes import find_causes
from calibro_jax._fleet.common_errors import CommonError, common_error
from calibro_jax._fleet.member_fits import Executor, Passes, rows_of, run_here
from calibro_jax._fleet.member_notes import member_notes
from calibro_jax._fleet.pooling import Pooled, each_alone, is_sound, pool
from calibro_jax._fleet.population import Layout, predictive_moments
from calibro_jax._fleet.records import Fitted, FittedBatch, FleetModel, PooledPopulation
from calibro_jax._fleet.residuals import Residuals
from calibro_jax._fleet.sites import spectral, times
from calibro_jax._sampling.weights import resample
from calibro_jax._version import versions

BAND_DRAWS = 256
_POPULATION_DRAWS = 2000
_NO_DENSITY = (
    "Its readings are impossible under its likelihood, or the simulator gave no finite value for it. Check "
    "its readings, its inputs, and its boundary conditions for gaps."
)


@dataclass(frozen=True, eq=False)
class FleetData:
    """The members, checked."""

    labels: tuple[Hashable, ...]
    measured: Mapping[int, dict[str, Measurements]]  # by row
    reasons: Mapping[int, str]  # why any has none
    inputs: pd.DataFrame
    several: bool


@dataclass(frozen=True)
class FleetSettings:
    """Already checked."""

    pool: bool = True
    shared: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    seed: int = 0
    executor: Executor = run_here
    on_stage: Callable[[str], object] = lambda stage: None
    on_shard: Callable[[int], object] = lambda members: None


def _layouts(problem: Problem, names: Sequence[str], settings: FleetSettings) -> list[Layout]:
    """Where every parameter is shared, so are those of a named likelihood."""
    varying = [index for index, name in enumerate(names) if name not in settings.shared]
    first, *others = problem.dimensions
    own = range(len(names), first) if varying else ()
    return [
        Layout(first, (*varying, *own), len(varying), len(settings.covariates)),
        *(Layout(size, tuple(range(size)), 0, 0) for size in others),
    ]


def _standard_covariates(
    values: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    means, sds = values.mean(0), values.std(0)
    for name in np.array(names)[sds <= 1e-12 * np.abs(means)]:
        raise InputError(f"The covariate {str(name)!r} is the same for every member. Leave it out.")
    return means, sds, np.column_stack([np.ones(len(values)), (values - means) / sds])


def member_seeds(labels: Sequence[Hashable], seed: int) -> np.ndarray:
    """A member's random numbers go with its name, whichever others there are."""
    return np.array([zlib.crc32(f"{seed} {label}".encode()) for label in labels], np.int64)


def bands_of(
    batch: Batch,
    positions: Sequence[np.ndarray],
    scales: np.ndarray,
    seeds: np.ndarray,
    roots: np.ndarray | None = None,
) -> list[Band]:
    """Of each series, from the members' positions (n, draws, D) by block. Residuals need their priors' ``roots``."""
    roots = np.zeros((len(seeds), 0, 0)) if roots is None else roots
    drawn = tuple(each[:, np.arange(BAND_DRAWS) % each.shape[1]] for each in positions)
    return for_each(bands, None, batch.problem, None, batch.members, drawn, scales, roots, seeds)


def _fitted_batches(
    found: Arranged, pooled: Pooled, seeds: np.ndarray
) -> tuple[list[FittedBatch], dict[str, list[Residuals]]]:
    batches, first = [], 0
    residuals: dict[str, list[Residuals]] = {name: [] for name in found.names}
    for batch in found.batches:
        places, count = np.arange(first, first := first + len(batch.rows)), batch.problem.count
        unknown = np.full((len(places), len(found.names), 2), np.nan)
        roots = pooled.cavities[0].root[places, :count, :count]
        drawn = bands_of(
            batch, rows_of(pooled.fits.positions, places), unknown, seeds[places], roots
        )
        for name, series, record, band in zip(
            found.names, batch.problem.series, batch.members.records, drawn
        ):
            measured = [found.measured[row].get(name) for row in batch.rows]
            residuals[name].append(
                Residuals.of(
                    places, measured, series.settings, record, band, roots, pooled.belongs[places]
                )
            )
        trainings = tuple(
            next(
                (e.training for e in found.emulators.values() if e.processes is each.processes),
                None,
            )
            for each in batch.problem.series
        )
        fitted = tuple(Fitted(*(getattr(band, key) for key in Fitted._fields)) for band in drawn)
        batches.append(FittedBatch(batch.rows, batch.members, trainings, fitted))
    return batches, residuals


def _common_moves(
    pooled: Pooled, regressors: np.ndarray, common: CommonError, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws (K, D) of how far a common error puts the population's mean off, and how each member follows (n, D, D).

    The population was fitted as if their errors were independent, and so cancelled.
    """
    assert pooled.sites is not None
    mean, unsure, between = predictive_moments(pooled.populations[0], pooled.weights[0], regressors)
    scatter = pooled.sites.information(mean, between)[2]
    together = spectral(scatter, lambda values: np.sqrt(np.maximum(values, 0))).sum(0)
    typical = unsure[np.argmin(np.sum(regressors**2, axis=1))]
    normal = generator.standard_normal((_POPULATION_DRAWS, len(between)))
    if np.isfinite(common.freedom):
        normal /= np.sqrt(generator.chisquare(common.freedom, (len(normal), 1)) / common.freedom)
    following = np.linalg.inv(np.eye(len(between)) + between @ pooled.sites.precision)
    return np.sqrt(common.share) * normal @ together @ typical, following


def _population(
    pooled: Pooled,
    covariates: tuple[np.ndarray, ...],
    common: CommonError,
    generator: np.random.Generator,
) -> PooledPopulation:
    assert pooled.sites is not None
    (first, *others), weights = pooled.populations, pooled.weights[0]
    first = rows_of(first, resample(np.log(weights + 1e-300), _POPULATION_DRAWS, generator))
    moves, following = _common_moves(pooled, covariates[2], common, generator)
    first.coefficients[:, 0] += moves
    positions = pooled.fits.positions[0]
    moves = moves[: positions.shape[1]] - moves[: positions.shape[1]].mean(0)
    for place in np.flatnonzero(pooled.belongs):
        positions[place] += (moves @ following[place].T).astype(np.float32)
    return PooledPopulation(
        first.coefficients,
        first.root,
        tuple(each.coefficients[0, 0] for each in others),
        tuple(each.root[0] for each in others),
        covariate_means=covariates[0],
        covariate_sds=covariates[1],
        regressors=covariates[2],
        sites=pooled.sites,
        rounds=pooled.rounds,
    )


def _arranged(source: Source, data: FleetData, reasons: Mapping[int, str]) -> Arranged:
    usable = {row: each for row, each in data.measured.items() if row not in reasons}
    found = arrange(source, usable, data.inputs) if usable else Arranged(())
    found.reasons |= reasons
    _refuse_if_all_failed(found.reasons, data.labels)
    return found


def _refuse_if_all_failed(reasons: Mapping[int, str], labels: Sequence[Hashable]) -> None:
    if len(reasons) == len(labels):
        raise InputError(f"No member can be fitted. Of the first, {labels[0]!r}: {reasons[0]}")


def fit_fleet(source: Source, data: FleetData, settings: FleetSettings) -> FleetModel:
    """Emulate, sample the members and their population, and test what is left."""
    settings.on_stage("emulator")
    covariates, lacking = numbers_in(data.inputs, settings.covariates, "covariate")
    found = _arranged(source, data, lacking | dict(data.reasons))
    rows, names = np.concatenate([batch.rows for batch in found.batches]), source.priors.names
    seeds, generator = (
        member_seeds([data.labels[row] for row in rows], settings.seed),
        np.random.default_rng(settings.seed),
    )
    exact = len(settings.shared) == len(names) and len(rows) <= all_shared.MOST_MEMBERS
    passes, problem = (
        Passes(found.batches, seeds, settings.executor, exact, settings.on_shard),
        found.batches[0].problem,
    )
    standard = _standard_covariates(covariates[rows], settings.covariates)
    if settings.pool:
        pooled = pool(
            passes, _layouts(problem, names, settings), standard[2], generator, settings.on_stage
        )
    else:
        settings.on_stage("each member alone")
        pooled = each_alone(passes)
    found.reasons |= dict.fromkeys(rows[~is_sound(pooled.fits)].tolist(), _NO_DENSITY)
    _refuse_if_all_failed(found.reasons, data.labels)

    settings.on_stage("residuals")
    batches, residuals = _fitted_batches(found, pooled, seeds)
    cavity, counted = pooled.cavities[0], pooled.belongs[:, None]
    moves = np.where(counted, pooled.fits.means[0] - cavity.mean, 0)
    pulls = times(np.linalg.inv(cavity.root @ cavity.root.swapaxes(1, 2)), moves)[:, : len(names)]
    inputs = data.inputs.select_dtypes(["number", "bool"]).iloc[rows]
    causes = find_causes(
        residuals,
        {str(k): c.to_numpy(float, na_value=np.nan) for k, c in inputs.items()},
        pulls,
        names,
    )
    common = {name: common_error(parts, settings.pool) for name, parts in residuals.items()}
    # A likelihood that the user names is taken at its word. The emulator's error is the same for all in any case.
    emulated = np.mean(pooled.fits.emulator_error[pooled.belongs] ** 2)
    share, freedom = max([CommonError(), *(common[found.names[k]] for k in problem.automatic)])
    allowed = CommonError(share + (1 - share) * emulated / (len(names) + emulated), freedom)
    return FleetModel(
        seed=settings.seed,
        priors=source.priors,
        ensembles=dict(source.ensembles),
        labels=data.labels,
        inputs=data.inputs,
        shared=settings.shared,
        covariates=settings.covariates,
        several=data.several,
        names=found.names,
        series=tuple(replace(each, processes=None, named=None) for each in problem.series),
        measured={int(row): found.measured[row] for row in rows},
        reasons=found.reasons,
        notes=member_notes(pooled, rows, found.notes, names),
        batches=tuple(batches),
        population=_population(pooled, standard, allowed, generator)
        if pooled.populations
        else None,
        positions=pooled.fits.positions,
        cavities=cavity,
        log_evidences=pooled.fits.log_evidences.sum(1),
        log_evidence_sds=np.sqrt(np.maximum(pooled.fits.variances.sum(1), 0)),
        ess=pooled.fits.ess,
        emulator_errors=pooled.fits.emulator_error,
        belongs=pooled.belongs,
        log_odds=pooled.log_odds,
        common_error=max(common.values()).share,
        causes=causes,
        log_evidence=pooled.log_evidence,
        notices=(
            *(n for runs in source.ensembles.values() for n in runs._notices),
            *found.notices,
            *pooled.notices,
        ),
        versions=versions(),
        function=source.function,
    )
