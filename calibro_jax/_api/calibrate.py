"""`calibrate`: check what the user passes, fit it, and warn."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from calibro_jax._api.fit import Fit
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series
from calibro_jax._data.priors import make_priors
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError, check_choice, check_whole, warn
from calibro_jax._inference.fitted_model import METHODS, FittedModel
from calibro_jax._inference.inputs import run_simulator
from calibro_jax._inference.stages import STAGES, Settings, fit_model
from calibro_jax._results.diagnostics import with_diagnosis
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.ais import LEAST_ESS, Effort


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

    Returns:
        The `Fit`. Doubts about it are raised as `CalibrationWarning`, and kept in its ``warnings``.

    Raises:
        InputError: The runs and the measurements do not match, a function cannot be traced and
            differentiated, or a setting is wrong.

    Example:
        >>> quick = cj.calibrate(runs, measured, discrepancy="skip")
        >>> table = quick.summary()
    """
    check_choice("method", method, METHODS)
    skip = ("skip",) if method == "robust" else ()
    check_choice("discrepancy", discrepancy, ("auto", "exact", "scalable", *skip))
    check_whole("seed", seed, 0)
    settings = Settings(method, int(seed), discrepancy, Effort.checked(ess, budget, start))
    model = calibrate_model(runs, measured, settings, priors, progress)
    warn(model.notices)
    return Fit(replace(model, several=isinstance(measured, Mapping)))


def calibrate_model(
    runs: Any, measured: Any, settings: Settings, priors: Any = None, progress: bool | str = False
) -> FittedModel:
    """`calibrate`, with the warnings kept but not raised."""
    series = named_series(measured)
    if isinstance(runs, Ensemble):
        if priors is not None:
            raise InputError("An ensemble carries its own priors: pass them to cj.Ensemble.")
        simulator, checked = None, runs._priors
    elif callable(runs):
        checked = make_priors(priors)
        simulator = Snapshot(runs, checked.names)
    else:
        raise InputError("The first argument must be a cj.Ensemble or a JAX function.")
    layout = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
    with (
        fitting(),
        progress_bar(progress, "Calibrating", total=len(STAGES), bar_format=layout) as bar,
    ):

        def show(stage: str) -> None:
            bar.update(int(stage != STAGES[0]))
            bar.set_postfix_str(stage)

        ensemble = runs if simulator is None else run_simulator(simulator, checked)
        model = with_diagnosis(fit_model(ensemble, simulator, checked, series, settings, show))
        show("done")
    return model
