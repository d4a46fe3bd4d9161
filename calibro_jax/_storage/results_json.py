"""``results.json``."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import Notice
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results import tables
from calibro_jax._results.acceptance import Acceptance, acceptance
from calibro_jax._results.changes import change_table
from calibro_jax._results.corrected import term_size, terms_of
from calibro_jax._results.diagnostics import unidentified
from calibro_jax._results.expectation import expected_rmse
from calibro_jax._results.fleet import tables as of_fleet
from calibro_jax._results.fleet.acceptance import fleet_acceptance
from calibro_jax._results.guideline import guideline14
from calibro_jax._results.metered.tables import SeriesSaving
from calibro_jax._results.noise import likelihood_name, noise_table
from calibro_jax._results.prediction import Prediction, amount_total
from calibro_jax._results.search import search_of
from calibro_jax._results.verification import verification_of

FORMAT = 1


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for any number that is not finite."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, pd.Timestamp) or value is pd.NaT:
        return None if value is pd.NaT else value.isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.to_dict("records")
    for row in rows:
        row["hdi"] = [row.pop("hdi_low"), row.pop("hdi_high")]
    return rows


def _warning(notice: Notice) -> dict[str, Any]:
    return {"code": notice.code, "message": notice.message, "figure": notice.figure}


def _acceptance(found: Acceptance) -> dict[str, Any]:
    return {"passes": found.passes, "checks": list(map(vars, found.checks))}


def _verification(model: FittedModel) -> dict[str, Any] | None:
    if (found := verification_of(replace(model, several=True))) is None:
        return None
    return vars(found) | {"table": found.table.to_dict("records")}


def _expectation(model: FittedModel) -> dict[str, Any]:
    found = expected_rmse(replace(model, several=True))
    runs = [
        {"at": role, "parameters": row.to_dict()} for role, row in found.runs_to_confirm.iterrows()
    ]
    return vars(found) | {"runs_to_confirm": runs}


def _search(model: FittedModel) -> dict[str, Any] | None:
    if (found := search_of(model)) is None:
        return None
    return vars(found) | {"screening": found.screening.to_dict("index")}


def _corrected(model: FittedModel) -> dict[str, Any] | None:
    if model.correction is None:
        return None
    terms = {
        series.name: {"causes": term.shapes.causes}
        | dict(zip(("rms", "sd"), term_size(series, term)))
        for series, term in terms_of(model)
    }
    return {
        "parameters": dict(zip(model.priors.names, _rows(tables.summary(model.corrected)))),
        "unidentified": unidentified(model),
        "term": terms,
        "ess": int(model.correction.posterior.ess),
    }


def _likelihood(model: FittedModel, series: FittedSeries) -> dict[str, Any]:
    noise = noise_table(model, series)
    return {
        "name": likelihood_name(series),
        "evidence": series.evidence_likelihood,
        "limits": series.measured.limits,
        "noise": dict(zip(noise.index, _rows(noise))),
    }


def _entry(model: FittedModel, held_out: Mapping[str, Prediction]) -> dict[str, Any]:
    evidence, series = model.log_evidence._in_log10(), model.series
    lists = {
        (s.name, c.boundary): {"alike": c.alike, "scales": c.scales}
        for s in series
        for c in s.error.causes
    }
    warnings = dict.fromkeys([*model.notices, *(w for p in held_out.values() for w in p.warnings)])
    return {
        "acceptance": _acceptance(acceptance(model, held_out)),
        "parameters": dict(zip(model.priors.names, _rows(tables.summary(model)))),
        "corrected": _corrected(model),
        "likelihood": {s.name: _likelihood(model, s) for s in series},
        "log10_evidence": {"estimate": evidence.estimate, "se": evidence.se, "hdi": evidence.hdi},
        "attribution": [
            r | lists[r["series"], r["boundary"]] for r in _rows(tables.attribution(model))
        ],
        "rmse": {s.name: tables.rmse(s) for s in series},
        "emulator_loo_rmse": {s.name: s.loo_rmse for s in series},
        "guideline14": guideline14(model).to_dict("index"),
        "suspect": tables.suspects(model).to_dict("records"),
        "changes": change_table(model).to_dict("records"),
        "record": {s.name: s.record.notes for s in series},
        "verification": _verification(model),
        "expected_rmse": _expectation(model),
        "search": _search(model),
        "holdout": {name: prediction.scores for name, prediction in held_out.items()},
        "totals": {
            name: found.to_dict() | found.attrs
            for name, prediction in held_out.items()
            if (found := amount_total(prediction)) is not None
        },
        "ess": int(model.posterior.ess),
        "warnings": [_warning(notice) for notice in warnings],
    }


def results_json(
    models: Mapping[str, FittedModel],
    comparison: pd.DataFrame,
    held_out: Mapping[str, Mapping[str, Prediction]],
    savings: pd.DataFrame | None = None,
    metered: Mapping[str, SeriesSaving] | None = None,
    worth: pd.DataFrame | None = None,
) -> str:
    """The whole file."""
    first = next(iter(models.values()))
    entries = {name: _entry(model, held_out.get(name, {})) for name, model in models.items()}
    head = {"method": first.method, "seed": first.seed, "versions": first.versions}
    return _whole(head | {"models": entries}, comparison, savings, metered, worth)


def _fleet_entry(model: FleetModel) -> dict[str, Any]:
    evidence, members = model.log_evidence._in_log10(), of_fleet.members(model)
    own: dict[Any, dict[str, Any]] = {label: {} for label in model.labels}
    summary = of_fleet.summary(model).drop(columns="prior")
    for (member, name), row in zip(summary.index, _rows(summary)):
        own[member][name] = row
    return {
        "acceptance": _acceptance(fleet_acceptance(model)),
        "pool": model.population is not None,
        "shared": model.shared,
        "covariates": model.covariates,
        "counts": {
            status: (members["status"] == status).sum()
            for status in (of_fleet.FITTED, of_fleet.APART, of_fleet.FAILED)
        },
        "population": of_fleet.population(model)
        .assign(prior=model.priors.descriptions)
        .to_dict("index"),
        "log10_evidence": {"estimate": evidence.estimate, "se": evidence.se, "hdi": evidence.hdi},
        "attribution": [
            row | {"alike": cause.alike}
            for row, cause in zip(of_fleet.attribution(model).to_dict("records"), model.causes)
        ],
        "effects": of_fleet.effects(model).to_dict("records"),
        "common_error": model.common_error,
        "members": [
            {"member": label}
            | row
            | {"warnings": row["warnings"].replace(",", "").split(), "parameters": own[label]}
            for label, row in zip(members.index, members.to_dict("records"))
        ],
        "warnings": [_warning(notice) for notice in model.notices],
    }


def fleet_results_json(
    models: Mapping[str, FleetModel],
    comparison: pd.DataFrame,
    savings: pd.DataFrame | None = None,
    metered: Mapping[str, SeriesSaving] | None = None,
    worth: pd.DataFrame | None = None,
) -> str:
    """The whole file, of a fleet. Its models are under ``fleets``, since ``models`` promises other keys."""
    first = next(iter(models.values()))
    head = {"method": "robust", "seed": first.seed, "versions": first.versions, "models": {}}
    entries = {name: _fleet_entry(model) for name, model in models.items()}
    return _whole(head | {"fleets": entries}, comparison, savings, metered, worth)


def _metered(saving: SeriesSaving) -> dict[str, Any]:
    return saving.row | {
        "months": saving.months.reset_index().to_dict("records"),
        "events": saving.events.drop(columns="series").to_dict("records"),
        "warnings": [_warning(notice) for notice in dict.fromkeys(saving.notices)],
    }


def _whole(
    entries: dict[str, Any],
    comparison: pd.DataFrame,
    savings: pd.DataFrame | None,
    metered: Mapping[str, SeriesSaving] | None,
    worth: pd.DataFrame | None,
) -> str:
    passes = {
        name: each["acceptance"]["passes"]
        for name, each in (entries["models"] or entries["fleets"]).items()
    }
    content = {
        "format": FORMAT,
        **entries,
        "comparison": _rows(comparison.drop(columns=["log10_evidence", "se"]).reset_index()),
        "warnings": [_warning(notice) for notice in comparison.attrs["warnings"]],
    }
    if savings is not None:
        content["savings"] = {
            "model": savings.attrs["model"],
            "model_passes": passes[savings.attrs["model"]],
            "rows": savings.reset_index().to_dict("records"),
            "warnings": [_warning(notice) for notice in savings.attrs["warnings"]],
        }
    if metered:
        content["metered_savings"] = {
            "model": comparison.index[0],
            "model_passes": passes[comparison.index[0]],
            "series": {name: _metered(each) for name, each in metered.items()},
        }
    if worth is not None and len(worth):
        content["worth"] = worth.to_dict("records")
    return json.dumps(_strict(content), indent=1, allow_nan=False) + "\n"
