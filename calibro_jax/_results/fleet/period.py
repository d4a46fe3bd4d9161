"""A fleet's members at other steps or inputs, each with its draws."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._calibrator.bands import Band
from calibro_jax._calibrator.members import Batch, arrange
from calibro_jax._calibrator.problem import Member
from calibro_jax._calibrator.sources import Source, numbers_in
from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import BAND_DRAWS, FleetData, bands_of, member_seeds
from calibro_jax._results.fleet.tables import new_positions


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
        notices = _unlike_the_fleet(
            model, values, [row for row in new.tolist() if row not in reasons]
        )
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


@dataclass(frozen=True, eq=False)
class Period:
    """Members are known by their rows in ``data``."""

    model: FleetModel
    data: FleetData
    batches: Sequence[Batch]
    places: np.ndarray  # in the fit, or -1 for a member that has none
    positions: Sequence[np.ndarray]  # (rows, draws, D), by block
    notices: Sequence[Notice]

    @classmethod
    def of(cls, model: FleetModel, source: Source, data: FleetData) -> "Period":
        """At the steps of ``data``, whose readings play no part."""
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
        found = arrange(
            source, blank, data.inputs, model.with_likelihoods(next(iter(model.places)))
        )
        reasons |= found.reasons
        if not found.batches:
            raise InputError(
                f"No member can be predicted. Of the first, {data.labels[0]!r}: {reasons[0]}"
            )
        for batch in found.batches:
            for index, (series, record) in enumerate(zip(model.series, batch.members.records)):
                if not series.settings.stated:
                    record.noise_sd[:] = model.batches[0].members.records[index].noise_sd[0]
        for row, notice in unlike.items():
            found.notes[row].append(notice)
        places = np.array([model.places.get(row, -1) for row in rows])  # type: ignore[arg-type]
        notices = _notices(data.labels, reasons, found.notes)
        return cls(model, data, found.batches, places, positions, notices)

    def bands(self) -> Iterator[tuple[Batch, list[Band]]]:
        """Of each series, a batch at a time."""
        seeds = member_seeds(self.data.labels, self.model.seed)
        for batch in self.batches:
            scales = _fitted_scales(self.model, self.places[batch.rows], batch.members)
            drawn = [each[batch.rows] for each in self.positions]
            yield batch, bands_of(batch, drawn, scales, seeds[batch.rows])


def fitted_data(model: FleetModel) -> FleetData:
    """The members as they were fitted."""
    measured = {row: model.measured[row] for row in model.places}
    return FleetData(model.labels, measured, {}, model.inputs, model.several)
