"""What a user passes as another experiment: runs, a JAX function, or a black box to run at posterior draws."""

import contextlib
import tempfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from calibro_jax._data.ensemble import Ensemble, RunsAtDraws
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, check_whole, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._runtime.threads import fitting
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.runner.runs import RunSettings, runs_of
from calibro_jax._simulators.simulator import Simulator

# Over so small a region a simulator is nearly linear, and an emulator of these runs all but exact.
_DRAWS, _DRAWS_PER_PARAMETER = 40, 3
_OPTIONS = ["draws", "files", *(each.name for each in fields(RunSettings) if each.name != "at")]


def _tracing_error(function: Any, count: int) -> Exception | None:
    """Why it is no JAX function of a vector."""
    try:
        with fitting():
            jax.eval_shape(lambda z: function(z), np.ones(count))
    except (
        Exception
    ) as error:  # A black box may fail in any way, when it is given a vector for a dict.
        return error
    return None


def _design(model: FittedModel, draws: int) -> np.ndarray:
    """The best fit and posterior draws. A parameter that they hold at one option gets a run at another."""
    priors = model.simulator_priors
    rows = np.vstack([model.best_fit, model.sample(draws - 1)])[:, : len(priors.names)]
    others = priors.table.sample(np.random.default_rng(0), 64)
    for column in np.flatnonzero(np.ptp(rows, axis=0) == 0):
        rows = np.vstack([rows, rows[0]])
        rows[-1, column] = others[np.argmax(others[:, column] != rows[0, column]), column]
    return rows


def _fitted_units(model: FittedModel) -> Any:
    """Those that the fit's runs were stated to have."""
    known = {each.key: each.simulated_unit for each in model.series if each.simulated_unit}
    return known.get(None) or known or None


def _run(model: FittedModel, simulator: Any, measured: Any, options: dict[str, Any]) -> Ensemble:
    count = len(model.simulator_priors.names)
    draws = options.pop("draws", max(_DRAWS, _DRAWS_PER_PARAMETER * count))
    check_whole("draws", draws, fewest_runs(count))
    if options.get("interpolate"):
        if measured is None:
            raise InputError(
                "`interpolate` needs the measurements, whose times the runs are brought to."
            )
        options["at"] = named_series(measured)
    simulator, folder = (
        as_simulator(simulator, options.pop("files", ())),
        options.pop("folder", None),
    )
    with (
        tempfile.TemporaryDirectory() if folder is None else contextlib.nullcontext(folder) as kept
    ):
        how = RunSettings(Path(kept), options.pop("fixed", None) or {}, **options)
        with runs_of(simulator, model.simulator_priors, how) as made:
            made.run(_design(model, draws))
            runs = made.ensemble(kind=RunsAtDraws)
    fitted = _fitted_units(model)
    for key, unit in runs._units.items():
        runs._units[key] = unit or (fitted.get(key) if isinstance(fitted, dict) else fitted)
    return runs


def later_runs(model: FittedModel, given: Any, measured: Any, running: Mapping[str, Any]) -> Any:
    """An ensemble or a JAX function. A function that takes a vector is taken for the latter."""
    for name in running.keys() - set(_OPTIONS):
        raise InputError(f"There is no argument {name!r}. {did_you_mean(name, _OPTIONS)}")
    if isinstance(given, Simulator):
        return _run(model, given, measured, dict(running))
    if callable(given) and (error := _tracing_error(given, len(model.simulator_priors.names))):
        try:
            return _run(model, given, measured, dict(running))
        except InputError as failure:
            if model.simulator is None:
                raise
            raise InputError(
                f"The simulator is no JAX function of a vector: {str(error).splitlines()[0]} "
                f"Nor does it run as a black box, on a dict: {failure}"
            ) from error
    if running:
        raise InputError(
            f"`{next(iter(running))}` is for a black box, and these runs are already made or need no runner."
        )
    return given
