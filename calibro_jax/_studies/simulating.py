"""The ``simulate`` table of a study's model: making its runs, and noticing when they are stale."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from calibro_jax._api.simulate import make_ensemble
from calibro_jax._atomic import write_atomically
from calibro_jax._data.priors import make_priors
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.logs import read_measurements
from calibro_jax._reading.settings import TableSettings
from calibro_jax._simulators.command import Command
from calibro_jax._simulators.dependencies import Dependency, Freshness
from calibro_jax._simulators.designs import KINDS
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.energyplus import EnergyPlus
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.simulator import Simulator
from calibro_jax._storage.csv_export import write_csv
from calibro_jax._studies.study_file import SETTINGS, Study, Variant, table_settings
from calibro_jax._studies.toml_fields import Fields

_COMMON = ["runs", "design", "seed", "timeout", "refine", "fixed"]
_KINDS = {
    "function": ["files"],
    "command": ["template", "files", "results", *SETTINGS],
    "energyplus": ["weather", "results", "frequency", "stamp", "year", "files", "executable"],
}


def _results(table: Fields, series: Mapping[str, Any]) -> Fields:
    results = table.table("results", required=True)
    results.allow(series)
    for name in series:
        results.get(name, str, dict, required=True)
    return results


def _simulator(variant: Variant, table: Fields) -> Simulator:
    """The model's simulator. Files are read, but nothing is imported or started."""
    table.allow([*_COMMON, *_KINDS, *(key for keys in _KINDS.values() for key in keys)])
    kinds = [kind for kind in _KINDS if kind in table.values]
    if len(kinds) != 1:
        raise table.error("give exactly one of `function`, `command` and `energyplus`.")
    table.allow([*_COMMON, kinds[0], *_KINDS[kinds[0]]])
    if not variant.priors:
        raise table.error(
            "the model has no priors to draw its runs from. Add `priors.NAME = [low, high]`."
        )
    if kinds == ["function"]:
        file, _, name = table.get("function", str).rpartition(":")
        if not file or not name.isidentifier():
            raise table.error(
                '`function` must name a file and a function in it, as in "model.py:run".'
            )
        return Function.in_file(table.resolve(file), name, table.file.parent, table.texts("files"))
    results = _results(table, variant.outputs)
    if kinds == ["energyplus"]:
        executable = table.get("executable", str)
        return EnergyPlus(
            table.path("energyplus"),
            table.path("weather"),
            {name: results.get(name, str) for name in results.values},
            frequency=table.choice("frequency", ("timestep", "hourly", "daily"), "timestep"),
            stamp=table.choice("stamp", ("end", "start"), "end"),
            year=table.get("year", int),
            files=[table.resolve(file) for file in table.texts("files")],
            executable=table.resolve(executable).resolve()
            if executable and table.resolve(executable).exists()
            else executable,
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


def _options(table: Fields) -> dict[str, Any]:
    fixed = table.table("fixed")
    return {
        "runs": table.get("runs", int, default=100),
        "design": table.choice("design", KINDS, "sobol"),
        "seed": table.get("seed", int, default=0),
        "refine": table.get("refine", int, default=0),
        "fixed": {key: fixed.get(key, float, str) for key in fixed.values},
    }


def _stamp(variant: Variant, simulator: Simulator, options: dict[str, Any]) -> str:
    priors = make_priors(variant.priors)
    return digest_of(
        simulator._digest(), priors.names, priors.descriptions, options, list(variant.outputs)
    )


def check_fresh(variant: Variant) -> None:
    """Refuse runs that are absent, or that an earlier version of the model made."""
    if variant.simulation is None:
        return
    path = variant.parameters.with_name("ensemble.json")
    simulator = _simulator(variant, variant.simulation)
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        record = {}
    unchanged = Freshness(simulator._base or "")
    edited = [each[0] for each in record.get("read", ()) if not unchanged(Dependency(*each))]
    if edited or record.get("inputs") != _stamp(variant, simulator, _options(variant.simulation)):
        state = "has changed since it was simulated" if record else "has not been simulated yet"
        state += f" (it reads {edited[0]})" if edited else ""
        raise InputError(
            f"The model {variant.name!r} {state}. Run `calibro-jax simulate` on the study, or add "
            "--simulate: without being asked, no program that a study names is started."
        )


def simulate_study(study: Study, workers: int | None, client: Any, progress: bool) -> list[str]:
    """Make and write the tables of every model that has a simulator. Returns a line about each."""
    jobs = [
        (v, v.simulation, _simulator(v, v.simulation), _options(v.simulation))
        for v in study.variants
        if v.simulation
    ]
    # A slip in the last model should not cost hours.
    for variant, table, simulator, options in jobs:
        try:
            simulator._check(list(variant.priors), options["fixed"])
        except InputError as error:
            raise table.error(str(error)) from None
    lines = []
    for variant, table, simulator, options in jobs:
        folder = variant.parameters.parent
        fitted = [source for source in study.series if options["refine"] and not source.holdout]
        runs, read = make_ensemble(
            simulator,
            variant.priors,
            folder=folder,
            timeout=table.get("timeout", float, default=3600.0),
            workers=workers,
            client=client,
            measured={source.name: read_measurements(source, (), []) for source in fitted} or None,
            progress=progress and variant.name,
            **options,
        )
        (folder / "ensemble.json").unlink(missing_ok=True)
        labels = [f"run_{label + 1}" for label in [*runs.parameters.index, *runs.failed]]
        order = sorted(labels, key=lambda label: int(label[4:]))
        parameters = runs.parameters.set_axis(labels[: len(runs)]).reindex(order)
        write_csv(parameters.rename_axis("run"), variant.parameters)
        for name, source in variant.outputs.items():
            key = None if list(runs._outputs) == [None] and len(variant.outputs) == 1 else name
            if key not in runs._outputs:
                raise table.error(
                    f"the function must return a dict with the key {name!r}. {did_you_mean(name, runs._outputs)}"
                )
            time = runs._times[key]
            outputs = pd.DataFrame(
                runs._outputs[key].T,
                time if time is None else time.rename("time"),
                labels[: len(runs)],
            )
            write_csv(outputs.reindex(columns=order), source.path)
        if runs.weather is not None:
            write_csv(runs.weather, folder / "weather.csv")
        failures = {f"run_{row + 1}": reason for row, reason in runs.failures.items()}
        record = {"inputs": _stamp(variant, simulator, options), "read": read, "failures": failures}
        write_atomically(folder / "ensemble.json", json.dumps(record, indent=1))
        lines.append(f"{variant.name}: {len(runs)} runs in {folder}")
        lines += [f"  {label} failed. {reason}" for label, reason in list(failures.items())[:3]]
        if len(failures) > 3:
            lines.append(f"  {len(failures)} failed in all; see {folder / 'ensemble.json'}")
    return lines
