"""``calibro-jax ask`` and ``tell``: a study's model as a `Campaign`, and its runs as the study's tables."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from calibro_jax._api.campaign import STATE, Campaign, campaign_digest
from calibro_jax._api.search import OVER
from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError, did_you_mean, printable
from calibro_jax._reading.logs import read_measurements
from calibro_jax._reading.settings import TableSettings
from calibro_jax._reading.told import read_told
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._storage.csv_export import write_csv
from calibro_jax._studies.run_tables import search_entry, write_run_tables
from calibro_jax._studies.simulating import inputs_digest, options_of, simulator_of, unit_in
from calibro_jax._studies.study_file import Study, Variant, table_settings


def _variant(study: Study, name: str | None) -> Variant:
    known = {
        v.name: v for v in study.variants if v.simulation and "max_runs" in v.simulation.values
    }
    if not known:
        raise InputError(
            "No model has a budget of runs. Give one `simulate = { max_runs = 300 }`, and priors."
        )
    if name is None and len(known) > 1:
        raise InputError(f"Several models have `max_runs`: {list(known)}. Choose one with --model.")
    if name is not None and name not in known:
        raise InputError(f"No model {name!r} has `max_runs`. {did_you_mean(name, known)}")
    return known[name or next(iter(known))]


def _campaign(study: Study, variant: Variant, progress: bool = False) -> Campaign:
    assert (table := variant.simulation) is not None
    options, simulator = options_of(table), simulator_of(variant, table)
    return Campaign(
        variant.priors,
        {s.name: read_measurements(s, (), []) for s in study.series if not s.holdout},
        max_runs=options["max_runs"],
        folder=variant.parameters.parent,
        design=options["design"],
        constraints=variant.constraints,
        interpolate=variant.interpolate,
        unit=unit_in(table),
        stamp=simulator._stamp,
        method=study.method,
        seed=options["seed"],
        discrepancy="skip"
        if study.method == "robust"
        else "auto",  # Its fits only place confirming runs.
        progress=progress and variant.name,
    )


def _standing(name: str, campaign: Campaign) -> str:
    counts = campaign.runs.iloc[:, -1].value_counts()
    said = ", ".join(f"{counts.get(status, 0)} {status}" for status in ("done", "failed", "open"))
    over = " The search is over: `calibro-jax run` makes the report." * (
        campaign._searcher.state.stage == OVER
    )
    return f"The runs of {name!r}: {said}.{over}"


def ask_study(study: Study, model: str | None, count: int | None, progress: bool) -> str:
    """The runs to make as CSV text, which ``asked.csv`` has too. Any fixed inputs are further columns."""
    variant = _variant(study, model)
    assert variant.simulation is not None
    campaign = _campaign(study, variant, progress)
    asked = campaign.ask(count).assign(**options_of(variant.simulation)["fixed"])
    write_csv(asked, path := variant.parameters.with_name("asked.csv"))
    print(printable(_standing(variant.name, campaign)), file=sys.stderr)
    return path.read_text("utf-8-sig").rstrip("\n")


def tell_study(
    study: Study, model: str | None, files: Sequence[Path], failed: Sequence[int], overwrite: bool
) -> str:
    """Store every run that can be read. Raises `InputError` for the others, once that is done."""
    variant = _variant(study, model)
    assert variant.simulation is not None
    if not files and not failed:
        raise InputError(
            "Give the files of results, or the numbers of runs that gave none as --failed N."
        )
    campaign, settings = (
        _campaign(study, variant),
        table_settings(variant.simulation, TableSettings()),
    )
    series = {source.name: [source.name, *source.target[:1]] for source in study.series}
    told: dict[int, dict[str, pd.Series]] = {}
    notes, errors = list[str](), list[str]()
    for path in files:
        try:
            for number, name, values in list(read_told(path, series, settings, notes)):
                if not told.setdefault(number, {}).setdefault(name, values).equals(values):
                    notes.append(
                        f"{path} has other results for run {number} than an earlier file, whose stand."
                    )
        except InputError as error:
            errors.append(str(error))
    results: dict[int, Any] = dict.fromkeys(failed) | told
    campaign._load()  # Others may have told while the files were read.
    for number, outputs in results.items():
        try:
            if outputs and (lacking := [name for name in series if name not in outputs]):
                raise InputError(
                    f"its {lacking[0]!r} is missing. Tell all the series of a run at once."
                )
            notes += [each.message for each in campaign._tell([number], outputs, overwrite)]
        except InputError as error:
            errors.append(f"Run {number}: {error}")
    lines = [*dict.fromkeys(notes), _standing(variant.name, campaign)]
    if errors:
        more = [f"And {len(errors) - 5} more."] * (len(errors) > 5)
        raise InputError("\n".join([*errors[:5], *more, "All other results were stored.", *lines]))
    return "\n".join(lines)


def _was_simulated_since(record: Path) -> bool:
    """Whether the study's own simulator wrote this record, and the campaign beside it has not moved on."""
    try:
        return bool(json.loads(record.read_bytes())["campaign"] == campaign_digest(record.parent))
    except (OSError, ValueError, KeyError):
        return False


def write_told_tables(study: Study) -> None:
    """For each model whose runs were told, write the tables that `simulate` would have."""
    for variant in study.variants:
        table, path = variant.simulation, variant.parameters.with_name("ensemble.json")
        if table is None or "max_runs" not in table.values or not path.with_name(STATE).exists():
            continue
        if _was_simulated_since(path):
            continue
        campaign = _campaign(study, variant)
        runs, searcher = campaign._runs, campaign._searcher
        if len(runs.worked) < fewest_runs(len(runs.priors.names)):
            continue
        campaign._settle()
        ensemble = runs.ensemble()
        record = {
            "told": True,
            "inputs": inputs_digest(variant, simulator_of(variant, table), options_of(table)),
            "series": write_run_tables(variant, table, runs.design, ensemble),
            "failures": {f"run_{row + 1}": why for row, why in ensemble.failures.items()},
            "warnings": [vars(each) for each in campaign._unfinished()],
        }
        if searcher.state.stage == OVER:
            record["search"] = search_entry(searcher.state.record(len(runs)), searcher.series)
        write_atomically(path, json.dumps(record, indent=1))
