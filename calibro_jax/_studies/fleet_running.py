"""A fleet study from its tables to its report, going on from the work that is already finished."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._api.fleet_shards import Shards
from calibro_jax._atomic import file_stem, sweep, write_atomically
from calibro_jax._calibrator.sources import Source
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import fit_fleet
from calibro_jax._report.fleet_page import render_fleets
from calibro_jax._report.fleet_text import describe_fleets
from calibro_jax._results.fleet.comparison import compare_fleets
from calibro_jax._results.fleet.warnings import with_warnings
from calibro_jax._results.worth import series_saved, worth
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._runtime.threads import fitting
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fingerprint import fingerprint
from calibro_jax._storage import manifest, saved_fit
from calibro_jax._storage.csv_export import write_csv, write_or_remove, write_tables_of
from calibro_jax._storage.results_json import fleet_results_json
from calibro_jax._studies.fleet_inputs import (
    FleetInputs,
    data_of,
    read_fleet_inputs,
    settings_of,
    without,
)
from calibro_jax._studies.fleet_records import FleetRecords
from calibro_jax._studies.fleet_retrofitting import fleet_questions, study_savings, with_runs
from calibro_jax._studies.metering import fleet_metered, read_reporting_periods, write_metered
from calibro_jax._studies.report_keys import unused_keys
from calibro_jax._studies.study_file import Study, Variant
from calibro_jax._version import __version__

_PATIENCE = 3600.0  # seconds to wait for a cluster that has no worker


def _readings_digest(study: Study, records: FleetRecords) -> str:
    """Of the values, not of how they were saved."""
    likelihoods = [digest_of(fingerprint(each.likelihood, {})) for each in study.series]
    settings = [str(dict(each.record)) for each in study.series]
    own = {
        name: each if isinstance(each, dict) else str(each)
        for name, each in records.measured.items()
    }
    described, arrays = manifest.pack((own, likelihoods, settings))
    return manifest.digest(described, [arrays])


def _digest(source: Source, variant: Variant, table: pd.DataFrame, *others: Any) -> str:
    """Of everything that a fleet depends on."""
    arrays: list[np.ndarray] = []
    content = dict(source.ensembles), repr(variant.pooling), table.to_csv(), *others, __version__
    return manifest.digest(
        json.dumps(manifest.encode(content, arrays), default=str).encode(), arrays
    )


def _finished(path: Path, digests: tuple[str, ...]) -> FleetModel | None:
    try:
        model = saved_fit.load_either(path)
    except saved_fit.NewerFormat:
        raise  # It is somebody's result, and not ours to overwrite.
    except InputError:
        return None
    return model if isinstance(model, FleetModel) and model.source in digests else None


@dataclass(frozen=True)
class _Fitting:
    study: Study
    inputs: FleetInputs
    out: Path
    client: Any
    progress: bool

    def path(self, variant: Variant) -> Path:
        return self.out / f"{file_stem(variant.name)}.nc"

    def fit(self, variant: Variant, records: FleetRecords, digest: str) -> FleetModel:
        """Fit and save. Until it is saved, its finished members are kept in a folder beside it."""
        source, data = self.inputs.sources[variant.name], data_of(records, variant)
        kept = self.path(variant).with_suffix(".unfinished")
        label = self.progress and variant.name
        with progress_bar(label, "Calibrating", total=len(data.labels), unit="member") as bar:

            def on_stage(stage: str) -> None:
                bar.reset()
                bar.set_postfix_str(stage)

            settings = replace(
                settings_of(variant, source.priors, self.study.seed),
                executor=Shards(self.client, kept, _PATIENCE),
                on_stage=on_stage,
                on_shard=bar.update,
            )
            try:
                with fitting():
                    model = fit_fleet(source, data, settings)
            except InputError as error:
                raise InputError(f"Model {variant.name!r}: {error}") from None
        model = replace(with_warnings(model), source=digest)
        saved_fit.save(model, self.path(variant))
        shutil.rmtree(kept, ignore_errors=True)
        return model

    def all(self) -> tuple[dict[str, FleetModel], list[str]]:
        """Every model's fleet, of the same members, and the names of those that were finished already."""
        variants, records = {each.name: each for each in self.study.variants}, self.inputs.records
        common = _readings_digest(self.study, records), self.study.seed
        own = {
            name: _digest(self.inputs.sources[name], each, records.inputs_of(each), *common)
            for name, each in variants.items()
        }
        # A fleet that lost members for another's sake depends on that one too.
        joint = {name: digest_of(own[name], sorted(own.values())) for name in own}
        kept = {
            name: _finished(self.path(each), (own[name], joint[name]))
            for name, each in variants.items()
        }
        models = {
            name: kept[name] or self.fit(each, records, own[name])
            for name, each in variants.items()
        }
        while len({frozenset(model.reasons) for model in models.values()}) > 1:
            reasons = {
                name: {str(model.labels[row]): reason for row, reason in model.reasons.items()}
                for name, model in models.items()
            }
            records, lost = without(records, reasons, len(models)), set().union(*reasons.values())
            for name in (name for name in variants if reasons[name].keys() != lost):
                models[name] = self.fit(variants[name], records, joint[name])
        return models, [name for name in models if models[name] is kept[name]]


def files_of(study: Study) -> list[str]:
    """A line about each table that the study reads."""
    files = [f"members: {study.fleet.path}"] if study.fleet and study.fleet.path else []
    files += [f"{source.name}: {source.path}" for source in (*study.series, *study.reporting)]
    return files + [
        f"{part.name}: "
        + ", ".join(
            map(str, dict.fromkeys([part.parameters, *(o.path for o in part.outputs.values())]))
        )
        for variant in study.variants
        for part in variant.parts
    ]


def run_fleet_study(
    study: Study, out: Path, *, client: Any, progress: bool, may_simulate: bool, workers: int | None
) -> str:
    """Write the fleets, ``results.json``, the tables and the report. Returns the summary."""
    inputs, asked = (
        read_fleet_inputs(study, {each.name: each for each in study.variants}),
        fleet_questions(study),
    )
    questions = {name: with_runs(study, each, inputs.sources[name]) for name, each in asked.items()}
    later = read_reporting_periods(study)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    sweep(out)
    sweep(out / "tables")
    models, reused = _Fitting(study, inputs, out, client, progress).all()
    comparison = compare_fleets(models)

    savings = by_member = refusal = None
    for name in [name for name in comparison.index if name in questions][:1]:
        if asked[name].needs_runs and not may_simulate:
            study.notes.append(
                "There are no savings, since they need the simulator. Add --simulate."
            )
            continue
        how = {"workers": workers, "client": client, "progress": progress}
        try:
            savings, by_member = study_savings(
                questions[name], models[name], asked[name].needs_runs, **how
            )
        except InputError as error:
            refusal = f"There are no savings. {error}"
            study.notes.append(refusal)

    metered = fleet_metered(models[comparison.index[0]], later)
    saved = write_metered(out / "tables", metered)
    valued = worth(savings, saved, study.report.rates)
    write_atomically(
        out / "results.json", fleet_results_json(models, comparison, savings, metered, valued)
    )
    write_csv(comparison, out / "tables" / "comparison.csv")
    write_tables_of(models, out / "tables")
    write_or_remove(out / "tables", {"savings": savings, "savings_by_member": by_member})
    parameters = [name for each in models.values() for name in each.priors.names]
    names = [each.name for each in (*study.series, *study.reporting)] + series_saved(savings, saved)
    notes, unused = list(dict.fromkeys(study.notes)), unused_keys(study.report, parameters, names)
    report = out / "report.html"
    write_atomically(
        report,
        render_fleets(models, comparison, study.report, files_of(study), notes, savings, saved),
    )
    if refusal is not None:
        raise InputError(f"{refusal} All else is in {report}.")
    closing = [f"Note: {note}" for note in notes + unused]
    closing += [f"Unchanged, so not fitted again: {', '.join(reused)}."] * bool(reused)
    return "\n".join(
        [describe_fleets(models, comparison, savings, saved), "", *closing, f"Report: {report}"]
    )
