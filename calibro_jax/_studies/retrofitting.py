"""What a study does with its fits and its simulators: the calibrated models, and the ``savings`` table."""

import functools
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._atomic import file_stem
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.savings import targets_of
from calibro_jax._simulators.model_files import write_model_files
from calibro_jax._simulators.retrofits import NotYetRun, Question, Retrofit, savings_table
from calibro_jax._simulators.runner.runs import RunSettings
from calibro_jax._studies.simulating import SIMULATOR_KEYS, OwnQueue, options_of, simulator_of
from calibro_jax._studies.study_file import Study, Variant
from calibro_jax._studies.toml_fields import Fields


def retrofit_in(variant: Variant, simulation: Fields, table: Fields) -> Retrofit:
    """Its changes, and its own simulator if it alters a key of the model's."""
    kind = next(kind for kind in SIMULATOR_KEYS if kind in simulation.values)
    own = [kind, *(key for key in SIMULATOR_KEYS[kind] if key not in ("weather", "year"))]
    table.allow(["set", "scale", *own])
    changes = changes_in(table)
    if not (given := {key: table.values[key] for key in own if key in table.values}):
        return Retrofit(None, changes)
    return Retrofit(
        simulator_of(variant, Fields(simulation.values | given, table.file, table.place)), changes
    )


def changes_in(table: Fields) -> dict[str, Any]:
    """What a retrofit sets and scales."""
    values, factors = table.table("set"), table.table("scale")
    for name in sorted(values.values.keys() & factors.values.keys()):
        raise table.error(f"{name!r} is both set and scaled. Keep one.")
    changes = {key: values.get(key, float, str) for key in values.values}
    return changes | {
        key: functools.partial(operator.mul, factors.get(key, float)) for key in factors.values
    }


def _question(study: Study, table: Fields, variant: Variant, simulation: Fields) -> Question:
    table.allow(["model", "corrected", "draws", "target", "weather", "period", "retrofits"])
    table.get("corrected", bool)
    baseline, retrofits = simulator_of(variant, simulation), table.table("retrofits")
    if isinstance(baseline, OwnQueue):
        raise table.error(
            f"savings need runs of {variant.name!r}, so name its simulator in `simulate`."
        )
    if not retrofits.values:
        raise table.error("there is no retrofit. Add a [savings.retrofits.NAME] table.")
    question = Question(
        baseline,
        {
            name: retrofit_in(variant, simulation, retrofits.table(name))
            for name in retrofits.values
        },
        table.get("draws", int, default=50),
        table.get("target", float, str, dict),
        table.path("weather") if "weather" in table.values else None,
        table.get("period", list),
        study.seed,
    )
    try:
        question.check(variant.checked_priors.names, options_of(simulation)["fixed"])
        if "function" not in simulation.values:  # which may give more than is measured
            targets_of(question.target, list(variant.outputs))
    except InputError as error:
        raise table.error(f"for the model {variant.name!r}: {error}") from None
    return question


def questions_of(study: Study) -> dict[str, Question]:
    """By each model that they may be asked of. No program is started."""
    if (table := study.savings) is None:
        return {}
    simulated = {v.name: (v, v.simulation) for v in study.variants if v.simulation}
    if not simulated:
        raise table.error("savings need a simulator to run. Add a [models.NAME.simulate] table.")
    if (name := table.get("model", str)) is not None and name not in simulated:
        raise table.error(f"no model {name!r} has a simulator. {did_you_mean(name, simulated)}")
    return {
        key: _question(study, table, *each)
        for key, each in simulated.items()
        if name in (None, key)
    }


def study_savings(
    study: Study, ranked: Mapping[str, FittedModel], may_run: bool, **how: Any
) -> pd.DataFrame | None:
    """Of the best model that can be run. None, with a note, if runs are missing and may not be made."""
    if study.savings is None:
        return None
    questions = questions_of(study)
    name = next(name for name in ranked if name in questions)
    variant, model = next(v for v in study.variants if v.name == name), ranked[name]
    assert variant.simulation is not None
    if study.savings.get("corrected", bool) and model.correction is not None:
        model = model.corrected
    fixed, timeout = (
        options_of(variant.simulation)["fixed"],
        variant.simulation.get("timeout", float, default=3600.0),
    )
    settings = RunSettings(variant.parameters.parent / "savings", fixed, timeout, **how)
    try:
        table = savings_table(model, questions[name], settings, may_run)
    except NotYetRun as error:
        study.notes.append(f"There are no savings. {error} Add --simulate.")
        return None
    table.attrs["model"] = name
    return table


def write_models(
    study: Study, models: Mapping[str, FittedModel], out: Path, draws: int
) -> list[Path]:
    """Of each model with a template, and gives the best estimates' files."""
    written = []
    for variant in study.variants:
        if variant.simulation and (simulator := simulator_of(variant, variant.simulation))._source:
            path = out / "models" / file_stem(variant.name) / f"calibrated{simulator._suffix}"
            fixed, model = options_of(variant.simulation)["fixed"], models[variant.name]
            for old in path.parent.glob(f"calibrated-*{simulator._suffix}"):
                if old.stem.removeprefix("calibrated-").isdigit():  # a draw of an earlier fit
                    old.unlink()
            try:
                written += write_model_files(
                    model, simulator, path, fixed, draws, study.seed, True
                )[:1]
            except InputError as error:
                study.notes.append(
                    f"The calibrated model of {variant.name!r} was not written. {error}"
                )
    return written
