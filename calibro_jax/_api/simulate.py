"""Making an ensemble: draw a design, run it, and refine it where the posterior lies."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._api.first_runs import check_first_runs
from calibro_jax._api.loop import refine_runs
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, check_whole, warn
from calibro_jax._priors.priors import coded_columns, make_priors
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.runner.ensembles import kept_design
from calibro_jax._simulators.runner.runs import RunSettings, SimulatedRuns, runs_of
from calibro_jax._simulators.simulator import Simulator


def simulate(
    simulator: Callable[[dict[str, float]], Any] | Simulator,
    priors: Mapping[Any, Any],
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
    constraints: str | Sequence[str] | None = None,
    at: Any = None,
    interpolate: str | None = None,
    unit: str | Mapping[str, str] | None = None,
    inputs: str | Sequence[str] = (),
) -> Ensemble:
    """Run a simulator over its priors. Calling it again repeats no finished run.

    A function runs in worker processes, which live from one run to the next. They take the caller's JAX
    settings, such as float64, and reserve no GPU memory in advance. A hang or a crash costs one run and a new
    worker. If a run changes the function's own data, such as a global array or a random generator, the
    function is loaded anew for the next, so keep no cache in a global. State inside a compiled library is not
    seen.

    Each run records the modules and files of yours that Python opens for it, and is made again when one of
    them changes. Installed packages, and files that the run also writes, do not count. Nor can it see what a
    C library or another program opens (HDF5 and netCDF, for instance), or a new file in a folder that the
    function lists. Name those in ``files``, which also copies them into each run's folder. Runs kept by
    release 0.1 have no such record, so simulating makes them once more.

    On a cluster, every run brings back its logs, ``eplusout.err`` among them, and a failed one its other
    files of up to 1 MB too. Work of a worker that dies is done again. A run that kills every worker that
    takes it has failed. A file that only the workers have is not watched for edits. If the cluster has no
    worker, it says so and waits for as long as ``timeout``.

    Args:
        simulator: A `Command`, an `EnergyPlus` model, an `FMU`, or a function from a dict of
            parameters to a series or a dict of series. Each run has a folder of its own, in another process.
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
        constraints: As for `design`.
        at: For runs with time steps of their own, as for `Ensemble`. With ``interpolate``, the
            default is ``measured``.
        interpolate: Likewise.
        unit: That of what the simulator gives, or a dict of those by series.
        inputs: As for `Ensemble`. Each needs a range among the ``priors``.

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
    settings = RunSettings(
        Path(folder),
        fixed or {},
        timeout,
        workers,
        client,
        progress,
        measured if at is None and interpolate else at,
        interpolate,
        unit,
    )
    if isinstance(runs, pd.DataFrame) and isinstance(priors, Mapping):
        runs = pd.DataFrame(coded_columns(dict(runs.items()), priors), runs.index)
    with runs_of(
        as_simulator(simulator, files), make_priors(priors, constraints), settings
    ) as made:
        for name in {inputs} if isinstance(inputs, str) else inputs:
            if name not in made.priors.names or refine:
                raise InputError(
                    f"The input {name!r} needs a range among the priors, and runs with inputs cannot be refined."
                )
        ensemble = make_ensemble(made, runs, design, seed, refine, measured)
    ensemble._take_inputs(inputs, made.priors.names)
    warn(ensemble._notices)
    return ensemble


def make_ensemble(
    made: SimulatedRuns,
    runs: int | pd.DataFrame,
    design: str,
    seed: int,
    refine: int,
    measured: Any,
) -> Ensemble:
    """`simulate`, with the warnings kept but not raised."""
    check_whole("refine", refine, 0)
    if refine and measured is None:
        raise InputError(
            "Refinement needs the measurements, to know where the posterior is. Pass `measured`."
        )
    names, runner = made.priors.names, made.runner
    if isinstance(runs, pd.DataFrame):
        if set(runs) != set(names):
            raise InputError(f"The runs must have the columns {list(names)}, not {list(runs)}.")
        table = runs[list(names)].astype(float)
    else:
        table = kept_design(made.priors, runs, design, seed, runner.folder)
    if len(table) < fewest_runs(len(names)):
        raise InputError(
            f"{len(table)} runs are too few for {len(names)} parameters: the least is "
            f"{fewest_runs(len(names))}. Ten per parameter work well."
        )
    series = named_series(measured) if refine else {}
    if refine:
        check_first_runs(made, table.to_numpy(), series)
    made.run(table.to_numpy())
    if refine:
        refine_runs(made, series, refine, seed)
    return made.ensemble()
