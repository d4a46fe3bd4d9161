"""Draws of sums of a fleet's new readings, with each member's errors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._calibrator.bands import Band
from calibro_jax._calibrator.batches import for_each
from calibro_jax._calibrator.members import Batch
from calibro_jax._calibrator.problem import BILLS, LOG, Record
from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.error_size import ErrorSize
from calibro_jax._diagnosis.lasting_errors import LastingErrors
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._results.fleet.period import Period
from calibro_jax._results.fleet.savings import fleet_totals, series_at
from calibro_jax._results.forecast_errors import ForecastErrors, Paths, bills_process, place_of

_DRAWS, _ERROR_DRAWS = 128, 4  # of each member's parameters, and of those of its errors
_MEMBERS, _COLUMNS = 128, 8  # at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class MemberSums:
    """Of k sums, for the members at some rows of a `Period`."""

    rows: np.ndarray  # (n,)
    draws: np.ndarray  # (n, draws, k)
    emulator_sd: np.ndarray  # (n, k)


def joined_steps(every: Sequence[Measurements]) -> pd.IntervalIndex | None:
    """What the members' readings cover, end to end, if all have dates."""
    steps: list[Any] = [each._dated_steps() for each in every]
    if any(each is None for each in steps):
        return None
    zone = steps[0].left.tz
    starts, ends = (
        [edges.tz_convert(zone) if zone and edges.tz else edges.tz_localize(zone) for edges in side]
        for side in zip(*((each.left, each.right) for each in steps))
    )
    return pd.IntervalIndex.from_arrays(
        starts[0].append(starts[1:]), ends[0].append(ends[1:]), closed="left"
    )


def split_by_member(weights: Any, counts: Mapping[int, int]) -> dict[int, np.ndarray]:
    """By row, from weights (k, N) on the members' readings end to end, and their numbers."""
    columns, edges = weights.tocsc(), np.cumsum([0, *counts.values()])
    return {row: columns[:, a:b].toarray() for row, a, b in zip(counts, edges, edges[1:])}


def _errors(period: Period, index: int, row: int, record: Record, band: Band) -> ForecastErrors:
    """Of one member's series. A likelihood that the user names has no part that lasts."""
    series, none = period.model.series[index], np.zeros(_ERROR_DRAWS)
    if series.settings.kind not in (BILLS, LOG):
        nothing = np.empty((_ERROR_DRAWS, 0))
        return ForecastErrors(LastingErrors(none, nothing, nothing, none), ErrorSize())
    block = 1 + period.batches[0].problem.automatic.index(index)
    own = series.own(record, period.positions[block][row, :_ERROR_DRAWS].astype(float), np)
    if series.settings.kind == LOG:
        precision, variance, memory = np.exp(own).T
        return ForecastErrors(
            LastingErrors(1 / precision, variance[:, None], memory[:, None], none), ErrorSize()
        )
    bills = Bills(
        band.scale[0],
        band.scale[1],
        float(not series.settings.transform.kind),
        0.0,
        record.per_year,
        1.0,
    )
    shares = bills.own_values(None, own)  # type: ignore[arg-type]
    return ForecastErrors(
        bills_process(shares), ErrorSize(), bills, float(np.median(shares["floor"]))
    )


def _of_batch(
    period: Period, index: int, batch: Batch, bands: Band, like: Mapping[int, Measurements]
) -> Iterator[tuple[int, Paths, np.ndarray]]:
    model, settings = period.model, period.model.series[index].settings
    draws = model.parameters(period.positions[0][batch.rows, :_DRAWS])
    simulated = for_each(series_at, None, batch.problem, None, batch.members, draws)[index]
    for at, row in enumerate(batch.rows.tolist()):
        if (measured := period.data.measured[row].get(model.names[index])) is None:
            continue
        record, band = jax.tree.map(
            lambda leaf, at=at: leaf[at], (batch.members.records[index], bands)
        )
        errors, steps = _errors(period, index, row, record, band), slice(len(measured))
        drawn = (simulated[at] - simulated[at].mean(0) + band.expected)[:, steps]
        noise = settings.stated * (settings.kind == BILLS) * record.noise_sd / record.weight
        noise = noise if settings.kind in (BILLS, LOG) else band.error_sd
        size = errors.size(band.mean[steps])
        place = place_of(like.get(row, measured), measured._index)
        paths = Paths(drawn, errors, place, size, size, noise[steps], settings.transform)
        yield (
            row,
            paths,
            settings.transform.stretch(band.mean[steps])[:, None] * band.emulator[steps],
        )


def member_paths(
    period: Period, name: str, like: Mapping[int, Measurements] | None = None
) -> Iterator[tuple[int, Paths, np.ndarray]]:
    """Each member's row, its `Paths`, and columns (N, Q) that make the emulator's error in the user's units.

    By row, ``like`` has any other record from whose start the time is to count.
    """
    index = period.model.names.index(name)
    parts = [
        b[first : first + _MEMBERS]
        for b in period.batches
        for first in range(0, len(b.rows), _MEMBERS)
    ]
    for batch, bands in replace(period, batches=parts).bands():
        yield from _of_batch(period, index, batch, bands[index], like or {})


def member_sums(period: Period, name: str, weights: Mapping[int, np.ndarray]) -> MemberSums:
    """Under each member's weights (k, N)."""
    generator = np.random.default_rng(period.model.seed)
    found = [
        (
            row,
            (paths.readings(generator) @ weights[row].T).astype(np.float32),
            np.linalg.norm(weights[row] @ np.nan_to_num(emulator), axis=1),
        )
        for row, paths, emulator in member_paths(period, name)
        if row in weights
    ]
    return MemberSums(*map(np.array, zip(*found)))


def over_the_fleet(period: Period, sums: MemberSums) -> np.ndarray:
    """Draws (K, k) of each sum over the members. Those with no fit are drawn from the population together."""
    places = period.places[sums.rows]
    fitted, new = places >= 0, sums.draws[places < 0].sum(0, dtype=float)
    if not fitted.any():
        return new
    found = np.hstack(
        [
            fleet_totals(
                period.model,
                places[fitted],
                sums.draws[fitted, :, first : first + _COLUMNS].astype(float),
                sums.emulator_sd[fitted, first : first + _COLUMNS],
            )
            for first in range(0, sums.draws.shape[2], _COLUMNS)
        ]
    )
    found += sums.draws[fitted].mean(1, dtype=float).sum(0) - found.mean(0)
    return found + new.mean(0) + np.resize(new - new.mean(0), found.shape)
