"""Making an ensemble: draw a design, run it, and refine it where the posterior lies."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._analysis.calibrate import calibrate
from calibro_jax._analysis.proposals import emulator_influence
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.priors import make_priors
from calibro_jax._errors import CalibrationWarning, InputError, check_whole
from calibro_jax._files.atomic import write_atomically
from calibro_jax._runtime import cores
from calibro_jax._simulators.designs import draw_design
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.programs import WEATHER_PREFIX, Simulator, digest_of
from calibro_jax._simulators.runner import Outcome, Runner, dask_client

# At this `emulator_influence` the emulator widens the intervals by about 2%.
_NEGLIGIBLE = 0.2
_BATCHES = 3


def _read_design(path: Path) -> pd.DataFrame | None:
    return (
        pd.read_json(path, orient="table", precise_float=True).map(float) if path.exists() else None
    )


def _kept_design(
    priors: Mapping[str, Any], runs: int, kind: str, seed: int, folder: Path
) -> pd.DataFrame:
    """The design, grown from the one that was last used here, so that no finished run is wasted."""
    checked = make_priors(priors)
    identity = checked.names, checked.descriptions, checked.ranges.round(12).tolist(), kind, seed
    path = folder / f"design-{digest_of(identity)[:12]}.json"
    old = _read_design(path)
    check_whole("runs", runs, 1)
    if old is not None and len(old) >= runs:
        return old[:runs]
    table = draw_design(checked, runs, kind, seed, old)
    write_atomically(path, table.map(lambda value: repr(float(value))).to_json(orient="table"))
    return table


def _assemble(table: pd.DataFrame, outcomes: list[Outcome], priors: Mapping[str, Any]) -> Ensemble:
    finished = [outcome.outputs for outcome in outcomes if outcome.outputs is not None]
    weather = {
        key: series for key, series in finished[0].items() if key and key.startswith(WEATHER_PREFIX)
    }
    outputs: dict[Any, Any] = {
        key: [(outcome.outputs or {}).get(key) for outcome in outcomes]
        for key in finished[0]
        if key not in weather
    }
    failures = {
        row: outcome.failure for row, outcome in enumerate(outcomes) if outcome.outputs is None
    }
    try:
        runs = Ensemble(table, outputs.get(None, outputs), priors)
    except InputError as error:
        raise InputError(f"{error} {next(iter(failures.values()), '')}".strip()) from None
    runs.failures = {
        row: failures.get(row, "Its series is cut short or not finite.") for row in runs.failed
    }
    if weather:
        runs.weather = pd.DataFrame(
            {key.removeprefix(WEATHER_PREFIX): s for key, s in weather.items()}
        )
    if failures:
        reason = next(iter(failures.values())).splitlines()[0]
        runs._notices[0] = replace(
            runs._notices[0], message=f"{runs._notices[0].message} The first: {reason}"
        )
    return runs


def simulate(
    simulator: Callable[[dict[str, float]], Any] | Simulator,
    priors: Mapping[str, Any],
    runs: int | pd.DataFrame = 100,
    *,
    folder: str | os.PathLike[str],
    fixed: Mapping[str, float | str] | None = None,
    design: str = "sobol",
    seed: int = 0,
    timeout: float = 3600.0,
    workers: int | None = None,
    client: Any = None,
    refine: int = 0,
    measured: Any = None,
    progress: bool | str = False,
) -> Ensemble:
    """Run a simulator over its priors. Calling it again repeats no finished run.

    Args:
        simulator: A `Command`, an `EnergyPlus` model, or a function from a dict of parameters
            to a series or a dict of series. Each run is a process with a folder of its own.
        priors: As for `Ensemble`.
        runs: How many, or a DataFrame of the parameters to run.
        folder: Where the runs are kept.
        fixed: Further inputs, the same for every run.
        design: ``"sobol"`` or ``"lhs"``.
        seed: Of the design and of the refinement.
        timeout: Each run's time limit in seconds.
        workers: How many run at once on this machine. The default is one per core.
        client: A Dask client or a scheduler's address, to run there instead.
        refine: The most runs to add near the posterior, in batches, for as long as the
            emulator's error matters to it.
        measured: The measurements that ``refine`` needs.
        progress: Show a progress bar. A string labels it.
    """
    check_whole("refine", refine, 0)
    check_whole("workers", 1 if workers is None else workers, 1)
    if not isinstance(timeout, int | float) or not 0 < timeout < 1e8:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    if refine and measured is None:
        raise InputError(
            "Refinement needs the measurements, to know where the posterior is. Pass `measured`."
        )
    if not isinstance(simulator, Simulator):
        if not callable(simulator):
            raise InputError("The simulator must be a function, a cj.Command or a cj.EnergyPlus.")
        simulator = Function.of(simulator)
    fixed = {
        key: value.item() if hasattr(value, "item") else value
        for key, value in (fixed or {}).items()
    }
    names = make_priors(priors).names
    if both := sorted(set(names) & set(fixed)):
        raise InputError(f"{both[0]!r} has both a prior and a fixed value. Keep one.")
    simulator._check(names, fixed)
    if isinstance(runs, pd.DataFrame):
        if set(runs) != set(names):
            raise InputError(f"The runs must have the columns {list(names)}, not {list(runs)}.")
        table = runs[list(names)].astype(float).reset_index(drop=True)
    else:
        table = _kept_design(priors, runs, design, seed, Path(folder))
    if len(table) < max(4, len(names) + 2):
        raise InputError(
            f"{len(table)} runs are too few for {len(names)} parameters. Ten per parameter work well."
        )

    with dask_client(client) as connected:
        runner = Runner(simulator, Path(folder), timeout, workers or cores(), connected, progress)
        most = len(table) + refine
        while True:
            outcomes = runner.run([row | fixed for row in table.to_dict("records")])
            ensemble = _assemble(table, outcomes, priors)
            if len(table) == most:
                break
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CalibrationWarning)
                fit = calibrate(ensemble, measured, seed=seed, discrepancy="skip", ess=100)
            if emulator_influence(fit) < _NEGLIGIBLE:
                break
            batch = fit.propose_runs(min(-(-refine // _BATCHES), most - len(table)), seed=seed)
            table = pd.concat([table, batch], ignore_index=True)
    for notice in ensemble._notices:
        notice._emit()
    return ensemble
