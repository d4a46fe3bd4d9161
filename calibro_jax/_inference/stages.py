"""The whole method, in order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._data.priors import Priors
from calibro_jax._emulator.propagation import compile_moments_ahead, output_moments
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._inference import discrepancy
from calibro_jax._inference.correction import with_correction
from calibro_jax._inference.discrepancy import DiscrepancyFit
from calibro_jax._inference.emulation import is_wide
from calibro_jax._inference.evidence import emulator_sd, paper_evidence, sample_robust_evidence
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.held import with_held
from calibro_jax._inference.inputs import PairedSeries, prepare
from calibro_jax._inference.offsets import fitted_offsets, with_idle_columns, with_offsets
from calibro_jax._inference.posterior import limit_widening, sample_posterior
from calibro_jax._inference.residuals import analyse_residuals
from calibro_jax._inference.ridges import ridge_draws
from calibro_jax._inference.targets import evidence_target, posterior_target
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._model.observation import Observation
from calibro_jax._residuals.confirmation import Cause
from calibro_jax._residuals.envelope import envelope_notices
from calibro_jax._sampling.ais import Effort
from calibro_jax._search.failures import failure_notices
from calibro_jax._version import versions

STAGES = ("emulator", "residual", "posterior", "evidence", "discrepancy", "correction")
_FARTHEST_GUESS = 3.0  # prior sds: a fit on a bound lies at infinity, where there is no gradient
_MOMENT_DRAWS = 1024  # fix the simulator's posterior mean to 3% of its sd


@dataclass(frozen=True)
class Settings:
    """The choices that a calibration takes, already checked."""

    method: str = "robust"
    seed: int = 0
    solver: str = "auto"
    effort: Effort = Effort()


def fit_model(
    runs: Ensemble,
    simulator: Snapshot | None,
    priors: Priors,
    measured: Mapping[str, Measurements],
    settings: Settings,
    on_stage: Callable[[str], object],
) -> FittedModel:
    """Calibrate one variant. With a ``simulator``, the ``runs`` only give K and starting points."""
    paper, effort = settings.method == "paper", settings.effort

    def begin(stage: str) -> np.random.Generator:
        """Each stage draws from a stream of its own, so none disturbs another."""
        on_stage(stage)
        return np.random.default_rng([settings.seed, 1 + STAGES.index(stage)])

    begin("emulator")
    pairing = pair_runs(runs, measured, paper, simulator is not None)
    series, focus = prepare(pairing, priors, paper, simulator)
    notices = runs._notices + pairing.notices
    offsets = fitted_offsets(pairing.records)
    all_priors = with_offsets(priors, offsets, pairing.measured)
    active = np.ones(len(all_priors.names), bool)
    active[: len(priors.names)] = True if focus is None else focus.active
    priors = all_priors.only(active)

    begin("residual")
    plain = [each.observation(paper) for each in series]
    _compile_ahead(series, plain, priors, settings)
    best, hints, errors = analyse_residuals(series, plain, priors, pairing, focus)
    guesses = priors.table.to_unbounded(np.vstack([best, hints]), np)
    guesses = np.clip(guesses, -_FARTHEST_GUESS, _FARTHEST_GUESS)

    generator = begin("posterior")
    if paper:
        errors = [replace(error, widened_variance=0.0) for error in errors]
    errors = limit_widening(series, priors.table, errors, guesses[0], generator, effort.budget)
    widened = [s.observation(paper, e) for s, e in zip(series, errors)]
    anchors: tuple[np.ndarray | None, ...] = (None,)
    if focus is not None and not offsets:
        anchors = tuple(particles[:, active] for particles in focus.particles)
    elif focus is not None or not paper and is_wide(pairing):
        variances = [max(error.widened_variance, error.total_variance) for error in errors]
        anchors = (ridge_draws(plain, variances, priors.table, guesses[0], generator),)
    posterior = sample_posterior(
        widened, priors.table, paper, guesses, anchors[0], generator, effort
    )
    notices += posterior.shortfall("the posterior")
    draws = priors.table.to_parameters(posterior.resampled(_MOMENT_DRAWS, generator), np)

    generator, evidence = begin("evidence"), None
    if not paper:
        evidence = sample_robust_evidence(
            plain, priors.table, errors, guesses, anchors[-1], generator, effort
        )
        notices += evidence.shortfall("the evidence")

    generator, fitted = begin("discrepancy"), []
    for each, o, error in zip(series, plain, errors):
        found, causes = _analyse_discrepancy(each, error.causes, settings, generator)
        notices += discrepancy.solver_notices(each.name, found, paper) if found else []
        notices += envelope_notices(each.name, each.outputs, o, error.white_variance)
        known = each.name, each.key, each.measured, each.training, each.basis, each.offset
        moments = output_moments(each.surrogate, draws)
        error = replace(error, causes=causes)
        record, unit = pairing.records[each.name], runs._units.get(each.key)
        fitted.append(FittedSeries(*known, error, found, *moments, each.overview, record, unit))

    model = FittedModel(
        method=settings.method,
        seed=settings.seed,
        priors=priors,
        several=len(fitted) > 1,
        series=tuple(fitted),
        best_fit=best,
        posterior=posterior,
        evidence=evidence,
        log_evidence=evidence.log_evidence
        if evidence
        else paper_evidence(posterior, [each.discrepancy for each in fitted], plain, best),
        notices=(),
        versions=versions(),
        simulator=simulator,
        evidence_emulator_sd=emulator_sd(plain, priors.table, errors, evidence)
        if evidence
        else 0.0,
    )
    if focus is not None and not active.all():
        model = with_held(
            model, all_priors, active, with_idle_columns(pairing.design[focus.runs], offsets)
        )
    if simulator is None:
        draws = model.sample(_MOMENT_DRAWS)[:, : pairing.design.shape[1]]
        notices += failure_notices(pairing.design, pairing.failed, draws)
    return with_correction(replace(model, notices=tuple(notices)), begin("correction"), effort)


def _compile_ahead(
    series: list[PairedSeries], observations: list[Observation], priors: Priors, settings: Settings
) -> None:
    """Once the emulators have their shapes, the later stages compile while the earlier ones run."""
    paper = settings.method == "paper"
    posterior_target(priors.table, observations, paper).compile_ahead()
    if not paper:
        evidence_target(priors.table, observations).compile_ahead()
    for each in series:
        if settings.solver != "skip" and varying_conditions(each.measured):
            discrepancy.compile_ahead(each.outside_basis(paper), settings.solver)
        compile_moments_ahead(each.surrogate)


def _analyse_discrepancy(
    series: PairedSeries,
    causes: tuple[Cause, ...],
    settings: Settings,
    generator: np.random.Generator,
) -> tuple[DiscrepancyFit | None, tuple[Cause, ...]]:
    """The discrepancy's hyperparameters, and the causes with their R̃²."""
    names, effort = list(varying_conditions(series.measured)), settings.effort
    if settings.solver == "skip" or not names:
        return None, causes
    if settings.method != "paper":  # The draws then only give R̃², which half as many fix.
        effort = replace(effort, ess=effort.ess // 2)
    data = series.outside_basis(settings.method == "paper")
    fitted = discrepancy.fit_discrepancy(data, settings.solver, generator, effort)
    return fitted, discrepancy.with_r2(causes, names, data, fitted.run, generator)
