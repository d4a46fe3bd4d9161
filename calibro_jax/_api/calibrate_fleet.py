"""`calibrate_fleet`: check what the user passes, fit the members and their population, and warn."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._api.fleet import Fleet
from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._api.fleet_runs import fleet_in_the_loop
from calibro_jax._api.fleet_shards import Shards
from calibro_jax._api.sources import source_of
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError, check_whole, did_you_mean, warn
from calibro_jax._fleet.stages import FleetSettings, fit_fleet
from calibro_jax._priors.priors import Priors
from calibro_jax._results.fleet.warnings import with_warnings
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._runtime.threads import fitting
from calibro_jax._runtime.transformable import refuse_traced
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.runner.cluster import dask_client
from calibro_jax._simulators.runner.runs import RunSettings


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(map(str, given or ())))


def check_fleet_settings(settings: FleetSettings, priors: Priors) -> None:
    """Refuse settings that do not go together, or with these priors."""
    for name in (name for name in settings.shared if name not in priors.names):
        raise InputError(
            f"The shared parameter {name!r} is not among the parameters. {did_you_mean(name, priors.names)}"
        )
    if not settings.pool and (settings.shared or settings.covariates):
        raise InputError(
            "With pool=False each member is fitted alone, so nothing is shared and no covariate acts. Leave those out."
        )
    if settings.covariates and len(settings.shared) == len(priors.names):
        raise InputError(
            "Every parameter is shared, so there is none for a covariate to act on. Leave `covariates` out."
        )
    if settings.pool and priors.table.parts:
        raise InputError(
            "A population has correlations of its own, so its priors must be independent, with no constraints. "
            "Give each parameter a prior by itself, or pass pool=False."
        )


def calibrate_fleet(
    runs: Any,
    measured: Mapping[Hashable, Any] | pd.Series | pd.DataFrame,
    *,
    inputs: pd.DataFrame | None = None,
    pool: bool = True,
    shared: str | Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    priors: Mapping[Any, Any] | None = None,
    constraints: str | Sequence[str] | None = None,
    seed: int = 0,
    progress: bool | str = False,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    max_runs: int | None = None,
    fixed: Mapping[str, float | str] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    timeout: float = 3600.0,
    workers: int | None = None,
    unit: str | Mapping[str, str] | None = None,
) -> Fleet:
    """Calibrate many members of one simulator together, so that each learns from the others.

    Args:
        runs: An `Ensemble` or an `Emulator`, which may span known inputs; a dict of those, of which each member
            names one in the column ``ensemble`` of ``inputs``; or a JAX function ``simulator(z, x)``, where ``x``
            is a dict of a member's inputs and boundary conditions. With ``max_runs``, any simulator that
            `simulate` takes.
        measured: By member, its `Measurements` or a dict of them by series. Or a Series or a DataFrame of single
            readings, with a row for each experiment.
        inputs: A row per member, indexed by its name.
        pool: Draw the members from a population. False fits each alone.
        shared: The parameters that have one value for the whole fleet.
        covariates: The columns of ``inputs`` that the population's mean depends on.
        priors: As for `calibrate`. None may be discrete, and with ``pool`` they must be independent.
        constraints: As for `design`, with ``pool=False``.
        seed: The same seed gives the same result.
        progress: Show a progress bar. A string labels it.
        folder: Where finished work is kept, so that the same call goes on after a kill.
        client: A Dask client or a scheduler's address, to spread the members and any runs over.
        max_runs: Run the simulator at most this often: first over the priors, and then where the members lie.
            It is given the parameters and every numeric column of ``inputs``.
        fixed: With ``max_runs``: as for `simulate`.
        files: Likewise.
        timeout: Likewise. It is also how long to wait for a cluster that has no worker.
        workers: Likewise.
        unit: Likewise.

    Returns:
        The `Fleet`. A member that cannot be fitted has a row in its ``members`` that says why.

    Raises:
        InputError: No member can be fitted, the members differ in their likelihood, or a setting is wrong.

    Example:
        >>> fleet = cj.calibrate_fleet(decay, cups, priors=rates)
        >>> fleet.population.shape[0]
        2
    """
    refuse_traced("cj.calibrate_fleet", "Inside a compiled program, use cj.calibrator.")
    check_whole("seed", seed, 0)
    data = fleet_data(measured, inputs)
    if max_runs is None and (fixed or files or workers or unit):
        raise InputError("fixed, files, workers and unit are for a simulator with `max_runs`.")
    if max_runs is not None and isinstance(runs, Ensemble | Mapping):
        raise InputError("max_runs needs a simulator to run. An ensemble's runs are already made.")
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(dask_client(client))
        bar = stack.enter_context(
            progress_bar(progress, "Calibrating", total=len(data.labels), unit="member")
        )

        def on_stage(stage: str) -> None:
            bar.reset()
            bar.set_postfix_str(stage)

        executor = Shards(client, None if folder is None else Path(folder), timeout)
        settings = FleetSettings(
            bool(pool),
            _names(shared),
            _names(covariates),
            int(seed),
            executor,
            on_stage,
            bar.update,
        )
        if max_runs is None:
            source = source_of(runs, priors, constraints)
            check_fleet_settings(settings, source.priors)
            with fitting():
                model = fit_fleet(source, data, settings)
        else:
            place = folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="calibro-"))
            how = RunSettings(
                Path(place), fixed or {}, timeout, workers, client, progress, unit=unit
            )
            check = functools.partial(check_fleet_settings, settings)
            model = fleet_in_the_loop(
                as_simulator(runs, files), priors, constraints, max_runs, how, data, settings, check
            )
    model = with_warnings(model)
    warn(model.notices)
    return Fleet(model)
