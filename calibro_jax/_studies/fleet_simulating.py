"""The runs of a fleet study's models."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._api.fleet_runs import fleet_in_the_loop
from calibro_jax._api.fleet_shards import Shards
from calibro_jax._calibrator.sources import ONLY
from calibro_jax._errors import InputError
from calibro_jax._simulators.runner.runs import RunSettings
from calibro_jax._simulators.simulator import Simulator
from calibro_jax._studies.fleet_inputs import settings_of
from calibro_jax._studies.fleet_records import FleetRecords, read_records
from calibro_jax._studies.simulating import OwnQueue, simulate_study, simulator_of
from calibro_jax._studies.study_file import Study, Variant


def check_simulators(study: Study) -> None:
    """Refuse what a fleet cannot run. No program is started."""
    for part in (part for variant in study.variants for part in variant.parts):
        if (table := part.simulation) is None:
            continue
        if isinstance(simulator_of(part, table), OwnQueue):
            raise table.error(
                "a fleet has no `ask` and `tell`. Name its simulator, or give its runs as tables."
            )
        if "max_runs" in table.values and table.values.get("design", "sobol") != "sobol":
            raise table.error(
                "a fleet's `max_runs` starts from a Sobol design, so remove `design`."
            )
        settings_of(part, _fitted_priors(part), study.seed)


def _fitted_priors(part: Variant) -> Any:
    priors = part.checked_priors
    return priors.named([name for name in priors.names if name not in part.inputs])


def _steered(
    study: Study,
    records: FleetRecords,
    part: Variant,
    simulator: Simulator,
    how: RunSettings,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Where `max_runs` went. This fit only places the runs: the study's own is made from their tables."""
    variant = next(each for each in study.variants if any(part is own for own in each.parts))
    table = records.inputs_of(variant)
    for key in (key for key, own in variant.ensembles.items() if own is part):
        table = table[table["ensemble"] == key]
    if not (
        measured := {
            name: each for name in table.index if isinstance(each := records.measured[name], dict)
        }
    ):
        raise InputError(
            f"No member that can be read names {part.name!r}, so none steers its runs. Give it `runs`."
        )
    # Every column that the loop is given goes to the simulator, so covariates have no say here.
    settings = replace(
        settings_of(part, _fitted_priors(part), options["seed"]),
        covariates=(),
        executor=Shards(how.client, how.folder, how.timeout),
    )
    data = fleet_data(measured, table[list(part.inputs)])
    runs = fleet_in_the_loop(
        simulator,
        part.priors,
        part.constraints,
        options["max_runs"],
        how,
        data,
        settings,
        lambda priors: None,
    ).ensembles[ONLY]
    return pd.DataFrame(np.vstack([runs._design, runs._failed_design]), columns=list(runs._design))


def simulate_fleet_study(
    study: Study, workers: int | None, client: Any, progress: bool
) -> list[str]:
    """Make and write the tables of every model or ensemble that has a simulator. Returns a line about each."""
    parts = tuple(part for variant in study.variants for part in variant.parts)
    steer = None
    if any(part.simulation and "max_runs" in part.simulation.values for part in parts):
        steer = functools.partial(_steered, study, read_records(replace(study, notes=[])))
    return simulate_study(replace(study, variants=parts), workers, client, progress, steer)
