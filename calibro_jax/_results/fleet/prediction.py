"""Members' series with bands: where they were fitted, at other times or inputs, and for members that are new."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._calibrator.problem import BILLS, SeriesSettings
from calibro_jax._calibrator.sources import Source, member_inputs
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import Notice
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import FleetData
from calibro_jax._results.fleet.period import Period
from calibro_jax._results.fleet.sums import (
    joined_steps,
    member_sums,
    over_the_fleet,
    split_by_member,
)
from calibro_jax._results.fleet.tables import as_read
from calibro_jax._results.prediction import Prediction
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Z_95

# A member's row, its series, that series' bands for a batch, and the member's position in it
_Entry = tuple[int, Measurements, dict[str, np.ndarray], int]


def _columns(settings: SeriesSettings, band: Any) -> dict[str, np.ndarray]:
    """From a `Band`, or what is kept of one. Bills that were never below zero stay so."""
    columns = {
        "mean": band.expected,
        "simulator_low": band.mean - Z_95 * band.sd,
        "simulator_high": band.mean + Z_95 * band.sd,
        "low": band.low,
        "high": band.high,
    }
    least = np.where(
        (band.scale[:, :1] == 0) & (settings.kind == BILLS) & (settings.transform.kind is None),
        0,
        -np.inf,
    )
    return {key: as_read(settings, np.maximum(each, least)) for key, each in columns.items()}


def _prediction(
    name: str, labels: Sequence[Hashable], entries: list[_Entry], notices: Sequence[Notice] = ()
) -> Prediction:
    entries = sorted(entries, key=lambda entry: entry[0])
    every, members = (
        [entry[1] for entry in entries],
        pd.Index([labels[entry[0]] for entry in entries], tupleize_cols=False),
    )
    times = every[0]._index.append([each._index for each in every[1:]])
    index = pd.MultiIndex.from_arrays(
        [members.repeat(list(map(len, every))), times],
        names=["member", every[0]._index.name or "time"],
    )
    table = {
        key: np.concatenate([own[key][at, : len(m)] for _, m, own, at in entries])
        for key in entries[0][2]
    }
    units = {each.unit for each in every}
    table["observed"] = np.concatenate([each.observed for each in every])
    return Prediction(
        pd.DataFrame(table, index), name, units.pop() if len(units) == 1 else None, tuple(notices)
    )


def predict_fitted(model: FleetModel) -> dict[str, Prediction]:
    """At the steps that were fitted."""
    found = {}
    for index, (name, series) in enumerate(zip(model.names, model.series)):
        entries: list[_Entry] = []
        for batch in model.batches:
            columns = _columns(series.settings, batch.fitted[index])
            rows = enumerate(batch.rows.tolist())
            entries += [
                (r, model.measured[r][name], columns, at)
                for at, r in rows
                if r in model.places and name in model.measured[r]
            ]
        found[name] = _prediction(name, model.labels, entries)
    return found


def steps_of_the_runs(
    model: FleetModel, source: Source, table: pd.DataFrame
) -> dict[int, dict[str, Measurements]]:
    """Records with no readings, for each row of the inputs: at the runs' own steps, or else at the member's."""
    if source.function is not None:
        rows = (
            model.row_of(label) if label in model.rows_by_label else next(iter(model.places))
            for label in table.index
        )
        return {
            place: {
                name: each._with(observed=each.observed * np.nan)
                for name, each in model.measured[row].items()
            }
            for place, row in enumerate(rows)
        }
    blank: dict[str, dict[str, Measurements]] = {}
    for ensemble, runs in source.ensembles.items():
        for name, series in zip(model.names, model.series):
            key = (
                series.settings.key
                if series.settings.key in runs._outputs
                else next(iter(runs._outputs))
            )
            steps = Measurements(
                np.ones(runs._outputs[key].shape[1]),
                time=runs._times[key],
                name=name,
                unit=runs._units[key],
            )
            blank.setdefault(ensemble, {})[name] = steps._with(observed=steps.observed * np.nan)
    names = member_inputs(source, table)[0]
    return {row: blank.get(name) or next(iter(blank.values())) for row, name in enumerate(names)}


def predict_elsewhere(model: FleetModel, source: Source, data: FleetData) -> dict[str, Prediction]:
    """At the steps of ``data``, whose readings are only scored."""
    period, entries = Period.of(model, source, data), {name: list[_Entry]() for name in model.names}
    for batch, bands in period.bands():
        for name, series, band in zip(model.names, model.series, bands):
            columns = _columns(series.settings, band)
            entries[name] += [
                (r, data.measured[r][name], columns, at)
                for at, r in enumerate(batch.rows)
                if name in data.measured[r]
            ]
    return {
        name: with_fleet_totals(
            _prediction(name, data.labels, own, period.notices), model, source, data
        )
        for name, own in entries.items()
        if own
    }


def _sums(
    model: FleetModel, source: Source | None, data: FleetData, found: Prediction, weights: Any
) -> np.ndarray:
    members = found.table.index.get_level_values(0).value_counts(sort=False)
    rows = {label: row for row, label in enumerate(data.labels)}
    by_member = split_by_member(weights, {rows[label]: count for label, count in members.items()})
    with fitting():
        period = Period.of(model, source or model.simulator, data)
        return over_the_fleet(period, member_sums(period, found.name, by_member))


def with_fleet_totals(
    found: Prediction, model: FleetModel, source: Source | None, data: FleetData
) -> Prediction:
    """Able to give totals over all of its members."""
    shown = set(found.table.index.get_level_values(0))
    every = [
        own[found.name] for row, own in sorted(data.measured.items()) if data.labels[row] in shown
    ]
    return replace(
        found, _sums=partial(_sums, model, source, data, found), _steps=partial(joined_steps, every)
    )
