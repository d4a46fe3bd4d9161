"""The metered saving of a fleet."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._calibrator.sources import Source
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice
from calibro_jax._fleet.records import FleetModel
from calibro_jax._fleet.stages import FleetData
from calibro_jax._results.fleet import sums
from calibro_jax._results.fleet.period import Period, fitted_data
from calibro_jax._results.fleet.tables import series_errors
from calibro_jax._results.fleet.warnings import savings_notices
from calibro_jax._results.metered import tables
from calibro_jax._results.metered.regression import regressed
from calibro_jax._results.totals import per_step
from calibro_jax._runtime.threads import fitting

_POINTS = 12  # of the cumulative saving: each costs as much as the whole does
_MOST_REGRESSED = 2000  # members: each regression takes some milliseconds


def _baselines(
    period: Period, name: str, fitted: Mapping[int, Measurements], weights: Mapping[int, np.ndarray]
) -> sums.MemberSums:
    """As for one building, each draw is moved by as much as it misses the fitted total.

    The shares of that which the sums take are the fleet's, so that a member with a few summer bills moves little.
    """
    model, labels, generator = (
        period.model,
        period.data.labels,
        np.random.default_rng(period.model.seed),
    )
    earlier = Period.of(model, model.simulator, fitted_data(model))
    before = {model.labels[each[0]]: each[1:] for each in sums.member_paths(earlier, name)}
    found, level, sizes = [], 0.0, 0.0
    for row, later, emulator in sums.member_paths(period, name, fitted):
        if row not in weights:
            continue
        (paths, own_emulator), observed = before[labels[row]], fitted[row].observed
        seen = np.isfinite(observed)
        readings = paths.followed_by(later).readings(generator)
        then, now = readings[:, : len(seen)] @ seen, readings[:, len(seen) :] @ weights[row].T
        level, sizes = level + abs(then.mean()), sizes + np.abs(now.mean(0))
        errors = (w @ np.nan_to_num(e) for w, e in ((weights[row], emulator), (seen, own_emulator)))
        found.append(
            (row, now, np.nansum(observed) - then, *(np.linalg.norm(e, axis=-1) for e in errors))
        )
    rows, draws, misses, emulator_sd, own_sd = map(np.array, zip(*found))
    shares = sizes / level
    return sums.MemberSums(
        rows, draws + misses[:, :, None] * shares, np.hypot(emulator_sd, own_sd[:, None] * shares)
    )


def _left_out(period: Period, name: str, kept: Mapping[int, Measurements]) -> Iterator[Notice]:
    named = {period.data.labels[row] for row in kept}
    if others := [
        label
        for label in dict.fromkeys([*period.data.labels, *period.model.labels])
        if label not in named
    ]:
        message = (
            f"{len(others)} members, such as {others[0]!r}, lack later readings of {name!r}, or a fit that comes "
            f"near their earlier ones. So the "
            f"saving is that of the other {len(kept)}. If they differ from the rest, it is not the whole fleet's. "
            "Check their readings."
        )
        yield Notice("members_left_out", message, float(len(others)))


def _unlikely(name: str, members: pd.DataFrame, sd: float) -> Iterator[Notice]:
    odd = members[tables.is_gross(members["measured"], members["baseline"])]
    if abs(effect := odd["mean"].sum()) > sd / 2:
        worst = odd["mean"].abs().idxmax()
        message = (
            f"The later {name!r} of {len(odd)} members is over {tables.GROSS:g} times their baseline, or as far "
            f"below it, most of all that of {worst!r}. They {'raise' if effect > 0 else 'lower'} the saving by "
            f"{abs(effect):,.0f}. Check their units, and leave out any that stood empty."
        )
        yield Notice("unlikely_saving", message, float(effect))


def _counted(period: Period, name: str) -> dict[int, Measurements]:
    """By row, the later readings that the runs reach, of each member that has a baseline."""
    model, index, found = period.model, period.model.names.index(name), {}
    _, read, missed, _ = series_errors(model)[:, :, index]
    baseless = tables.is_gross(read, read - missed)
    for batch in period.batches:
        for row, offset in zip(batch.rows.tolist(), batch.members.records[index].offset):
            place, measured = period.places[row], period.data.measured[row].get(name)
            fitted = place >= 0 and not baseless[model.rows[place]]
            if measured is not None and fitted and name in model.measured[model.rows[place]]:
                found[row] = measured._with(
                    observed=measured.observed + 0 * offset[: len(measured)]
                )
    return dict(sorted(found.items()))


def _saving(period: Period, name: str) -> tables.SeriesSaving:
    model, later = period.model, _counted(period, name)
    fitted = {row: model.measured[model.rows[period.places[row]]][name] for row in later}
    units = {each.unit for each in (*later.values(), *fitted.values()) if each.unit}
    if not later or len(units) > 1 or any(each.aggregate == "peak" for each in later.values()):
        raise InputError(
            f"The savings of {name!r} cannot be summed. That needs members with a fit and later readings, all in "
            "one unit, and no peaks."
        )
    every = list(later.values())
    observed, steps = np.concatenate([each.observed for each in every]), sums.joined_steps(every)
    counts, unit = per_step(steps, len(observed), next(iter(units), None))
    weights, time = (
        np.isfinite(observed) * counts,
        every[0]._index.append([each._index for each in every[1:]]),
    )
    periods, lengths = (
        tables.Periods.of(weights, time, steps, _POINTS),
        {row: len(each) for row, each in later.items()},
    )
    # The fleet's draws are of each sum by itself, so those of the cumulative ones are made as such.
    running = sparse.csr_array(np.tri(periods.stretches.shape[0])) @ periods.stretches
    own = sums.split_by_member(replace(periods, stretches=running).weights, lengths)
    each = _baselines(period, name, fitted, own)
    draws, first = sums.over_the_fleet(period, each), 1 + len(periods.starts)
    draws[:, first:] = np.diff(draws[:, first:], prepend=0)
    row, months, cumulative = tables.over_time(
        periods, draws, periods.weights @ np.nan_to_num(observed)
    )

    read = np.array([own[at][0] @ np.nan_to_num(later[at].observed) for at in each.rows])
    labels = pd.Index(
        [period.data.labels[at] for at in each.rows], name="member", tupleize_cols=False
    )
    members = pd.DataFrame(tables.saving_figures(each.draws[:, :, 0].T, read), labels).iloc[
        np.argsort(each.rows)
    ]
    plainly = [
        regressed(fitted[at], later[at], own[at][0])
        for at in later
        if len(later) <= _MOST_REGRESSED
    ]
    days = np.mean([tables.days_of(m, np.isfinite(m.observed)) for m in every])
    more = {"days": days, "members": len(later)} | tables.regression_figures(
        plainly or [None], row["measured"]
    )
    notices = [
        *_unlikely(name, members, row["sd"]),
        *_left_out(period, name, later),
        *tables.overlap_notices(name, sum(tables.overlap(fitted[at], later[at]) for at in later)),
        *period.notices,
        *savings_notices(model, "`by_member` has each one's."),
    ]
    events = pd.DataFrame(columns=tables.EVENT_COLUMNS)
    return tables.SeriesSaving(
        {"unit": unit} | row | more, months, cumulative, events, notices, members
    )


def metered_fleet(
    model: FleetModel, source: Source, data: FleetData
) -> dict[str, tables.SeriesSaving]:
    """By each series that has later readings."""
    with fitting():
        period = Period.of(model, source, data)
        names = [
            name for name in model.names if any(name in each for each in data.measured.values())
        ]
        return {name: _saving(period, name) for name in names}
