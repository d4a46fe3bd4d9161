"""The whole method, in order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.envelope import envelope_notices
from calibro_jax._emulator.propagation import compile_moments_ahead, output_moments
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._inference.attribution import Attribution, attribute, compile_attribution_ahead
from calibro_jax._inference.correction import with_correction
from calibro_jax._inference.discrepancy import solver_notices
from calibro_jax._inference.emulation import is_wide
from calibro_jax._inference.evidence import emulator_sd, paper_evidence, sample_robust_evidence
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.held import with_held
from calibro_jax._inference.inputs import PairedSeries, prepare
from calibro_jax._inference.offsets import fitted_offsets, with_idle_columns, with_offsets
from calibro_jax._inference.posterior import limit_widening, sample_posterior
from calibro_jax._inference.residuals import analyse_residuals
from calibro_jax._inference.ridges import ridge_draws
from calibro_jax._inference.steady_variance import CHECKED_DRAWS, checked, steadied
from calibro_jax._inference.targets import evidence_target, posterior_target
from calibro_jax._inference.usable_runs import Pairing, pair_runs
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.threads import in_background
from calibro_jax._sampling.ais import AnnealedSample, Effort
from calibro_jax._sampling.mixture import crowding
from calibro_jax._search.failures import failure_notices
from calibro_jax._search.focus import Focus
from calibro_jax._version import versions

STAGES = ("emulator", "residual", "posterior", "evidence", "discrepancy", "correction")
_FARTHEST_GUESS = 3.0  # prior sds: a fit on a bound lies at infinity, where there is no gradient
_ANCHORS = 512
_MOMENT_DRAWS = 1024  # fix the simulator's posterior mean to 3% of its sd

_Moments = tuple[np.ndarray, np.ndarray]  # of a series' output, under the posterior


@dataclass(frozen=True)
class Settings:
    """The choices that a calibration takes, already checked."""

    method: str = "robust"
    seed: int = 0
    solver: str = "auto"
    effort: Effort = Effort()

    def stream(self, stage: str) -> np.random.Generator:
        """Each stage draws from one of its own, so none disturbs another."""
        return np.random.default_rng([self.seed, 1 + STAGES.index(stage)])


@dataclass(frozen=True, eq=False)
class _Parameters:
    """What is learnt of the parameters, which the discrepancy plays no part in."""

    best: np.ndarray
    errors: list[ResidualAnalysis]
    posterior: AnnealedSample
    moments: list[_Moments]
    evidence: AnnealedSample | None
    evidence_emulator_sd: float


@dataclass(frozen=True, eq=False)
class _Densities:
    """The two densities of the parameters, for series whose emulators may be `steadied`."""

    plain: list[Observation]
    priors: PriorTable
    errors: list[ResidualAnalysis]
    guesses: np.ndarray
    anchors: tuple[np.ndarray | None, ...]  # the first for the posterior, the last for the evidence
    settings: Settings

    @property
    def paper(self) -> bool:
        return self.settings.method == "paper"

    @property
    def evidence_needs_posterior(self) -> bool:
        """In many dimensions a pilot needs draws to guide it."""
        return self.anchors[-1] is None and crowding(len(self.priors.kind)) > 1

    def posterior(
        self, series: list[PairedSeries], generator: np.random.Generator
    ) -> AnnealedSample:
        widened = [each.observation(self.paper, error) for each, error in zip(series, self.errors)]
        starts = self.guesses, self.anchors[0]
        return sample_posterior(
            widened, self.priors, self.paper, *starts, generator, self.settings.effort
        )

    def evidence(
        self, series: list[PairedSeries], guide: AnnealedSample | None = None
    ) -> AnnealedSample:
        generator, taken = self.settings.stream("evidence"), _observing(self.plain, series)
        anchor = self.anchors[-1] if guide is None else guide.resampled(_ANCHORS, generator)
        return sample_robust_evidence(
            taken, self.priors, self.errors, self.guesses, anchor, generator, self.settings.effort
        )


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

    on_stage("emulator")
    pairing = pair_runs(runs, measured, paper, simulator is not None)
    if not is_wide(pairing):  # The emulator's one program would leave the other cores idle.
        for paired in pairing.measured.values():
            compile_attribution_ahead(paired, settings.solver)
    series, focus = prepare(pairing, priors, paper, simulator)
    offsets = fitted_offsets(pairing.records)
    all_priors = with_offsets(priors, offsets, pairing.measured)
    active = np.ones(len(all_priors.names), bool)
    active[: len(priors.names)] = True if focus is None else focus.active
    priors = all_priors.only(active)
    plain = [each.observation(paper) for each in series]

    def attribute_each() -> list[Attribution]:
        generator = settings.stream("discrepancy")
        return [attribute(each, paper, settings.solver, effort, generator) for each in series]

    with in_background(attribute_each) as attributions:
        found = _fit_parameters(series, plain, priors, pairing, focus, active, settings, on_stage)
        on_stage("discrepancy")
        attributed = attributions()
    notices = runs._notices + pairing.notices + found.posterior.shortfall("the posterior")
    notices += found.evidence.shortfall("the evidence") if found.evidence else []
    fitted = []
    for each, o, error, own, moment in zip(series, plain, found.errors, attributed, found.moments):
        notices += solver_notices(each.name, own.discrepancy, paper) if own.discrepancy else []
        notices += envelope_notices(each.name, each.outputs, o, error.white_variance)
        known = each.name, each.key, each.measured, each.training, each.basis, each.offset
        error = replace(error, causes=tuple(map(own.label, error.causes)))
        results = error, own.discrepancy, *moment, each.overview
        record, unit = pairing.records[each.name], runs._units.get(each.key)
        fitted.append(FittedSeries(*known, *results, record=record, simulated_unit=unit))

    discrepancies = [each.discrepancy for each in fitted]
    model = FittedModel(
        method=settings.method,
        seed=settings.seed,
        priors=priors,
        several=len(fitted) > 1,
        series=tuple(fitted),
        best_fit=found.best,
        posterior=found.posterior,
        evidence=found.evidence,
        log_evidence=found.evidence.log_evidence
        if found.evidence
        else paper_evidence(found.posterior, discrepancies, plain, found.best),
        notices=(),
        versions=versions(),
        simulator=simulator,
        evidence_emulator_sd=found.evidence_emulator_sd,
    )
    if focus is not None and not active.all():
        model = with_held(
            model, all_priors, active, with_idle_columns(pairing.design[focus.runs], offsets)
        )
    if simulator is None:
        draws = model.sample(_MOMENT_DRAWS)[:, : pairing.design.shape[1]]
        notices += failure_notices(pairing.design, pairing.failed, draws)
    on_stage("correction")
    model = replace(model, notices=tuple(notices))
    return with_correction(model, settings.stream("correction"), effort)


def _fit_parameters(
    series: list[PairedSeries],
    plain: list[Observation],
    priors: Priors,
    pairing: Pairing,
    focus: Focus | None,
    active: np.ndarray,
    settings: Settings,
    on_stage: Callable[[str], object],
) -> _Parameters:
    """The residual, the posterior and, under the robust preset, the evidence."""
    paper, effort, table = settings.method == "paper", settings.effort, priors.table

    on_stage("residual")
    quick = series if paper else list(map(steadied, series, plain))
    _compile_ahead(_observing(plain, quick), table, paper)
    best, hints, errors = analyse_residuals(series, plain, priors, pairing, focus)
    guesses = table.to_unbounded(np.vstack([best, hints]), np)
    guesses = np.clip(guesses, -_FARTHEST_GUESS, _FARTHEST_GUESS)

    on_stage("posterior")
    generator = settings.stream("posterior")
    if paper:
        errors = [replace(error, widened_variance=0.0) for error in errors]
    if quick != series:
        quick = _checked(
            quick, plain, errors, table.sample(np.random.default_rng(0), CHECKED_DRAWS)
        )
    errors = limit_widening(quick, table, errors, guesses[0], generator, effort.budget)
    anchors: tuple[np.ndarray | None, ...] = (None,)
    if focus is not None and not fitted_offsets(pairing.records):
        anchors = tuple(particles[:, active] for particles in focus.particles)
    elif focus is not None or not paper and is_wide(pairing):
        variances = [max(error.widened_variance, error.total_variance) for error in errors]
        anchors = (ridge_draws(plain, variances, table, guesses[0], generator),)

    densities = _Densities(plain, table, errors, guesses, anchors, settings)
    posterior, moments, evidence = _sample(densities, series, quick, generator, on_stage)
    sd = 0.0 if evidence is None else emulator_sd(plain, table, errors, evidence)
    return _Parameters(best, errors, posterior, moments, evidence, sd)


def _sample(
    densities: _Densities,
    series: list[PairedSeries],
    quick: list[PairedSeries],
    generator: np.random.Generator,
    on_stage: Callable[[str], object],
) -> tuple[AnnealedSample, list[_Moments], AnnealedSample | None]:
    """The posterior and the outputs' moments under it, with the evidence beside them if it can be."""
    beside = not densities.paper and not densities.evidence_needs_posterior
    while True:  # Again, if the emulator proves less sure at the posterior than over the priors.
        with in_background(partial(densities.evidence, quick) if beside else lambda: None) as wait:
            posterior = densities.posterior(quick, generator)
            draws = densities.priors.to_parameters(
                posterior.resampled(_MOMENT_DRAWS, generator), np
            )
            before, quick = quick, _checked(quick, densities.plain, densities.errors, draws)
            if quick == before:
                moments = [output_moments(each.surrogate, draws) for each in series]
                on_stage("evidence")
                if beside or densities.paper:
                    return posterior, moments, wait()
                return posterior, moments, densities.evidence(quick, posterior)


def _checked(
    series: list[PairedSeries],
    plain: list[Observation],
    errors: list[ResidualAnalysis],
    draws: np.ndarray,
) -> list[PairedSeries]:
    return [checked(*each, draws) for each in zip(series, plain, errors)]


def _observing(plain: list[Observation], series: list[PairedSeries]) -> list[Observation]:
    """The same observations of these series' surrogates."""
    return [replace(o, surrogate=each.surrogate) for o, each in zip(plain, series)]


def _compile_ahead(observations: list[Observation], priors: PriorTable, paper: bool) -> None:
    """Once the emulators have their shapes, the later stages compile while the earlier ones run."""
    for each in observations:
        compile_moments_ahead(each.surrogate)
    posterior_target(priors, observations, paper).compile_ahead()
    if not paper:
        evidence_target(priors, observations).compile_ahead()
