"""The whole method, in order."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import metadata
from platform import python_version
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

import calibro_jax
from calibro_jax._analysis import discrepancy
from calibro_jax._analysis.best_fit import find_best_fit
from calibro_jax._analysis.diagnostics import diagnose
from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.inputs import Prepared, make_observation, prepare, run_simulator
from calibro_jax._analysis.model_error import ModelError, analyse_residual
from calibro_jax._analysis.propagation import output_moments
from calibro_jax._analysis.records import FitRecord, SeriesRecord
from calibro_jax._analysis.targets import evidence_target, posterior_target
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series, varying_conditions
from calibro_jax._data.priors import Priors, make_priors
from calibro_jax._errors import InputError, Notice, check_choice, check_whole
from calibro_jax._model.calibration import Observation, white_log_evidence
from calibro_jax._precision import borrowing
from calibro_jax._runtime import fitting, pad
from calibro_jax._sampling.ais import LEAST_ESS, Effort, Estimate, Run, sample
from calibro_jax._sampling.weights import resample

METHODS = ("robust", "paper")
# The posterior's intervals are what users quote, so it gets more draws: far more if they are cheap.
_POSTERIOR_FACTOR, _LARGE_POSTERIOR_FACTOR = 10, 2
_white_log_evidence = jax.jit(white_log_evidence)


def calibrate(
    runs: Ensemble | Callable[..., Any],
    measured: Measurements | Mapping[str, Measurements],
    *,
    method: str = "robust",
    seed: int = 0,
    priors: Mapping[str, Any] | None = None,
    discrepancy: str = "auto",
    start: str = "fitted",
    ess: int = LEAST_ESS,
    budget: int | None = None,
    progress: bool | str = False,
) -> Fit:
    """Find the parameters' posterior, the causes of the remaining error, and the evidence.

    Args:
        runs: An `Ensemble`, or a differentiable JAX function from the parameters (P,) to the
            series (N,), or to a dict of series. A function needs ``priors``.
        measured: The `Measurements`, or a dict of them with the keys of the outputs.
        method: ``"robust"`` allows for model error. ``"paper"`` is the method as published.
        seed: The same seed gives the same result.
        priors: For a function: each parameter's prior, in the order that it takes them.
        discrepancy: The solver behind R̃²: ``"auto"``, ``"exact"`` or ``"scalable"``. The robust
            preset also takes ``"skip"``, which saves most of the time and loses only R̃².
        start: Anneal from a ``"fitted"`` density or from the ``"prior"``.
        ess: The effective sample size that each factor of the evidence must exceed. The
            posterior gets ten times as many, or twice as many for a large ensemble.
        budget: The most evaluations to spend on each density.
        progress: Show a progress bar. A string labels it.
    """
    check_choice("method", method, METHODS)
    check_choice("start", start, ("fitted", "prior"))
    skip = ("skip",) if method == "robust" else ()
    check_choice("discrepancy", discrepancy, ("auto", "exact", "scalable", *skip))
    check_whole("seed", seed, 0)
    check_whole("ess", ess, 1)
    check_whole("budget", 1 if budget is None else budget, 1)
    series = named_series(measured)
    if not isinstance(runs, Ensemble) and not callable(runs):
        raise InputError("The first argument must be a cj.Ensemble or a JAX function.")
    if isinstance(runs, Ensemble) and priors is not None:
        raise InputError("An ensemble carries its own priors: pass them to cj.Ensemble.")

    label = progress if isinstance(progress, str) else "Calibrating"
    layout = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    count = len(priors) if isinstance(priors, Mapping) else 0
    with (
        borrowing(runs, count),
        fitting(),
        tqdm(total=5, desc=label, disable=not progress, bar_format=layout) as bar,
    ):
        job = _Job(method == "paper", int(seed), Effort(ess, budget, start == "prior"), bar)
        if isinstance(runs, Ensemble):
            simulate, ensemble, table = None, runs, runs._priors
        else:
            simulate, table = runs, make_priors(priors)
            ensemble = run_simulator(runs, table)
        record, surrogates = job.run(ensemble, simulate, table, series, discrepancy)
    fit = Fit._of(replace(record, several=isinstance(measured, Mapping)), simulate, surrogates)
    for notice in fit.warnings:
        notice._emit()
    return fit


class _Job:
    """One calibration. Each stage draws from a stream of its own, so none disturbs another."""

    def __init__(self, paper: bool, seed: int, effort: Effort, bar: Any) -> None:
        self.paper, self.seed, self.effort, self.bar = paper, seed, effort, bar
        self.stages = 0
        self.notices: list[Notice] = []

    def _begin(self, stage: str) -> np.random.Generator:
        self.bar.update(min(self.stages, 1))
        self.bar.set_postfix_str(stage)
        self.stages += 1
        return np.random.default_rng([self.seed, self.stages])

    def run(
        self,
        runs: Ensemble,
        simulate: Callable[..., Any] | None,
        priors: Priors,
        series: dict[str, Measurements],
        solver: str,
    ) -> tuple[FitRecord, tuple[Any, ...]]:
        self._begin("emulator")
        prepared, notices = prepare(runs, series, self.paper, simulate)
        self.notices += runs._notices + notices

        self._begin("residual")
        plain = self._observations(prepared, [0.0] * len(prepared))
        best, errors = _examine(prepared, plain, priors, runs.parameters.to_numpy())

        generator = self._begin("posterior")
        guess = np.clip(priors.table.to_unbounded(best, np), -3, 3)[None]
        if self.paper:
            errors = [replace(error, widened_variance=0.0) for error in errors]
        errors = self._rein_in(prepared, priors, errors, guess, generator)
        widened = [error.widened_variance for error in errors]
        target = posterior_target(priors.table, self._observations(prepared, widened), self.paper)
        factor = _LARGE_POSTERIOR_FACTOR if target.large else _POSTERIOR_FACTOR
        effort = replace(self.effort, ess=factor * self.effort.ess)
        posterior = sample(target, generator, effort, guess, 5)
        self.notices += posterior.shortfall("the posterior")
        chosen = posterior.positions[resample(posterior.log_weights, 1024, generator)]
        draws = priors.table.to_parameters(chosen, np)

        generator = self._begin("evidence")
        evidence = None
        if not self.paper:
            evidence = self._robust_evidence(priors, plain, errors, guess[0], generator)
        factors = [(evidence or posterior).log_evidence]

        generator = self._begin("discrepancy")
        records = []
        # Outside the paper's evidence these draws only give R̃², which half as many fix to 0.01.
        effort = self.effort if self.paper else replace(self.effort, ess=self.effort.ess // 2)
        for each, observation, error in zip(prepared, plain, errors):
            fitted = None
            if solver != "skip" and (names := list(varying_conditions(each.measured))):
                residuals = discrepancy.gather(observation, each.measured, each.offset)
                fitted = discrepancy.fit_discrepancy(residuals, solver, generator, effort)
                self.notices += discrepancy.solver_notices(each.name, fitted, self.paper)
                causes = discrepancy.with_r2(error.causes, names, residuals, fitted.run, generator)
                error = replace(error, causes=causes)
            if self.paper and fitted is not None:
                factors.append(fitted.run.log_evidence)
            elif self.paper:
                z = pad(best, len(each.surrogate.centre))
                factors.append(Estimate(float(_white_log_evidence(observation, z)), 0.0))
            known = each.name, each.key, each.measured, each.training, each.basis, each.offset
            records.append(
                SeriesRecord(*known, error, fitted, *output_moments(each.surrogate, draws))
            )

        record = FitRecord(
            method=METHODS[self.paper],
            seed=self.seed,
            priors=priors,
            several=False,
            series=tuple(records),
            best_fit=best,
            posterior=posterior,
            evidence=evidence,
            log_evidence=Estimate(
                sum(f.estimate for f in factors), float(np.linalg.norm([f.se for f in factors]))
            ),
            notices=(),
            versions=versions(),
        )
        self.notices += diagnose(record, prepared, draws)
        self._begin("done")
        return replace(record, notices=tuple(self.notices)), tuple(p.surrogate for p in prepared)

    def _observations(self, prepared: list[Prepared], widened: list[float]) -> list[Observation]:
        return [
            make_observation(each.measured, each.surrogate, each.basis, self.paper, variance)
            for each, variance in zip(prepared, widened)
        ]

    def _rein_in(
        self,
        prepared: list[Prepared],
        priors: Priors,
        errors: list[ModelError],
        guess: np.ndarray,
        generator: np.random.Generator,
    ) -> list[ModelError]:
        """Widen only as far as the posterior's mean still fits nearly as well as the best fit.

        A posterior that is much wider than the room left inside the priors slides to their middle.
        """
        for _ in range(6):
            if all(error.widened_variance <= error.total_variance for error in errors):
                break
            observations = self._observations(prepared, [e.widened_variance for e in errors])
            target = posterior_target(priors.table, observations, False)
            pilot = sample(target, generator, Effort(budget=self.effort.budget), guess, 1)
            chosen = pilot.positions[resample(pilot.log_weights, 512, generator)]
            draws = priors.table.to_parameters(chosen, np)
            reined = [
                error.reined_in(o.weight, o.observed - output_moments(o.surrogate, draws)[0])
                for error, o in zip(errors, observations)
            ]
            if all(new is old for new, old in zip(reined, errors)):
                break
            errors = reined
        return errors

    def _robust_evidence(
        self,
        priors: Priors,
        observations: list[Observation],
        errors: list[ModelError],
        best: np.ndarray,
        generator: np.random.Generator,
    ) -> Run:
        # One search starts at the error that the residual shows, and one at a faint, slow one.
        seen, faint = [], []
        for o, e in zip(observations, errors):
            half = e.degrees_of_freedom / 2
            precision = (o.shape + half) / (o.rate * o.noise_sd**2 + half * e.white_variance)
            seen += [precision, e.slow_variance + e.white_variance / 100, e.memory]
            faint += [precision, e.total_variance / 20, o.elapsed.sum() / 4]
        guesses = np.array([np.append(np.log(error), best) for error in (seen, faint)])
        run = sample(
            evidence_target(priors.table, observations), generator, self.effort, guesses, 2
        )
        self.notices += run.shortfall("the evidence")
        return run


def _examine(
    prepared: list[Prepared], observations: list[Observation], priors: Priors, design: np.ndarray
) -> tuple[np.ndarray, list[ModelError]]:
    """The least-squares fit, and what each series' residual there shows."""
    misfit = sum(
        np.sum((o.weight * (each.outputs - o.observed) / o.noise_sd) ** 2, axis=1)
        for each, o in zip(prepared, observations)
    )
    ranges = priors.ranges
    if prepared[0].training is not None:  # An emulator far from its runs can fit anything.
        reach = 0.15 * np.ptp(design, axis=0)
        ranges = np.clip(ranges, design.min(0) - reach, design.max(0) + reach)
    best = find_best_fit(observations, ranges, design[np.argsort(misfit)[:4]])
    tests = sum(len(varying_conditions(each.measured)) for each in prepared)
    return best.parameters, [
        analyse_residual(o, each.measured, residual, jacobian * priors.spread, variance, tests)
        for each, o, residual, jacobian, variance in zip(
            prepared, observations, best.residuals, best.jacobians, best.variances
        )
    ]


def versions() -> dict[str, str]:
    """The software that a result came from."""
    libraries = {name: metadata.version(name) for name in ("jax", "numpy", "scipy", "optax")}
    return {"calibro_jax": calibro_jax.__version__, "python": python_version(), **libraries}
