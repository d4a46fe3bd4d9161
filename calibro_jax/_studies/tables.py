"""A study's results as CSV files."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results import tables
from calibro_jax._results.changes import change_table
from calibro_jax._results.corrected import term_table, terms_of
from calibro_jax._results.guideline import guideline14
from calibro_jax._results.noise import noise_table
from calibro_jax._results.prediction import Prediction, predict_fitted
from calibro_jax._results.sensitivity import Sobol
from calibro_jax._storage.csv_export import write_csv


def _stacked(by_series: Mapping[str, pd.DataFrame], index: str) -> pd.DataFrame:
    parts = [
        table.rename_axis(index).reset_index().assign(series=name)
        for name, table in by_series.items()
    ]
    return pd.concat(parts)[["series", *parts[0].columns[:-1]]]


def write_tables(
    folder: Path,
    models: Mapping[str, FittedModel],
    held_out: Mapping[str, Mapping[str, Prediction]],
    sobol: Mapping[str, Mapping[str, Sobol]],
) -> None:
    """A file per kind of result, with the rows of every model."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for name, model in models.items():
        predictions = {**{s.name: predict_fitted(s) for s in model.series}, **held_out[name]}
        terms = {s.name: term_table(s, term) for s, term in terms_of(model) if term.shapes.causes}
        for title, table in {
            "parameters": tables.summary(model).reset_index(),
            "noise": _stacked({s.name: noise_table(model, s) for s in model.series}, "parameter"),
            "attribution": tables.attribution(model),
            "effects": tables.effects(model),
            "corrected": tables.summary(model.corrected).reset_index() if terms else pd.DataFrame(),
            "missing_term": _stacked(terms, "time") if terms else pd.DataFrame(),
            "guideline14": guideline14(model).reset_index(),
            "changes": change_table(model),
            "suspect": tables.suspects(model),
            "sobol": _stacked({key: s.overall for key, s in sobol[name].items()}, "parameter"),
            "predictions": _stacked({key: p.table for key, p in predictions.items()}, "time"),
        }.items():
            parts.setdefault(title, []).append(table.assign(model=name)[["model", *table]])
    for title, each in parts.items():
        if rows := [table for table in each if len(table)]:
            write_csv(pd.concat(rows, ignore_index=True), folder / f"{title}.csv")
        else:
            (folder / f"{title}.csv").unlink(missing_ok=True)
