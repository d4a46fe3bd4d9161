"""A fleet with a black box in the loop: runs over the priors, and then where its members lie."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._calibrator.sources import ONLY, Source, numbers_in
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._emulator.kernels import correlation
from calibro_jax._emulator.scaling import centre_and_span, features
from calibro_jax._emulator.training import Training
from calibro_jax._errors import InputError, check_whole
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import FleetData, FleetSettings, fit_fleet
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._runtime.gaussian import stable_cholesky
from calibro_jax._runtime.limits import check_limit, fewest_runs
from calibro_jax._runtime.threads import fitting
from calibro_jax._search.batches import most_informative
from calibro_jax._simulators.runner.ensembles import kept_design
from calibro_jax._simulators.runner.runs import RunSettings, runs_of
from calibro_jax._simulators.simulator import Simulator

_FIRST_SHARE, _BATCHES = 0.4, 2  # of the runs go over the priors, and the rest in so many batches
_STEERING_MEMBERS = 256  # show where a population lies as well as all would
_CANDIDATES = 512
_SETTLED_ERROR = 0.1  # in sds of a member's error: more runs would then change nothing


def _ranges(table: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Of each input that is a number."""
    numbers = (
        table.select_dtypes(["number", "bool"]).astype(float).replace([np.inf, -np.inf], np.nan)
    )
    return {
        str(name): (float(each.min()), float(each.max()))
        for name, each in numbers.items()
        if each.notna().any()
    }


def constant_inputs(table: pd.DataFrame) -> dict[str, Any]:
    """Those that are the same for all members, and so are fixed in the runs."""
    return {name: low for name, (low, high) in _ranges(table).items() if low == high}


def _some_members(data: FleetData) -> FleetData:
    step = -(-len(data.labels) // _STEERING_MEMBERS)
    measured, reasons = (
        {row // step: each for row, each in own.items() if row % step == 0}
        for own in (data.measured, data.reasons)
    )
    return FleetData(data.labels[::step], measured, reasons, data.inputs[::step], data.several)  # type: ignore[arg-type]


def _left_unknown(training: Training, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The emulator's covariance (n, n) at some points, in units of its mean variance there, and its nugget likewise."""
    kernel = training.kernels[int(np.argmax(training.loo_variance.mean(0)))]
    known, new = (
        features(each, training.bend, training.combination) for each in (training.design, points)
    )
    centre, span = centre_and_span(known)

    def between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return correlation(
            (left - centre) / span, (right - centre) / span, kernel.roughness, np, kernel.kernel
        )

    nugget = kernel.diagonal / kernel.amplitude
    whitened = np.linalg.solve(
        np.tril(stable_cholesky(between(known, known), nugget)), between(known, new)
    )
    covariance = between(new, new) - whitened.T @ whitened
    scale = max(np.diag(covariance).mean(), 1e-14)
    return covariance / scale, nugget / scale + 1e-9


def _next_runs(
    model: FleetModel, runs: Ensemble, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Among members' posterior draws, each with its member's inputs: those that would tell most about the rest."""
    size = max(_CANDIDATES, 2 * count)
    places = generator.choice(np.flatnonzero(model.belongs), size)
    draws = model.parameters(
        model.positions[0][places, generator.integers(model.positions[0].shape[1], size=size)]
    )
    points = np.hstack(
        [draws, numbers_in(model.inputs, runs.inputs, "input")[0][model.rows[places]]]
    )
    parts = [_left_unknown(each, points) for each in model.batches[0].trainings if each is not None]
    covariance, nugget = (np.sum(each, axis=0) for each in zip(*parts))
    chosen = most_informative(covariance, np.full(size, nugget), np.ones(size, bool), count)
    return pd.DataFrame(points[chosen], columns=[*model.priors.names, *runs.inputs])[
        list(runs._design)
    ].to_numpy()


def fleet_in_the_loop(
    simulator: Simulator,
    priors: Any,
    constraints: Any,
    max_runs: int,
    how: RunSettings,
    data: FleetData,
    settings: FleetSettings,
    check: Callable[[Priors], None],
) -> FleetModel:
    """The simulator is given the parameters and the members' numeric inputs.

    ``check`` sees the fitted priors before any run.
    """
    make_priors(priors, constraints)
    # A prior that is given for an input says what the runs are to span.
    ranges = {
        name: each
        for name, each in _ranges(data.inputs).items()
        if name in priors or each[0] < each[1]
    }
    every, inputs = (
        make_priors(
            {**priors, **{k: v for k, v in ranges.items() if k not in priors}}, constraints
        ),
        list(ranges),
    )
    fixed = {k: v for k, v in constant_inputs(data.inputs).items() if k not in ranges} | dict(
        how.fixed
    )
    check(Source(every.named([name for name in every.names if name not in inputs])).priors)
    check_whole("max_runs", max_runs, 1)
    check_limit("runs", max_runs)
    if max_runs < (least := 2 * fewest_runs(len(every.names))):
        raise InputError(
            f"max_runs={max_runs} is too few for {list(every.names)}: the least "
            f"is {least}, and {40 * len(every.names)} work well."
        )
    generator = np.random.default_rng(settings.seed)
    with runs_of(simulator, every, replace(how, fixed=fixed)) as made:

        def fit(members: FleetData) -> tuple[Ensemble, FleetModel]:
            runs = made.ensemble()
            runs._take_inputs(inputs, every.names)
            with fitting():
                return runs, fit_fleet(Source.of({ONLY: runs}), members, settings)

        made.run(
            kept_design(
                every, max(least, int(_FIRST_SHARE * max_runs)), "sobol", settings.seed, made.folder
            ).to_numpy()
        )
        for left in range(_BATCHES, 0, -1):
            if not (count := (max_runs - len(made)) // left):
                continue
            runs, model = fit(some := _some_members(data))
            if np.quantile(model.emulator_errors[model.belongs], 0.95) < _SETTLED_ERROR:
                return model if len(some.labels) == len(data.labels) else fit(data)[1]
            made.run(_next_runs(model, runs, count, generator))
        return fit(data)[1]
