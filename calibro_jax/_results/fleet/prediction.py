"""Members' series with bands: where they were fitted, at other times or inputs, and for members that are new."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._calibrator.members import arrange
from calibro_jax._calibrator.problem import BILLS, Member, SeriesSettings
from calibro_jax._calibrator.sources import Source, member_inputs, numbers_in
from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import BAND_DRAWS, FleetData, bands_of, member_seeds
from calibro_jax._results.fleet.tables import as_read, new_positions
from calibro_jax._results.prediction import Prediction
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


def _as_fitted(model: FleetModel, row: int | None, name: str, later: Measurements) -> Measurements:
    """With the settings of the fit, and a reading at every step so that all are predicted."""
    holder = next(
        r for r in (row, *model.places) if r is not None and name in model.measured.get(r, ())
    )
    like = model.measured[holder][name]
    noise = (
        later.noise_sd
        if later.noise_sd is not None and like.noise_sd is not None
        else like.noise_sd
    )
    if noise is like.noise_sd and isinstance(noise, np.ndarray):
        noise = float(np.sqrt(np.nanmean(noise**2)))
    return later._with(
        observed=np.ones(len(later)),
        noise_sd=noise,
        likelihood=like.likelihood,
        _settings=RecordSettings(),
    )


def _positions(
    model: FleetModel, rows: Sequence[int | None], table: pd.DataFrame
) -> tuple[list[np.ndarray], dict[int, str], dict[int, Notice]]:
    """Each member's own draws, or the population's for one that is new or failed. By row, also why
    any has none, and the warnings."""
    places = [model.places.get(row, -1) for row in rows]  # type: ignore[arg-type]
    found = [each[places][:, np.arange(BAND_DRAWS) % each.shape[1]] for each in model.positions]
    new, reasons, notices = np.flatnonzero(np.array(places) < 0), {}, {}
    if len(new) and model.population is None:
        reasons = dict.fromkeys(
            new.tolist(), "It has no fit, and with pool=False there is no population to stand in."
        )
    elif len(new) and model.population is not None:
        values, lacking = numbers_in(table, model.covariates, "covariate")
        scaled = (
            np.nan_to_num(values[new] - model.population.covariate_means)
            / model.population.covariate_sds
        )
        regressors = np.column_stack([np.ones(len(new)), scaled])
        for whole, drawn in zip(
            found, new_positions(model, regressors, BAND_DRAWS, np.random.default_rng(model.seed))
        ):
            whole[new] = drawn
        reasons = {row: why for row, why in lacking.items() if row in new}
        notices = _unlike_the_fleet(model, values, [row for row in new if row not in reasons])
    return found, reasons, notices


def _unlike_the_fleet(
    model: FleetModel, values: np.ndarray, rows: Sequence[int]
) -> dict[int, Notice]:
    """For those rows of covariates (n, C) that lie outside the fitted members'."""
    fitted = numbers_in(model.inputs, model.covariates, "covariate")[0][model.rows]
    low, high = fitted.min(0), fitted.max(0)
    outside = np.maximum(low - values, values - high) > SAFE_EXTRAPOLATION * (high - low)
    return {
        int(row): Notice(
            "extrapolated",
            f"Its {model.covariates[column]!r} is {values[row, column]:g}, and the fleet's lie from "
            f"{low[column]:g} to {high[column]:g}. Its prediction takes the trend to go on, which "
            "nothing has tested. Check the value.",
        )
        for row, column in np.argwhere(outside)
        if row in rows
    }


def _fitted_scales(model: FleetModel, places: np.ndarray, members: Member) -> np.ndarray:
    """The zero and the typical size (n, series, 2) of those members' bills, at the length of their new steps.

    NaN for one with none.
    """
    found = []
    for index, (name, series) in enumerate(zip(model.names, model.series)):
        scale = np.concatenate([batch.fitted[index].scale for batch in model.batches])[places]
        if series.settings.summed and series.settings.transform.kind is None:
            per_year = np.concatenate(
                [batch.members.records[index].per_year for batch in model.batches]
            )
            scale *= (per_year[places] / members.records[index].per_year)[:, None]
        held = [place >= 0 and name in model.measured[model.rows[place]] for place in places]
        found.append(np.where(np.array(held)[:, None], scale, np.nan))
    return np.stack(found, axis=1)


def predict_elsewhere(model: FleetModel, source: Source, data: FleetData) -> dict[str, Prediction]:
    """At the steps of ``data``, whose readings are only scored."""
    rows = [model.rows_by_label.get(label) for label in data.labels]
    for name in {name for each in data.measured.values() for name in each} - set(model.names):
        raise InputError(
            f"The fleet was not fitted to a series {name!r}. {did_you_mean(name, model.names)}"
        )
    positions, reasons, unlike = _positions(model, rows, data.inputs)
    reasons |= data.reasons
    blank = {
        row: {name: _as_fitted(model, rows[row], name, each) for name, each in own.items()}
        for row, own in data.measured.items()
        if row not in reasons
    }
    found = arrange(source, blank, data.inputs, model.with_likelihoods(next(iter(model.places))))
    reasons |= found.reasons
    if not found.batches:
        raise InputError(
            f"No member can be predicted. Of the first, {data.labels[0]!r}: {reasons[0]}"
        )
    seeds = member_seeds(data.labels, model.seed)
    entries: dict[str, list[_Entry]] = {name: [] for name in model.names}
    for batch in found.batches:
        places = np.array([model.places.get(rows[row], -1) for row in batch.rows])  # type: ignore[arg-type]
        for index, (series, record) in enumerate(zip(model.series, batch.members.records)):
            if not series.settings.stated:
                record.noise_sd[:] = model.batches[0].members.records[index].noise_sd[0]
        own = _fitted_scales(model, places, batch.members)
        for index, band in enumerate(
            bands_of(batch, [each[batch.rows] for each in positions], own, seeds[batch.rows])
        ):
            name, columns = model.names[index], _columns(model.series[index].settings, band)
            entries[name] += [
                (r, data.measured[r][name], columns, at)
                for at, r in enumerate(batch.rows)
                if name in data.measured[r]
            ]
    for row, notice in unlike.items():
        found.notes[row].append(notice)
    notices = _notices(data.labels, reasons, found.notes)
    return {
        name: _prediction(name, data.labels, own, notices) for name, own in entries.items() if own
    }


def _notices(
    labels: Sequence[Hashable], reasons: Mapping[int, str], notes: Mapping[int, list[Notice]]
) -> list[Notice]:
    found = []
    if reasons:
        message = (
            f"{len(reasons)} of the {len(labels)} members were not predicted. Of the "
            f"first, {labels[min(reasons)]!r}: {reasons[min(reasons)]}"
        )
        found.append(Notice("members_failed", message, float(len(reasons))))
    firsts = {each.code: (row, each) for row in sorted(notes, reverse=True) for each in notes[row]}
    return found + [
        Notice(code, f"Of {labels[row]!r}, and perhaps others: {each.message}")
        for code, (row, each) in firsts.items()
    ]
