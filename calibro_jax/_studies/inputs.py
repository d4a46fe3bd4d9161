"""A study's tables, read and checked before the first fit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import check_readings
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.known_inputs import at_inputs
from calibro_jax._priors.priors import coded_columns, stated_names, text_options
from calibro_jax._reading.logs import read_measurements
from calibro_jax._reading.runs import read_outputs, read_parameters
from calibro_jax._results.expectation import ROLES
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._screening.record import agreed_suspects, with_suspects
from calibro_jax._simulators.runner.rounding import written_design
from calibro_jax._studies.run_tables import Searched
from calibro_jax._studies.simulating import check_fresh, interpolation_of
from calibro_jax._studies.study_file import Study, Variant


@dataclass(frozen=True)
class Inputs:
    """A study's tables, read and checked."""

    ensembles: dict[str, Ensemble]
    fitted: dict[str, Measurements]
    held_out: dict[str, Measurements]
    searched: dict[str, Searched]  # of the models with `max_runs`
    reporting: dict[str, Measurements]  # the periods after a retrofit


def read_runs(variant: Variant, notes: list[str]) -> tuple[Ensemble, Searched | None]:
    """The runs to fit to and, if `max_runs` made them, those with the confirming ones."""
    record, layouts = check_fresh(variant)
    # Kennedy and O'Hagan's table has a run's one output beside its parameters.
    beside = {
        key: source.column
        for key, source in variant.outputs.items()
        if source.column and source.path == variant.parameters
    }
    table = read_parameters(
        variant.parameters,
        variant.settings,
        notes,
        list(dict.fromkeys([*stated_names(variant.priors), *variant.inputs, *beside.values()])),
        text_options(variant.priors),
    )
    table = written_design(table, layouts)  # Release 0.1 tabled them as they were before rounding.
    described = record.get("series", {})
    standard = variant.simulation is not None and "energyplus" in variant.simulation.values
    how = (
        {} if variant.simulation else interpolation_of(variant)
    )  # Our own tables are interpolated.
    outputs = {
        key: table[beside[key]].to_numpy()[:, None]
        if key in beside
        else read_outputs(
            replace(source, standard_time=standard, events=bool(how)),
            table.index,
            variant.settings,
            notes,
        )
        for key, source in variant.outputs.items()
    }
    table = table.drop(columns=list(beside.values()))
    units = {key: source.unit for key, source in variant.outputs.items()}
    stamps = {key: variant.settings.stamp or each.get("stamp") for key, each in described.items()}
    try:
        runs = Ensemble(
            table,
            outputs,
            variant.priors,
            unit=units,
            stamp=stamps,
            constraints=variant.constraints,
            inputs=list(variant.inputs),
            **how,
        )
    except InputError as error:
        raise InputError(f"Model {variant.name!r} ({variant.parameters}): {error}") from None
    runs._units |= {key: each.get("unit") for key, each in described.items()}
    runs._notices += [Notice(**each) for each in record.get("warnings", ())]
    if "search" not in record:
        return runs, None
    runs.failures = {label: record["failures"].get(label, "") for label in runs.failed}
    return runs._without(table.index[-len(ROLES) :]), Searched(
        runs,
        pd.DataFrame(coded_columns(dict(table.items()), variant.priors), table.index),
        record["search"],
    )


def _at_inputs(variant: Variant, notes: list[str]) -> tuple[Ensemble, Searched | None]:
    runs, searched = read_runs(variant, notes)
    try:
        return at_inputs(runs, variant.inputs if runs.inputs else None), searched
    except InputError as error:
        raise InputError(f"Model {variant.name!r} ({variant.parameters}): {error}") from None


def _check_own_steps(runs: Ensemble, name: str, baseline: str) -> None:
    """With no dates, the baseline's runs would be paired with any period of their length."""
    dated = isinstance(runs._times[name], pd.DatetimeIndex)
    if not dated and np.array_equal(runs._outputs[name], runs._outputs[baseline], equal_nan=True):
        raise InputError(
            f"The runs of {baseline!r} have no dates, so they cannot serve {name!r} too. Give them dates that "
            f"span both periods, or give {name!r} outputs of its own."
        )


def read_inputs(study: Study) -> Inputs:
    """Read everything, so that a slip in the last file shows before the first fit."""
    read = {variant.name: _at_inputs(variant, study.notes) for variant in study.variants}
    ensembles = {name: runs for name, (runs, _) in read.items()}
    series = {}
    for source in study.series:
        lengths = [runs._outputs[source.name].shape[1] for runs in ensembles.values()]
        timed = all(runs._times[source.name] is not None for runs in ensembles.values())
        measured = series[source.name] = read_measurements(source, lengths, study.notes, timed)
        covered = {}
        for variant in study.variants:
            try:
                covered[variant.name] = prepare_record(
                    source.name,
                    ensembles[variant.name],
                    source.name,
                    measured._under(study.method),
                )
                if source.baseline:
                    _check_own_steps(ensembles[variant.name], source.name, source.baseline)
                if not source.holdout:
                    check_readings(covered[variant.name].measured)
            except InputError as error:
                raise InputError(
                    f"{source.path} and {variant.outputs[source.name].path}: {error}"
                ) from None
        steps = {
            name: int(with_suspects(each.measured, each.record)._usable.sum())
            for name, each in covered.items()
        }
        if not source.holdout and len(set(steps.values())) > 1:
            raise InputError(
                f"The models cover different numbers of the steps of {source.name!r} ({steps}), so they "
                "cannot be compared. Simulate the same period for all, or cut the measurements to it."
            )
        if len(covered) > 1 and not source.holdout:
            agreed = agreed_suspects([each.record for each in covered.values()])
            series[source.name] = measured._with(_agreed=agreed)
    held = {source.name for source in study.series if source.holdout}
    fitted = {name: each for name, each in series.items() if name not in held}
    searched = {name: found for name, (_, found) in read.items() if found}
    for name in [name for name, found in searched.items() if not found.aimed_at(fitted)]:
        ensembles[name] = searched.pop(name).runs
        study.notes.append(
            f"The runs of {name!r} were aimed at other measurements, so they serve as a fixed "
            "ensemble, with no confirming run. Add --simulate to aim them anew."
        )
    reporting = {source.name: series.pop(source.name) for source in study.series if source.baseline}
    held_out = {name: series[name] for name in series if name in held}
    return Inputs(ensembles, fitted, held_out, searched, reporting)
