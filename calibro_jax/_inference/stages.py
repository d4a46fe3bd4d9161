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
from calibro_jax._inference.discrepancy import DiscrepancyFit
from calibro_jax._inference.emulation import is_wide
from calibro_jax._inference.evidence import emulator_sd, paper_evidence, sample_robust_evidence
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.held import only, with_held
from calibro_jax._inference.inputs import PairedSeries, prepare
from calibro_jax._inference.posterior import limit_widening, sample_posterior
from calibro_jax._inference.ridges import ridge_draws
from calibro_jax._inference.targets import evidence_target, posterior_target
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._model.observation import Observation
from calibro_jax._residuals.analysis import ResidualAnalysis, analyse_residual
from calibro_jax._residuals.best_fit import find_best_fit
from calibro_jax._residuals.confirmation import Cause
from calibro_jax._residuals.envelope import envelope_notices
from calibro_jax._sampling.ais import Effort
from calibro_jax._search.failures import failure_notices
from calibro_jax._version import versions

STAGES = ("emulator", "residual", "posterior", "evidence", "discrepancy")
_STARTS = 4  # best runs, from which the least-squares fit is searched
_REACH = 0.15  # of the runs' range: further from its runs, an emulator can fit anything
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
    active = np.ones(len(priors.names), bool) if focus is None else focus.active
    hints = np.empty((0, len(active))) if focus is None else focus.guesses[:, active]
    all_priors, priors = priors, only(priors, active)

    begin("residual")
    plain = [each.observation(paper) for each in series]
    _compile_ahead(series, plain, priors, settings)
    best, errors = _analyse_residuals(series, plain, priors, pairing.design[:, active], hints)
    guesses = priors.table.to_unbounded(np.vstack([best, hints]), np)
    guesses = np.clip(guesses, -_FARTHEST_GUESS, _FARTHEST_GUESS)

    generator = begin("posterior")
    if paper:
        errors = [replace(error, widened_variance=0.0) for error in errors]
    errors = limit_widening(series, priors.table, errors, guesses[0], generator, effort.budget)
    widened = [s.observation(paper, e.widened_variance) for s, e in zip(series, errors)]
    anchors: tuple[np.ndarray | None, ...] = (None,)
    if focus is not None:
        anchors = tuple(particles[:, active] for particles in focus.particles)
    elif not paper and is_wide(pairing):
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
        fitted.append(FittedSeries(*known, error, found, *moments, each.overview))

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
        model = with_held(model, all_priors, active, pairing.design[focus.runs])
    if simulator is None:
        notices += failure_notices(pairing.design, pairing.failed, model.sample(_MOMENT_DRAWS))
    return replace(model, notices=tuple(notices))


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


def _analyse_residuals(
    series: list[PairedSeries],
    observations: list[Observation],
    priors: Priors,
    design: np.ndarray,
    hints: np.ndarray,
) -> tuple[np.ndarray, list[ResidualAnalysis]]:
    """The least-squares fit, and what each series' residual there shows."""
    misfit = sum(
        np.sum((o.weight * (each.outputs - o.observed) / o.noise_sd) ** 2, axis=1)
        for each, o in zip(series, observations)
    )
    ranges = priors.ranges
    if series[0].training is not None:
        reach = _REACH * np.ptp(design, axis=0)
        ranges = np.clip(ranges, design.min(0) - reach, design.max(0) + reach)
    best = find_best_fit(
        observations, ranges, np.vstack([design[np.argsort(misfit)[:_STARTS]], hints])
    )
    tests = sum(len(varying_conditions(each.measured)) for each in series)
    return best.parameters, [
        analyse_residual(o, each.measured, residual, jacobian * priors.spread, variance, tests)
        for each, o, residual, jacobian, variance in zip(
            series, observations, best.residuals, best.jacobians, best.variances
        )
    ]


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
