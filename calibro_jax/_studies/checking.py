"""``calibro-jax check``: a study read as it would be for a fit, and shown."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from calibro_jax._atomic import write_atomically
from calibro_jax._data import units
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import RecordFault
from calibro_jax._errors import InputError, Notice
from calibro_jax._priors.priors import stated_names
from calibro_jax._report.check import Checked, CheckedSeries, describe_check, render_check
from calibro_jax._results.diagnostics import fault_notice
from calibro_jax._screening.preparation import Prepared, prepare_alone, prepare_record
from calibro_jax._screening.unit_slips import find_unit_slip
from calibro_jax._studies.inputs import read_inputs
from calibro_jax._studies.report_keys import unused_keys
from calibro_jax._studies.simulating import Unsimulated, check_fresh, unit_in
from calibro_jax._studies.study_file import Study, Variant


def _slip_notices(name: str, prepared: Prepared) -> list[Notice]:
    if (slip := find_unit_slip(prepared.measured.observed, prepared.outputs)) is None:
        return []
    fault = RecordFault("unit_mismatch", slip.shift or slip.scale, slip.finding, slip.remedy)
    return [fault_notice(name, fault)]


def _unit_notices(variant: Variant, given: Measurements) -> list[Notice]:
    """For a model with no runs yet. Raises `InputError` if the unit that it states cannot be converted."""
    assert variant.simulation is not None
    stated, ours = unit_in(variant.simulation), given.unit
    if ours and (theirs := stated.get(given.name) if isinstance(stated, dict) else stated):
        try:
            units.conversion(
                theirs,
                ours,
                units.seconds_between(theirs, ours, given.heat_content),
                given.heat_content,
            )
        except InputError as error:
            raise variant.simulation.error(f"{given.name!r} is in {ours!r}. {error}") from None
    elif ours and given._is_metered:
        own = {"energyplus", "fmu"} & set(variant.simulation.values)  # These state their units.
        steps = [
            f"Unless {variant.name!r} gives {ours} too, state its `unit` in `simulate`."
            * (not own),
            "If the model gives energy, state the fuel's `heat_content`."
            * (units.is_volume(ours) and not given.heat_content),
            "That is no known unit, so state its `unit`." * (not units.is_unit(ours)),
        ]
        if any(steps):
            return [
                Notice(
                    "unstated_unit",
                    " ".join([f"{given.name!r} is in {ours}.", *filter(None, steps)]),
                )
            ]
    return []


def _prepared(
    name: str, given: Measurements, ensembles: dict[str, Ensemble]
) -> dict[str | None, Prepared]:
    if not ensembles:
        return {None: prepare_alone(name, given)}
    return {model: prepare_record(name, runs, name, given) for model, runs in ensembles.items()}


def describe_runs(name: str, runs: Ensemble) -> str:
    """Their number, ranges and units."""
    spans = {key: f"{c.min():.4g} to {c.max():.4g}" for key, c in runs._design.items()}
    spans |= {key: ", ".join(map(str, options)) for key, options in runs._priors.options.items()}
    ranges = ", ".join(f"{key} ({span})" for key, span in spans.items())
    failed = f", beside {len(runs.failed)} that failed" * bool(runs.failed)
    units = "".join(f" Its {key} is in {unit}." for key, unit in runs._units.items() if unit)
    return f"{name}: {len(runs)} runs{failed}, of {ranges}.{units}"


def notes_of(study: Study, ensembles: Iterable[Ensemble]) -> list[str]:
    """What had to be guessed, and the names in ``[report]`` that are of nothing in the study."""
    parameters = [name for each in study.variants for name in stated_names(each.priors)]
    parameters += [name for runs in ensembles for name in runs.parameters]
    series = [each.name for each in (*study.series, *study.reporting)]
    return [*dict.fromkeys(study.notes), *unused_keys(study.report, parameters, series)]


def check_study(study: Study, out: Path) -> str:
    """Write ``check.html`` into ``out``. Returns the summary. No program is started."""
    ready, models = [], {}
    for variant in study.variants:
        try:
            check_fresh(variant)
            ready.append(variant)
        except Unsimulated as error:
            models[variant.name] = str(error)
    inputs = read_inputs(replace(study, variants=tuple(ready)))
    models |= {name: describe_runs(name, runs) for name, runs in inputs.ensembles.items()}
    series, warnings = [], [each for runs in inputs.ensembles.values() for each in runs._notices]
    for source in study.series:
        given = (inputs.fitted | inputs.held_out | inputs.reporting)[source.name]
        prepared = _prepared(source.name, given._under(study.method), inputs.ensembles)
        for model, each in prepared.items():
            warnings += each.notices + ([] if model is None else _slip_notices(source.name, each))
        for variant in (each for each in study.variants if each not in ready):
            warnings += _unit_notices(variant, given)
        files = " and ".join(str(path) for path in (source.path, source.boundary_path) if path)
        series.append(CheckedSeries(given, files, source.holdout, given._condition_units, prepared))
    described = [models[variant.name] for variant in study.variants]
    once = list(dict.fromkeys(warnings)), notes_of(study, inputs.ensembles.values())
    checked = Checked(study.report.title, series, described, *once)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    try:
        write_atomically(out / "check.html", render_check(checked))
        closing = f"The measurements are drawn in {out / 'check.html'}"
    except OSError as error:
        closing = f"The plots could not be written ({error}). Give --out another folder."
    return f"{describe_check(checked)}\n\n{closing}"
