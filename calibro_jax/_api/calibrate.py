"""`calibrate`: check what the user passes, fit it, and warn."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibro_jax._api.emulator import Emulator, as_source, exactness_notices
from calibro_jax._api.fit import Fit
from calibro_jax._api.fitting import calibrate_model
from calibro_jax._api.loop import calibrate_in_the_loop
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError, warn
from calibro_jax._inference.known_inputs import at_inputs
from calibro_jax._inference.settings import Settings
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._runtime.transformable import refuse_traced
from calibro_jax._sampling.ais import LEAST_ESS
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.runner.runs import RunSettings, runs_of
from calibro_jax._simulators.simulator import Simulator


def calibrate(
    runs: Ensemble | Emulator | Callable[..., Any] | Simulator,
    measured: Measurements | Mapping[str, Measurements],
    *,
    method: str = "robust",
    seed: int = 0,
    priors: Mapping[Any, Any] | None = None,
    discrepancy: str = "auto",
    start: str = "fitted",
    ess: int = LEAST_ESS,
    budget: int | None = None,
    progress: bool | str = False,
    max_runs: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    fixed: Mapping[str, float | str] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    timeout: float = 3600.0,
    workers: int | None = None,
    client: Any = None,
    constraints: str | Sequence[str] | None = None,
    interpolate: str | None = None,
    unit: str | Mapping[str, str] | None = None,
    inputs: Mapping[str, float] | None = None,
) -> Fit:
    """Find the parameters' posterior, the causes of the remaining error, and the evidence.

    A JAX function is traced when you pass it, so a fit keeps the simulator as it was then, whatever happens
    later to the globals that it reads. The exception is a fit made with float64 enabled and then called in
    float32, which traces the function again. JAX cannot hold one NumPy constant in both precisions, so if
    your function has one and you run float32, passing it clears JAX's caches.

    Args:
        runs: An `Ensemble`, an `Emulator`, or a differentiable JAX function from the parameters (P,) to the
            series (N,), or to a dict of series. With ``max_runs``, any simulator that `simulate`
            takes. A function or a simulator needs ``priors``.
        measured: The `Measurements`, or a dict of them with the keys of the outputs.
        method: ``"robust"`` allows for model error. ``"paper"`` is the method as published.
        seed: The same seed gives the same result.
        priors: Each parameter's prior, as for `design`; for a JAX function, in the order that it
            takes them. With an ensemble or an emulator, they replace its own for the parameters
            that they name.
        discrepancy: The solver behind R̃²: ``"auto"``, ``"exact"`` or ``"scalable"``. The robust
            preset also takes ``"skip"``, which saves most of the time and loses only R̃².
        start: Anneal from a ``"fitted"`` density or from the ``"prior"``.
        ess: The effective sample size that each factor of the evidence must exceed. The
            posterior gets ten times as many, or twice as many for a large ensemble.
        budget: The most evaluations to spend on each density.
        progress: Show a progress bar. A string labels it.
        max_runs: Run the simulator at most this often, confirming runs included: first over the
            priors, then in batches near the posterior, until more would not change the answer.
        folder: With ``max_runs``: where the runs are kept, so that a second call goes on from
            them. By default they are deleted, and only ``fit.ensemble`` has their outputs.
        fixed: With ``max_runs``: as for `simulate`.
        files: Likewise.
        timeout: Likewise.
        workers: Likewise.
        client: Likewise.
        constraints: As for `design`.
        interpolate: With ``max_runs``: ``"linear"`` or ``"previous"`` brings runs with time steps of
            their own to the measurements' times.
        unit: With ``max_runs``: that of what the simulator gives, or a dict of those by series. The
            runs are converted to the measurements' unit.
        inputs: The values of any known inputs that the runs span, by name.

    Returns:
        The `Fit`. Doubts about it are raised as `CalibrationWarning`, and kept in its ``warnings``.

    Raises:
        InputError: The runs and the measurements do not match, a function cannot be traced and
            differentiated, a simulator's first runs all fail, or a setting is wrong.

    Example:
        >>> quick = cj.calibrate(runs, measured, discrepancy="skip")
        >>> table = quick.summary()
    """
    refuse_traced("cj.calibrate", "Make a cj.calibrator outside, and call that inside.")
    settings = Settings.checked(method, seed, discrepancy, start, ess, budget)
    series = named_series(measured)
    if inputs is not None and (max_runs is not None or not isinstance(runs, Ensemble | Emulator)):
        raise InputError(
            "`inputs` is for runs that span some. A simulator with `max_runs` takes `fixed`."
        )
    if max_runs is None:
        if folder or fixed or files or workers or client or interpolate or unit:
            raise InputError(
                "folder, fixed, files, workers, client, interpolate and unit are for a simulator with `max_runs`."
            )
        source = _source(runs, priors, constraints)
        source = at_inputs(source, inputs) if isinstance(source, Ensemble) else source
        model = calibrate_model(source, series, settings, progress)
        if isinstance(runs, Emulator):
            model = replace(model, notices=(*model.notices, *exactness_notices(runs, source)))
    else:
        if isinstance(runs, Ensemble):
            raise InputError(
                "max_runs needs a simulator to run. An ensemble's runs are already made."
            )
        simulator, checked = as_simulator(runs, files), make_priors(priors, constraints)
        with (
            tempfile.TemporaryDirectory(prefix="calibro-")
            if folder is None
            else nullcontext(folder) as place
        ):
            how = RunSettings(
                Path(place),
                fixed or {},
                timeout,
                workers,
                client,
                progress,
                series if interpolate else None,
                interpolate,
                unit,
            )
            with runs_of(simulator, checked, how) as made:
                model = calibrate_in_the_loop(made, series, max_runs, settings, progress=progress)
    warn(model.notices)
    return Fit(replace(model, several=isinstance(measured, Mapping)))


def _source(runs: Any, priors: Any, constraints: Any) -> Ensemble | tuple[Snapshot, Priors]:
    if isinstance(runs, Ensemble):
        return runs if priors is None and not constraints else runs._under(priors, constraints)
    if isinstance(runs, Emulator):
        return as_source(runs, priors, constraints)
    if isinstance(runs, Simulator):
        raise InputError("Say how often this simulator may be run, as with max_runs=300.")
    if not callable(runs):
        raise InputError(
            "The first argument must be a cj.Ensemble, a JAX function, or a simulator with `max_runs`."
        )
    checked = make_priors(priors, constraints)
    return Snapshot(runs, checked.names), checked
