"""A study from its tables to its report, going on from the fits that are already finished."""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import calibro_jax
from calibro_jax._analysis.calibrate import calibrate
from calibro_jax._analysis.comparison import compare_quietly
from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.prediction import Prediction, fitted
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import pair
from calibro_jax._errors import CalibrationWarning, InputError
from calibro_jax._files import saved_fit
from calibro_jax._files.atomic import file_stem, sweep, write_atomically
from calibro_jax._files.csv_export import write_csv
from calibro_jax._files.logs import read_measurements
from calibro_jax._files.results import results_json
from calibro_jax._files.runs import read_outputs, read_parameters
from calibro_jax._files.study import Study, Variant
from calibro_jax._report.page import render, sobol_by_series
from calibro_jax._report.text import describe_study
from calibro_jax._studies.simulating import check_fresh


@dataclass(frozen=True)
class Inputs:
    """A study's tables, read and checked."""

    ensembles: dict[str, Ensemble]
    fitted: dict[str, Measurements]
    held_out: dict[str, Measurements]


def _ensemble(variant: Variant, notes: list[str]) -> Ensemble:
    check_fresh(variant)
    table = read_parameters(variant.parameters, variant.settings, notes, variant.priors)
    outputs = {
        key: read_outputs(source, table.index, variant.settings, notes)
        for key, source in variant.outputs.items()
    }
    try:
        return Ensemble(table, outputs, variant.priors)
    except InputError as error:
        raise InputError(f"Model {variant.name!r} ({variant.parameters}): {error}") from None


def read_inputs(study: Study) -> Inputs:
    """Read everything, so that a slip in the last file shows before the first fit."""
    ensembles = {variant.name: _ensemble(variant, study.notes) for variant in study.variants}
    series = {}
    for source in study.series:
        lengths = [runs._outputs[source.name].shape[1] for runs in ensembles.values()]
        measured = series[source.name] = read_measurements(source, lengths, study.notes)
        covered = {}
        for variant in study.variants:
            try:
                covered[variant.name] = pair(ensembles[variant.name], source.name, measured)[0]
                if not source.holdout:
                    noise_prior(covered[variant.name], False)
            except InputError as error:
                raise InputError(
                    f"{source.path} and {variant.outputs[source.name].path}: {error}"
                ) from None
        steps = {name: int(each._usable.sum()) for name, each in covered.items()}
        if not source.holdout and len(set(steps.values())) > 1:
            raise InputError(
                f"The models cover different numbers of the steps of {source.name!r} ({steps}), so they "
                "cannot be compared. Simulate the same period for all, or cut the measurements to it."
            )
    held = {source.name for source in study.series if source.holdout}
    return Inputs(
        ensembles,
        {name: each for name, each in series.items() if name not in held},
        {name: each for name, each in series.items() if name in held},
    )


def _source(runs: Ensemble, measured: Mapping[str, Measurements], study: Study) -> str:
    """A digest of everything that a fit depends on: of the values, not of how they were saved."""
    arrays: list[np.ndarray] = []
    paired = {name: pair(runs, name, each)[:2] for name, each in measured.items()}
    content = runs.parameters.to_numpy(), runs._priors, runs._notices, paired, dict(measured)
    encoded = saved_fit.encode(
        (*content, study.method, study.seed, calibro_jax.__version__), arrays
    )
    return saved_fit.digest(json.dumps(encoded, default=str).encode(), arrays)


def _finished(path: Path, source: str) -> Fit | None:
    try:
        fit = saved_fit.load(path)
    except saved_fit.NewerFormat:
        raise  # It is somebody's result, and not ours to overwrite.
    except InputError:
        return None
    return fit if fit._record.source == source else None


def _fit(
    runs: Ensemble, measured: dict[str, Measurements], method: str, seed: int, progress: bool | str
) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)  # They are kept, and reported together.
        return calibrate(runs, measured, method=method, seed=seed, progress=progress)


def _fit_each(
    inputs: Inputs, names: list[str], study: Study, client: Any, progress: bool
) -> Iterator[tuple[str, Fit]]:
    def arguments(name: str) -> tuple[Ensemble, dict[str, Measurements], str, int]:
        return inputs.ensembles[name], inputs.fitted, study.method, study.seed

    if client is None:
        yield from ((name, _fit(*arguments(name), progress and name)) for name in names)
        return
    from distributed import as_completed

    futures = {client.submit(_fit, *arguments(name), False, pure=False): name for name in names}
    yield from (
        (futures[future], future.result())
        for future in as_completed(list(futures), loop=client.loop)
    )


def _write_tables(folder: Path, tables: Mapping[str, Mapping[str, pd.DataFrame]]) -> None:
    for title, by_model in tables.items():
        rows = [
            table.assign(model=name)[["model", *table]]
            for name, table in by_model.items()
            if len(table)
        ]
        if rows:
            write_csv(pd.concat(rows, ignore_index=True), folder / f"{title}.csv")
        else:
            (folder / f"{title}.csv").unlink(missing_ok=True)


def _stacked(by_series: Mapping[str, pd.DataFrame], index: str) -> pd.DataFrame:
    parts = [
        table.rename_axis(index).reset_index().assign(series=name)
        for name, table in by_series.items()
    ]
    return pd.concat(parts)[["series", *parts[0].columns[:-1]]]


def run_study(
    study: Study, out: Path, *, client: Any = None, progress: bool = True, propose: int = 0
) -> str:
    """Write the fits, ``results.json``, the tables and the report. Returns the summary."""
    inputs = read_inputs(study)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    sweep(out)
    sweep(out / "tables")
    paths = {name: out / f"{file_stem(name)}.nc" for name in inputs.ensembles}
    sources = {name: _source(runs, inputs.fitted, study) for name, runs in inputs.ensembles.items()}
    found = {name: fit for name in paths if (fit := _finished(paths[name], sources[name]))}
    reused = list(found)
    for name, fit in _fit_each(
        inputs, [name for name in paths if name not in found], study, client, progress
    ):
        several = len(inputs.fitted) > 1
        found[name] = Fit._of(replace(fit._record, source=sources[name], several=several))
        found[name].save(paths[name])
    fits = {name: found[name] for name in paths}

    comparison = compare_quietly(fits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        held_out: dict[str, dict[str, Prediction]] = {
            name: fit.predict(inputs.ensembles[name], inputs.held_out) if inputs.held_out else {}
            for name, fit in fits.items()
        }
    write_atomically(out / "results.json", results_json(fits, comparison, held_out))
    sobol = {name: sobol_by_series(fit) for name, fit in fits.items()}
    predictions = {
        name: {series.name: fitted(series) for series in fit._record.series} | held_out[name]
        for name, fit in fits.items()
    }
    write_csv(comparison, out / "tables" / "comparison.csv")
    _write_tables(
        out / "tables",
        {
            "parameters": {name: fit.summary().reset_index() for name, fit in fits.items()},
            "attribution": {name: fit.attribution for name, fit in fits.items()},
            "effects": {name: fit.effects for name, fit in fits.items()},
            "sobol": {
                n: _stacked({k: s.overall for k, s in each.items()}, "parameter")
                for n, each in sobol.items()
            },
            "predictions": {
                n: _stacked({k: p.table for k, p in each.items()}, "time")
                for n, each in predictions.items()
            },
        },
    )
    for name, fit in fits.items() if propose else ():
        write_csv(
            fit.propose_runs(propose, seed=study.seed),
            out / "tables" / f"proposed-{file_stem(name)}.csv",
        )
    files = [f"{source.name}: {source.path}" for source in study.series]
    files += [
        f"{v.name}: " + ", ".join(map(str, [v.parameters, *(o.path for o in v.outputs.values())]))
        for v in study.variants
    ]
    notes = list(dict.fromkeys(study.notes))
    write_atomically(out / "report.html", render(fits, study.title, held_out, sobol, files, notes))
    closing = [f"Note: {note}" for note in notes]
    closing += [f"Unchanged, so not fitted again: {', '.join(reused)}."] * bool(reused)
    return "\n".join(
        [describe_study(fits, comparison), "", *closing, f"Report: {out / 'report.html'}"]
    )
