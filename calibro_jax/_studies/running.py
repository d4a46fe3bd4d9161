"""A study from its tables to its report, going on from the fits that are already finished."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibro_jax._api.fitting import calibrate_model
from calibro_jax._atomic import file_stem, sweep, write_atomically
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.settings import Settings
from calibro_jax._report.page import render
from calibro_jax._report.text import describe_study
from calibro_jax._results.comparison import compare_models
from calibro_jax._results.prediction import predict_held_out
from calibro_jax._results.proposals import propose_runs
from calibro_jax._results.sensitivity import sobol_by_series
from calibro_jax._results.worth import series_saved, worth
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fingerprint import fingerprint
from calibro_jax._simulators.runner.cluster import map_on_cluster
from calibro_jax._storage import manifest, saved_fit
from calibro_jax._storage.csv_export import write_csv, write_or_remove
from calibro_jax._storage.results_json import results_json
from calibro_jax._studies.inputs import Inputs, read_inputs
from calibro_jax._studies.metering import study_metered, write_metered
from calibro_jax._studies.report_keys import unused_keys
from calibro_jax._studies.retrofitting import study_savings, write_models
from calibro_jax._studies.study_file import Study
from calibro_jax._studies.tables import write_tables
from calibro_jax._version import __version__


def _source(runs: Ensemble, measured: Mapping[str, Measurements], study: Study) -> str:
    """A digest of everything that a fit depends on: of the values, not of how they were saved."""
    arrays: list[np.ndarray] = []
    prepared = {
        name: prepare_record(name, runs, name, m._under(study.method))
        for name, m in measured.items()
    }
    paired = {name: (each.measured, each.outputs) for name, each in prepared.items()}
    content: tuple[Any, ...] = (
        runs._design.to_numpy(),
        runs._priors,
        runs._notices,
        paired,
        dict(measured),
    )
    content += tuple(str(each._settings) for each in measured.values())
    content += tuple(digest_of(fingerprint(m.likelihood, {})) for m in measured.values())
    encoded = manifest.encode((*content, study.method, study.seed, __version__), arrays)
    return manifest.digest(json.dumps(encoded, default=str).encode(), arrays)


def _finished(path: Path, source: str) -> FittedModel | None:
    try:
        model = saved_fit.load(path)
    except saved_fit.NewerFormat:
        raise  # It is somebody's result, and not ours to overwrite.
    except InputError:
        return None
    return model if model.source == source else None


def _fit_each(
    inputs: Inputs, names: list[str], study: Study, client: Any, progress: bool
) -> Iterator[tuple[str, FittedModel]]:
    jobs = {
        n: (inputs.ensembles[n], inputs.fitted, Settings(study.method, study.seed)) for n in names
    }
    if client is None:
        yield from ((n, calibrate_model(*job, progress=progress and n)) for n, job in jobs.items())
        return
    lost = []
    for name, model in map_on_cluster(client, calibrate_model, jobs):
        if model is None:
            lost.append(name)
        else:
            yield name, model
    if lost:
        raise ChildProcessError(
            f"Every worker that took the fit of {', '.join(map(repr, lost))} died, most likely for "
            "want of memory. Give the workers more, or leave out --scheduler"
        )


def run_study(
    study: Study,
    out: Path,
    *,
    client: Any = None,
    progress: bool = True,
    propose: int = 0,
    model_draws: int = 0,
    may_simulate: bool = False,
    workers: int | None = None,
) -> str:
    """Write the fits, ``results.json``, the tables and the report. Returns the summary."""
    inputs = read_inputs(study)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    sweep(out)
    sweep(out / "tables")
    paths = {name: out / f"{file_stem(name)}.nc" for name in inputs.ensembles}
    every_run = inputs.ensembles | {name: each.runs for name, each in inputs.searched.items()}
    sources = {name: _source(runs, inputs.fitted, study) for name, runs in every_run.items()}
    found = {name: model for name in paths if (model := _finished(paths[name], sources[name]))}
    reused, waiting = list(found), [name for name in paths if name not in found]
    for name, model in _fit_each(inputs, waiting, study, client, progress):
        if name in inputs.searched:
            model = inputs.searched[name].complete(model, inputs.fitted)
        found[name] = replace(model, source=sources[name])
        saved_fit.save(found[name], paths[name])
    models = {name: found[name] for name in paths}

    comparison = compare_models(models)
    held_out = {
        name: predict_held_out(model, inputs.ensembles[name], inputs.held_out)
        if inputs.held_out
        else {}
        for name, model in models.items()
    }
    written = write_models(study, models, out, model_draws)
    ranked = {name: models[name] for name in comparison.index}
    savings = study_savings(
        study, ranked, may_simulate, workers=workers, client=client, progress=progress
    )
    best = comparison.index[0]
    metered = study_metered(study, models[best], inputs.ensembles[best], inputs.reporting)
    saved = write_metered(out / "tables", metered)
    valued = worth(savings, saved, study.report.rates)
    write_atomically(
        out / "results.json", results_json(models, comparison, held_out, savings, metered, valued)
    )
    write_or_remove(out / "tables", {"savings": savings})
    sobol = {name: sobol_by_series(model) for name, model in models.items()}
    write_csv(comparison, out / "tables" / "comparison.csv")
    write_tables(out / "tables", models, held_out, sobol)
    for name, model in models.items() if propose else ():
        path = out / "tables" / f"proposed-{file_stem(name)}.csv"
        write_csv(model.priors.labelled(propose_runs(model, propose, study.seed)), path)
    files = [f"{source.name}: {source.path}" for source in study.series]
    files += [
        f"{v.name}: " + ", ".join(map(str, [v.parameters, *(o.path for o in v.outputs.values())]))
        for v in study.variants
    ]
    parameters = [name for each in models.values() for name in each.priors.names]
    names = [each.name for each in (*study.series, *study.reporting)] + series_saved(savings, saved)
    notes, unused = list(dict.fromkeys(study.notes)), unused_keys(study.report, parameters, names)
    write_atomically(
        out / "report.html",
        render(models, comparison, study.report, held_out, sobol, files, notes, savings, saved),
    )
    closing = [f"Note: {note}" for note in notes + unused]
    closing += [f"Unchanged, so not fitted again: {', '.join(reused)}."] * bool(reused)
    closing += [f"Calibrated model: {path}" for path in written]
    return "\n".join(
        [
            describe_study(models, comparison, savings, saved, held_out[best]),
            "",
            *closing,
            f"Report: {out / 'report.html'}",
        ]
    )
