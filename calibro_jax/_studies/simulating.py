"""The ``simulate`` table of a study's model: making its runs, and noticing when they are stale."""

import json
from collections.abc import Callable
from typing import Any

from calibro_jax._api.campaign import campaign_digest
from calibro_jax._api.loop import calibrate_in_the_loop
from calibro_jax._api.simulate import make_ensemble
from calibro_jax._atomic import write_atomically
from calibro_jax._data.interpolation import wanted_times
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._inference.settings import Settings
from calibro_jax._reading.logs import read_measurements
from calibro_jax._reading.settings import TableSettings
from calibro_jax._results.search import search_of
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._simulators.command import Command
from calibro_jax._simulators.dependencies import Dependency, Freshness
from calibro_jax._simulators.designs import KINDS, draw_design
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.energyplus.adapter import FREQUENCIES, EnergyPlus
from calibro_jax._simulators.fmu.adapter import KINDS as FMU_KINDS
from calibro_jax._simulators.fmu.adapter import StudyFMU
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.runner.rounding import Layouts
from calibro_jax._simulators.runner.runs import RunSettings, SimulatedRuns, runs_of
from calibro_jax._simulators.simulator import Simulator
from calibro_jax._storage.csv_export import write_csv
from calibro_jax._studies.run_tables import search_entry, write_run_tables
from calibro_jax._studies.study_file import SETTINGS, Study, Variant, table_settings
from calibro_jax._studies.toml_fields import Fields

_COMMON = ["runs", "design", "seed", "timeout", "refine", "max_runs", "fixed", "unit"]
# The tables could not show these.
_KEPT_WARNINGS = ("rounded_parameter", "model_version", "leap_day_weather", "wrong_weekday")
SIMULATOR_KEYS = {
    "function": ["files"],
    "command": ["template", "files", "results", *SETTINGS],
    "fmu": ["results", "columns", "hold", "step", "kind", "tolerance"],
    "energyplus": [
        "weather",
        "results",
        "frequency",
        "stamp",
        "year",
        "files",
        "executable",
        "fields",
        "multipliers",
    ],
}

# For a fleet: spends a model's `max_runs`, and gives the parameters of the runs that it made.
Steer = Callable[[Variant, Simulator, RunSettings, dict[str, Any]], Any]


class Unsimulated(InputError):
    """A model's runs have yet to be made, or made again."""


class OwnQueue(Simulator):
    """Stands for a simulator that the study does not name, since its user makes the runs."""

    def _digest(self) -> str:
        return "told"


def _results(table: Fields, variant: Variant) -> Fields:
    results = table.table("results", required=True)
    results.allow(variant.outputs)
    for name in variant.outputs:
        results.get(name, str, dict, required=name not in variant.baselines)
    return results


def _records(variant: Variant) -> dict[str, Measurements]:
    return {source.name: read_measurements(source, (), []) for source in variant.series}


def interpolation_of(variant: Variant) -> dict[str, Any]:
    """The ``at`` and ``interpolate`` of its ensemble, if it asks for that."""
    if variant.interpolate is None:
        return {}
    return {"at": _records(variant), "interpolate": variant.interpolate}


def _fmu(variant: Variant, table: Fields, outputs: dict[str, str]) -> Simulator:
    columns, records = table.table("columns"), _records(variant)
    settings = {
        "columns": {name: columns.get(name, str) for name in columns.values},
        "hold": table.get("hold", bool, default=True),
        "step": table.get("step", float),
        "kind": table.choice("kind", tuple(FMU_KINDS)),
        "tolerance": table.get("tolerance", float),
    }
    path, first = table.path("fmu"), next(iter(records.values()))
    try:
        return StudyFMU(path, outputs, first, **settings).drive(records)
    except InputError as error:
        raise table.error(str(error)) from None


def simulator_of(variant: Variant, table: Fields) -> Simulator:
    """The model's simulator. Files are read, but nothing is imported or started."""
    table.allow(
        [*_COMMON, *SIMULATOR_KEYS, *(key for keys in SIMULATOR_KEYS.values() for key in keys)]
    )
    kinds = [kind for kind in SIMULATOR_KEYS if kind in table.values]
    if len(kinds) != 1 and (kinds or "max_runs" not in table.values):
        raise table.error(
            "give exactly one of `function`, `command`, `fmu` and `energyplus`. "
            "For `ask` and `tell`, give only `max_runs`."
        )
    table.allow([*_COMMON, *kinds, *(SIMULATOR_KEYS[kinds[0]] if kinds else SETTINGS)])
    if not variant.priors:
        raise table.error(
            "the model has no priors to draw its runs from. Add `priors.NAME = [low, high]`."
        )
    if not kinds:
        return OwnQueue()
    if kinds == ["function"]:
        file, _, name = table.get("function", str).rpartition(":")
        if not file or not name.isidentifier():
            raise table.error(
                '`function` must name a file and a function in it, as in "model.py:run".'
            )
        return Function.in_file(table.resolve(file), name, table.file.parent, table.texts("files"))
    results = _results(table, variant)
    if kinds == ["fmu"]:
        return _fmu(variant, table, {name: results.get(name, str) for name in results.values})
    if kinds == ["energyplus"]:
        executable = table.get("executable", str)
        return EnergyPlus(
            table.path("energyplus"),
            table.path("weather"),
            {name: results.get(name, str) for name in results.values},
            frequency=table.choice("frequency", FREQUENCIES, "timestep"),
            stamp=table.choice("stamp", ("end", "start"), "end"),
            year=table.get("year", int),
            files=[table.resolve(file) for file in table.texts("files")],
            executable=table.resolve(executable).resolve()
            if executable and table.resolve(executable).exists()
            else executable,
            fields=table.get("fields", dict),
            multipliers=table.get("multipliers", dict),
        )
    files = {}
    for name, value in results.values.items():
        entry = (
            results.table(name)
            if isinstance(value, dict)
            else Fields({"file": value}, results.file, results.place)
        )
        entry.allow(["file", "column"])
        files[name] = entry.get("file", str, required=True), entry.get("column", str)
    table.get("command", list)
    command = Command(
        table.texts("command", required=True),
        files,
        template=table.path("template").resolve() if "template" in table.values else None,
        files=table.texts("files"),
        base=table.file.parent,
    )
    command._settings = table_settings(table, TableSettings())
    return command


def unit_in(table: Fields) -> str | dict[str, str] | None:
    """That of the simulator's outputs, if the study states it."""
    if not isinstance(table.get("unit", str, dict), dict):
        return table.get("unit", str)
    each = table.table("unit")
    return {name: each.get(name, str) for name in each.values}


def options_of(table: Fields) -> dict[str, Any]:
    fixed, most = table.table("fixed"), table.get("max_runs", int)
    if most is not None and (both := sorted({"runs", "refine"} & set(table.values))):
        raise table.error(f"`max_runs` decides how the runs are spent, so remove `{both[0]}`.")
    return {
        "runs": table.get("runs", int, default=100),
        "design": table.choice("design", KINDS, "sobol"),
        "seed": table.get("seed", int, default=0),
        "refine": table.get("refine", int, default=0),
        "fixed": {key: fixed.get(key, float, str) for key in fixed.values},
    } | {
        key: value
        for key, value in {"max_runs": most, "unit": unit_in(table)}.items()
        if value is not None
    }


def inputs_digest(variant: Variant, simulator: Simulator, options: dict[str, Any]) -> str:
    priors, how = variant.checked_priors, interpolation_of(variant)
    times = [
        (variant.interpolate, wanted_times(each, None).tolist())
        for each in how.get("at", {}).values()
    ]
    return digest_of(
        simulator._digest(), priors.names, priors.identity, options, list(variant.outputs), *times
    )


def check_fresh(variant: Variant) -> tuple[dict[str, Any], Layouts]:
    """Refuse runs that are absent, or that an earlier version of the model made.

    Gives the record of the runs, and the formats in which their parameters were written.
    """
    if variant.simulation is None:
        return {}, {}
    path = variant.parameters.with_name("ensemble.json")
    simulator = simulator_of(variant, variant.simulation)
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        record = {}
    unchanged = Freshness(simulator._base or "")
    edited = [each[0] for each in record.get("read", ()) if not unchanged(Dependency(*each))]
    if edited or record.get("inputs") != inputs_digest(
        variant, simulator, options_of(variant.simulation)
    ):
        if isinstance(simulator, OwnQueue):
            raise Unsimulated(
                f"The model {variant.name!r} has too few runs yet. Get them from `calibro-jax ask`, and hand in "
                "their results with `calibro-jax tell`."
            )
        state = "has changed since it was simulated" if record else "has not been simulated yet"
        state += f" (it reads {edited[0]})" if edited else ""
        raise Unsimulated(
            f"The model {variant.name!r} {state}. Run `calibro-jax simulate` on the study, or add "
            "--simulate: without being asked, no program that a study names is started."
        )
    for name in variant.outputs if simulator._stamp else ():
        record.setdefault("series", {}).setdefault(name, {})["stamp"] = simulator._stamp
    return record, simulator._layouts()


def simulate_study(
    study: Study, workers: int | None, client: Any, progress: bool, steer: Steer | None = None
) -> list[str]:
    """Make and write the tables of every model that has a simulator. Returns a line about each."""
    jobs = [
        (v, v.simulation, simulator_of(v, v.simulation), options_of(v.simulation))
        for v in study.variants
        if v.simulation
    ]
    jobs = [job for job in jobs if not isinstance(job[2], OwnQueue)]
    # A slip in the last model should not cost hours.
    for variant, table, simulator, options in jobs:
        try:
            simulator._check(variant.checked_priors.names, options["fixed"])
        except InputError as error:
            raise table.error(str(error)) from None
    return [
        line for job in jobs for line in _simulate(study, *job, workers, client, progress, steer)
    ]


def _write_weather(made: SimulatedRuns, seed: int, variant: Variant) -> None:
    """The measurements steer the runs, and yet their conditions come from runs: the first few."""
    count = fewest_runs(len(made.priors.names))
    runs = made.trial(draw_design(made.priors, count, "sobol", seed, None).to_numpy())
    if runs is not None and runs.weather is not None:
        write_csv(runs.weather, variant.parameters.with_name("weather.csv"))


def _simulate(
    study: Study,
    variant: Variant,
    table: Fields,
    simulator: Simulator,
    options: dict[str, Any],
    workers: int | None,
    client: Any,
    progress: bool,
    steer: Steer | None,
) -> list[str]:
    folder, label, seed = variant.parameters.parent, progress and variant.name, options["seed"]
    steered = options["refine"] or "max_runs" in options
    timeout = table.get("timeout", float, default=3600.0)
    how, lines = (
        RunSettings(
            folder,
            options["fixed"],
            timeout,
            workers,
            client,
            label,
            **interpolation_of(variant),
            unit=options.get("unit"),
        ),
        [],
    )
    record: dict[str, Any] = {"inputs": inputs_digest(variant, simulator, options)}
    if steer is not None and "max_runs" in options:
        design, steered = steer(variant, simulator, how, options), False
        options = {key: options[key] for key in options if key != "max_runs"} | {"runs": design}
    with runs_of(simulator, variant.checked_priors, how) as made:
        if steered and any(variant.writes(s.boundary_path) for s in study.series):
            _write_weather(made, seed, variant)
        measured = {
            s.name: read_measurements(s, (), []) for s in study.series if steered and not s.holdout
        }
        if "max_runs" in options:
            # This fit only places the confirming runs. The study's own is made from the tables.
            solver = "skip" if study.method == "robust" else "auto"
            settings = Settings(study.method, seed, solver)
            model = calibrate_in_the_loop(
                made, measured, options["max_runs"], settings, options["design"], label
            )
            runs, record["search"] = made.ensemble(), search_entry(model.search, measured)
            lines += [f"  {found.message}"] if (found := search_of(model)) else []
        else:
            runs = make_ensemble(
                made,
                options["runs"],
                options["design"],
                seed,
                options["refine"],
                measured or None,
            )
    (folder / "ensemble.json").unlink(missing_ok=True)
    record["series"] = write_run_tables(variant, table, made.design, runs)
    failures = {f"run_{row + 1}": reason for row, reason in runs.failures.items()}
    remarks = [vars(notice) for notice in runs._notices if notice.code in _KEPT_WARNINGS]
    record |= {"read": made.runner.dependencies(), "failures": failures, "warnings": remarks}
    if superseded := campaign_digest(folder):
        record["campaign"] = superseded
    write_atomically(folder / "ensemble.json", json.dumps(record, indent=1))
    lines += [f"  {label} failed. {reason}" for label, reason in list(failures.items())[:3]]
    if len(failures) > 3:
        lines.append(f"  {len(failures)} failed in all; see {folder / 'ensemble.json'}")
    return [
        f"{variant.name}: {len(runs)} runs in {folder}",
        *lines,
        *(f"  {each['message']}" for each in remarks),
    ]
