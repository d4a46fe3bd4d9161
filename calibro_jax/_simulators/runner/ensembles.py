"""From a design that is kept on disk, and the outcome of its runs, to an `Ensemble`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._atomic import write_atomically
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.interpolation import after_events
from calibro_jax._errors import InputError, check_whole
from calibro_jax._priors.priors import Priors
from calibro_jax._simulators.designs import draw_design
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.runner.outcomes import Outcome
from calibro_jax._simulators.simulator import WEATHER_PREFIX, remarks_on


def _read_design(path: Path) -> pd.DataFrame | None:
    return (
        pd.read_json(path, orient="table", precise_float=True).map(float) if path.exists() else None
    )


def kept_design(checked: Priors, runs: int, kind: str, seed: int, folder: Path) -> pd.DataFrame:
    """The design, grown from the one that was last used here, so that no finished run is wasted."""
    identity = checked.names, checked.identity, checked.ranges.round(12).tolist(), kind, seed
    path = folder / f"design-{digest_of(identity)[:12]}.json"
    old = _read_design(path)
    check_whole("runs", runs, 1)
    if old is not None and len(old) >= runs:
        return old[:runs]
    table = draw_design(checked, runs, kind, seed, old)
    write_atomically(path, table.map(lambda value: repr(float(value))).to_json(orient="table"))
    return table


def assemble(
    table: pd.DataFrame,
    outcomes: list[Outcome],
    priors: Priors,
    stamp: str | None,
    at: Any = None,
    interpolate: str | None = None,
    unit: Any = None,
    kind: type[Ensemble] = Ensemble,
) -> Ensemble:
    """The runs that gave a result, and why the others did not."""
    finished = [outcome.outputs for outcome in outcomes if outcome.outputs is not None]
    weather = {
        key: series for key, series in finished[0].items() if key and key.startswith(WEATHER_PREFIX)
    }
    outputs: dict[Any, Any] = {
        key: [(outcome.outputs or {}).get(key) for outcome in outcomes]
        for key in finished[0]
        if key not in weather
    }
    if at is None:
        outputs = {
            key: [None if s is None else after_events(s) for s in each]
            for key, each in outputs.items()
        }
    elif isinstance(at, Mapping) and None not in outputs:
        outputs = {key: each for key, each in outputs.items() if key in at} or outputs
    if isinstance(unit, Mapping) and len(unit) == 1 and None in outputs:
        unit = next(iter(unit.values()))
    how = {"stamp": stamp} if at is None else {"at": at, "interpolate": interpolate}
    failures = {
        row: outcome.failure
        for row, outcome in zip(table.index, outcomes)
        if outcome.outputs is None
    }
    try:
        runs = kind._with_priors(table, outputs.get(None, outputs), priors, unit=unit, **how)
    except InputError as error:
        raise InputError(f"{error} {next(iter(failures.values()), '')}".strip()) from None
    runs.failures = {
        row: failures.get(row, "Its series is cut short or not finite.") for row in runs.failed
    }
    if weather:
        runs.weather = pd.DataFrame(
            {key.removeprefix(WEATHER_PREFIX): s for key, s in weather.items()}
        )
        runs.weather.attrs = {"stamp": stamp}
    if failures:
        reason = next(iter(failures.values())).splitlines()[0]
        runs._notices[0] = replace(
            runs._notices[0], message=f"{runs._notices[0].message} The first: {reason}"
        )
    runs._notices += remarks_on(finished[0])
    return runs
