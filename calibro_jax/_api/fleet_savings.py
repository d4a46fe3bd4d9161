"""The baseline and the retrofits of a fleet, as runs or as JAX functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._api.emulator import Emulator
from calibro_jax._api.fleet import other_source
from calibro_jax._api.fleet_runs import constant_inputs
from calibro_jax._calibrator.sources import ONLY, Source
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.fleet.savings import Case, changed, fleet_savings
from calibro_jax._results.savings import check_target, checked_period
from calibro_jax._runtime.threads import fitting
from calibro_jax._simulators.functions import as_simulator
from calibro_jax._simulators.runner.runs import RunSettings, runs_of


def _are_runs(given: Any) -> bool:
    values = list(given.values()) if isinstance(given, Mapping) else [given]
    return bool(values) and all(isinstance(each, Ensemble | Emulator) for each in values)


def _run(
    model: FleetModel, simulator: Any, files: Any, changes: Mapping[str, Any], how: RunSettings
) -> Source:
    """A black box at the points of the fleet's own runs, once they are changed.

    It is emulated as a function of the old ones.
    """
    if list(model.ensembles) != [ONLY]:
        raise InputError(
            "This fleet has several ensembles. Give the baseline and each retrofit as a dict of ensembles too."
        )
    own, fixed = model.ensembles[ONLY], constant_inputs(model.inputs) | dict(how.fixed)
    fixed = {name: value for name, value in fixed.items() if name not in own._design}
    new = changed(dict(own._design.items()) | fixed, changes)
    how = replace(
        how,
        fixed={
            name: new[name].item() if name in changes else value for name, value in fixed.items()
        },
    )
    with runs_of(as_simulator(simulator, files), own._priors, how) as made:
        made.run(np.column_stack([new[name] for name in own._priors.names]))
        runs = made.ensemble_of(
            own._design[list(own._priors.names)].to_numpy(),
            [each for each in made.outcomes if each],
        )
    runs._take_inputs(own.inputs, own._priors.names)
    return Source(model.priors, {ONLY: runs})


def savings_of_fleet(
    model: FleetModel,
    baseline: Any,
    retrofits: Mapping[str, Any],
    target: Any,
    period: Any,
    files: Any,
    how: RunSettings,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fleet's and each member's. A function is a JAX simulator if the fleet's was, and otherwise a black box."""
    check_target(target)

    def case(given: Any, changes: Mapping[str, Any]) -> Case:
        if given is None or _are_runs(given) or callable(given) and not model.ensembles:
            return Case(other_source(model, given), changes)
        return Case(_run(model, given, files, changes, how), {})

    first = case(baseline, {})
    cases = {
        str(name): case(baseline, each)
        if isinstance(each, Mapping) and not _are_runs(each)
        else case(each, {})
        for name, each in retrofits.items()
    }
    with fitting():
        return fleet_savings(model, first, cases, target, checked_period(period))
