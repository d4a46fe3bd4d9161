"""The ``savings`` table of a fleet study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from calibro_jax._api.fleet_savings import savings_of_fleet
from calibro_jax._calibrator.sources import ONLY, Source
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.savings import check_target, checked_period, targets_of
from calibro_jax._simulators.runner.runs import RunSettings
from calibro_jax._studies.fleet_inputs import ensembles_of
from calibro_jax._studies.fleet_keys import refuse_in_fleet
from calibro_jax._studies.retrofitting import changes_in, retrofit_in
from calibro_jax._studies.simulating import options_of, simulator_of
from calibro_jax._studies.study_file import Study, Variant, fleet_model
from calibro_jax._studies.toml_fields import Fields

_TABLES = ("parameters", "outputs", "ensembles", "runs_in")


@dataclass(frozen=True)
class FleetQuestion:
    """Of one model. Each retrofit is its changes, a simulator, or a `Variant` whose tables are unread."""

    variant: Variant
    retrofits: Mapping[str, Any]
    target: Any
    period: Any

    @property
    def needs_runs(self) -> bool:
        """Whether the model's simulator is run for it. Otherwise the runs at hand are emulated."""
        return _is_run(self.variant) and not all(
            isinstance(each, Variant) for each in self.retrofits.values()
        )


def _is_run(variant: Variant) -> bool:
    return variant.simulation is not None and not variant.ensembles


def _retrofit(study: Study, variant: Variant, name: str, table: Fields) -> Any:
    assert study.fleet is not None
    if table.values.keys() & set(_TABLES):
        table.allow(_TABLES)
        own = Fields(table.values | {"inputs": dict(variant.inputs)}, table.file, table.place)
        return fleet_model(name, own, study.series, variant.settings, study.fleet)
    if not table.values:
        raise table.error("it changes nothing. Add `set`, `scale`, or runs of its own.")
    if not _is_run(variant):
        table.allow(["set", "scale", *_TABLES])
        return changes_in(table)
    assert variant.simulation is not None
    found = retrofit_in(variant, variant.simulation, table)
    if found.simulator is not None and found.changes:
        raise table.error(
            "in a fleet, a retrofit has either a simulator of its own, or `set` and `scale`. Keep one."
        )
    return found.simulator or found.changes


def fleet_questions(study: Study) -> dict[str, FleetQuestion]:
    """By each model that they may be asked of. No table is read and no program is started."""
    if (table := study.savings) is None:
        return {}
    refuse_in_fleet(table, ["corrected", "draws", "weather"])
    table.allow(["model", "target", "period", "retrofits", "corrected"])
    names, retrofits = [each.name for each in study.variants], table.table("retrofits")
    if (model := table.get("model", str)) not in (None, *names):
        raise table.error(f"there is no model {model!r}. {did_you_mean(model, names)}")
    if not retrofits.values:
        raise table.error("there is no retrofit. Add a [savings.retrofits.NAME] table.")
    target, period = table.get("target", float, str, dict), table.get("period", list)
    try:
        check_target(target)
        targets_of(target, [each.name for each in study.series])
        checked_period(period)
    except InputError as error:
        raise table.error(str(error)) from None
    found = {
        variant.name: FleetQuestion(
            variant,
            {
                name: _retrofit(study, variant, name, retrofits.table(name))
                for name in retrofits.values
            },
            target,
            period,
        )
        for variant in study.variants
        if model in (None, variant.name)
    }
    tabled = any(
        isinstance(each, Variant)
        for question in found.values()
        for each in question.retrofits.values()
    )
    if tabled and len(found) > 1:
        raise table.error("a retrofit's runs are those of one model. Name it as `model`.")
    return found


def with_runs(study: Study, question: FleetQuestion, source: Source) -> FleetQuestion:
    """With the retrofits' tables read, and the names that they change checked."""
    assert study.savings is not None
    variant, retrofits = question.variant, dict(question.retrofits)
    known = [*source.priors.names, *source.inputs]
    if variant.simulation is not None and _is_run(variant):
        known += options_of(variant.simulation)["fixed"]
    for name, each in question.retrofits.items():
        if isinstance(each, Variant):
            ensembles = ensembles_of(each, study.notes)
            retrofits[name] = ensembles.get(ONLY, ensembles)
        for key in (key for key in (each if isinstance(each, Mapping) else ()) if key not in known):
            raise (
                study.savings.table("retrofits")
                .table(name)
                .error(
                    f"the model {variant.name!r} has no parameter or input {key!r}. {did_you_mean(key, known)}"
                )
            )
    return replace(question, retrofits=retrofits)


def study_savings(
    question: FleetQuestion, model: FleetModel, needs_runs: bool, **how: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fleet's and each member's."""
    variant, baseline = question.variant, None
    settings = RunSettings(variant.parameters.parent, {}, 3600.0, **how)
    if needs_runs and (simulation := variant.simulation) is not None:
        baseline, options = simulator_of(variant, simulation), options_of(simulation)
        timeout = simulation.get("timeout", float, default=settings.timeout)
        settings = replace(
            settings, fixed=options["fixed"], timeout=timeout, unit=options.get("unit")
        )
        # The simulator is given its inputs, and none of the members' other columns.
        model = replace(model, inputs=model.inputs[list(variant.inputs)])
    whole, by_member = savings_of_fleet(
        model, baseline, question.retrofits, question.target, question.period, (), settings
    )
    whole.attrs = {"warnings": (), **whole.attrs, "model": variant.name}
    return whole, by_member
