"""`savings`: what retrofits would save."""

import contextlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._api.corrected import CorrectedFit
from calibro_jax._api.fit import Fit
from calibro_jax._api.fleet import Fleet
from calibro_jax._api.fleet_savings import savings_of_fleet
from calibro_jax._errors import InputError, warn
from calibro_jax._results.fleet.warnings import savings_notices
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.retrofits import Question, Retrofit, savings_table
from calibro_jax._simulators.runner.runs import RunSettings
from calibro_jax._simulators.simulator import Simulator


def savings(
    fit: Fit | CorrectedFit | Fleet,
    baseline: Any,
    retrofits: Mapping[str, Any],
    *,
    draws: int = 50,
    target: float | str | Mapping[str, float | str] | None = None,
    weather: Any = None,
    period: tuple[Any, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    fixed: Mapping[str, float | str] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    seed: int = 0,
    timeout: float = 3600.0,
    workers: int | None = None,
    client: Any = None,
    progress: bool | str = False,
    by_member: bool = False,
) -> pd.DataFrame:
    """Run a baseline and each retrofit at the same posterior draws, and compare their totals.

    Args:
        fit: A fit, its ``corrected`` one, or a `Fleet`, whose members' savings are summed.
        baseline: The simulator that was calibrated, as for `simulate`. For a fleet it may be None, which
            means the fleet's own runs or JAX function, and it and any retrofit may be an `Ensemble`.
        retrofits: By name, another simulator with the same parameters, or a dict of the inputs that
            change. Each is a new value, or a function of the draw's, as ``lambda leak: leak / 2``.
        draws: How many runs of each. A fleet makes as many as its own ensemble has.
        target: A saving to reach: an amount, a share such as ``"20%"``, or a dict of those by
            series. The default is any saving at all.
        weather: Other weather to run them under: an EPW file for `EnergyPlus`, or an `FMU`'s inputs.
        period: The first and the last day to count. The default is all that the runs cover.
        folder: Where to keep the runs, so that none is made twice. By default none is kept.
        fixed: As for `simulate`.
        files: Likewise.
        seed: Of the draws.
        timeout: As for `simulate`.
        workers: Likewise.
        client: Likewise.
        progress: Likewise.
        by_member: For a fleet: give each member's ``baseline`` and saving instead.

    Returns:
        A row per retrofit and series, in the measurements' ``unit``: the ``baseline``'s total over so
        many ``days``; the saving's ``mean``, ``sd`` and 95% interval from ``low`` to ``high``; its
        ``share`` of the baseline; and the ``chance`` of exceeding the ``target``, from so many
        ``draws``. Amounts and powers are summed over time. Of a level, it is the fall in its mean.

    Raises:
        InputError: A simulator does not fit the parameters, or too few runs give a result.

    Example:
        >>> def use(p):
        ...     return p["heat_loss"] * np.array([900.0, 700, 400, 200, 500, 800])
        >>> bills = cj.Measurements([1085, 838, 482, 245, 610, 955], noise_sd=10)
        >>> heating = cj.calibrate(use, bills, priors={"heat_loss": (0.5, 2)}, max_runs=40)
        >>> saved = cj.savings(heating, use, {"insulated": {"heat_loss": 0.8}}, draws=10)
        >>> round(float(saved["share"].iloc[0]), 1)
        0.3
    """
    if not isinstance(fit, Fit | CorrectedFit | Fleet):
        raise InputError(f"The first argument must be a fit, not a {type(fit).__name__}.")
    if not isinstance(retrofits, Mapping) or not retrofits:
        raise InputError('Name each retrofit, as in {"new windows": simulator}.')

    if isinstance(fit, Fleet):
        if weather is not None:
            raise InputError(
                "A fleet takes no `weather`. Give the baseline and the retrofits as simulators or runs under it."
            )
        with tempfile.TemporaryDirectory() as scratch:
            how = RunSettings(
                Path(folder or scratch), fixed or {}, timeout, workers, client, progress
            )
            table = savings_of_fleet(fit._model, baseline, retrofits, target, period, files, how)[
                bool(by_member)
            ]
        table.attrs["warnings"] = savings_notices(fit._model)
        warn(table.attrs["warnings"])
        return table
    if by_member:
        raise InputError("by_member is for a fleet.")

    def simulator(given: Any) -> Simulator:
        functions = any(
            not isinstance(s, Simulator | Mapping) for s in (baseline, *retrofits.values())
        )
        return as_simulator(given, () if isinstance(given, Simulator) and functions else files)

    cases = {
        str(name): Retrofit(None, each) if isinstance(each, Mapping) else Retrofit(simulator(each))
        for name, each in retrofits.items()
    }
    question = Question(simulator(baseline), cases, draws, target, weather, period, seed)
    with (
        tempfile.TemporaryDirectory() if folder is None else contextlib.nullcontext(folder) as kept
    ):
        how = RunSettings(Path(kept), fixed or {}, timeout, workers, client, progress)
        table = savings_table(fit._model, question, how)
    warn(table.attrs["warnings"])
    return table
