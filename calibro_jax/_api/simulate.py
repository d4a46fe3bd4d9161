"""Making an ensemble: draw a design, run it, and refine it where the posterior lies."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._api.calibrate import calibrate_model
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import fewest_runs
from calibro_jax._data.priors import make_priors
from calibro_jax._errors import InputError, check_whole, warn
from calibro_jax._inference.stages import Settings
from calibro_jax._results.diagnostics import emulator_share
from calibro_jax._results.proposals import propose_runs
from calibro_jax._runtime.threads import cores, fitting
from calibro_jax._sampling.ais import Effort
from calibro_jax._simulators.cluster import dask_client
from calibro_jax._simulators.dependencies import Dependency
from calibro_jax._simulators.ensembles import assemble, kept_design
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.runner import Runner
from calibro_jax._simulators.simulator import Simulator

# At this `emulator_share` the emulator widens the intervals by about 2%.
_NEGLIGIBLE_SHARE = 0.2
_BATCHES = 3  # Each costs a fit, and lets the next be aimed better.
_ROUGH_ESS = 100  # enough to tell where the posterior is
_LONGEST_TIMEOUT = 1e8  # seconds, or three years: the system's own waits overflow not far beyond


def simulate(
    simulator: Callable[[dict[str, float]], Any] | Simulator,
    priors: Mapping[str, Any],
    runs: int | pd.DataFrame = 100,
    *,
    folder: str | os.PathLike[str],
    fixed: Mapping[str, float | str] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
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
        files: For a function: files or folders to copy into each run's folder. An edit to one
            makes the runs again. So does an edit to any module or file that Python opens for the
            function, with no need to list it.
        design: ``"sobol"`` or ``"lhs"``.
        seed: Of the design and of the refinement.
        timeout: Each run's time limit in seconds.
        workers: How many run at once on this machine. The default is one per core.
        client: A Dask client or a scheduler's address, to run there instead.
        refine: The most runs to add near the posterior, in batches, for as long as the
            emulator's error matters to it.
        measured: The measurements that ``refine`` needs.
        progress: Show a progress bar. A string labels it.

    Returns:
        The `Ensemble` of the runs that gave a result. The others are counted in a warning.

    Raises:
        InputError: The priors do not fit the simulator, or the first runs all fail.

    Example:
        >>> def cooling(p):
        ...     return 20 + 55 * np.exp(-np.arange(60) / p["tau"])
        >>> cj.simulate(cooling, {"tau": (10, 30)}, 6, folder="runs").outputs.shape
        (6, 60)
    """
    if isinstance(files, str | os.PathLike):
        files = [files]
    if isinstance(simulator, Simulator):
        if files:
            raise InputError("This simulator carries its own files: pass `files` when you make it.")
    elif callable(simulator):
        simulator = Function.of(simulator, files)
    else:
        raise InputError("The simulator must be a function, a cj.Command or a cj.EnergyPlus.")
    ensemble, _ = make_ensemble(
        simulator,
        priors,
        runs,
        folder=Path(folder),
        fixed=fixed,
        design=design,
        seed=seed,
        timeout=timeout,
        workers=workers,
        client=client,
        refine=refine,
        measured=measured,
        progress=progress,
    )
    warn(ensemble._notices)
    return ensemble


def make_ensemble(
    simulator: Simulator,
    priors: Mapping[str, Any],
    runs: int | pd.DataFrame,
    *,
    folder: Path,
    fixed: Mapping[str, Any] | None,
    design: str,
    seed: int,
    timeout: float,
    workers: int | None,
    client: Any,
    refine: int,
    measured: Any,
    progress: bool | str,
) -> tuple[Ensemble, list[Dependency]]:
    """`simulate`, with the warnings kept but not raised, and the files that the runs read."""
    check_whole("refine", refine, 0)
    check_whole("workers", 1 if workers is None else workers, 1)
    if not isinstance(timeout, int | float) or not 0 < timeout < _LONGEST_TIMEOUT:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    if refine and measured is None:
        raise InputError(
            "Refinement needs the measurements, to know where the posterior is. Pass `measured`."
        )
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
        table = kept_design(priors, runs, design, seed, folder)
    if len(table) < fewest_runs(len(names)):
        raise InputError(
            f"{len(table)} runs are too few for {len(names)} parameters. Ten per parameter work well."
        )

    with dask_client(client) as connected:
        runner = Runner(simulator, folder, timeout, workers or cores(), connected, progress)
        most = len(table) + refine
        while True:
            outcomes = runner.run([row | fixed for row in table.to_dict("records")])
            ensemble = assemble(table, outcomes, priors)
            if len(table) == most:
                break
            rough = Settings(seed=seed, solver="skip", effort=Effort(_ROUGH_ESS))
            model = calibrate_model(ensemble, measured, rough)
            with fitting():
                if max(emulator_share(model, s) for s in model.series) < _NEGLIGIBLE_SHARE:
                    break
            batch = propose_runs(model, min(-(-refine // _BATCHES), most - len(table)), seed)
            table = pd.concat([table, batch], ignore_index=True)
    return ensemble, runner.dependencies()
