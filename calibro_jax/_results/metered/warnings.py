"""What is doubtful about one building's metered saving."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import Notice
from calibro_jax._results.changes import spelled_stretch, spelled_time
from calibro_jax._results.forecast import Forecast
from calibro_jax._results.held_out import HeldOut
from calibro_jax._results.metered import tables
from calibro_jax._results.metered.events import LOAD, Events

_NEARLY_A_YEAR = 300  # days: a shorter baseline has not seen every season
_NEIGHBOURS = 7  # readings, about whose median saving each one's is judged
_STRAY = 5.0  # times as far from it as nine readings in ten lie: weekends are among those


def _amount(value: float, unit: str | None) -> str:
    return f"{float(f'{value:.3g}'):,.10g}" + f" {unit}" * bool(unit)


def event_notices(
    held: HeldOut, events: Events, table: pd.DataFrame, unit: str | None
) -> Iterator[Notice]:
    """One for each."""
    for change, row in zip(events.changes, table.itertuples()):
        names = [
            name if name == LOAD else f"a change of {name!r}"
            for name in (change.parameter, *change.alike)
        ]
        message = (
            f"The use of {held.name!r} {'rose' if row.use > 0 else 'fell'} by {abs(row.share):.0%} "
            f"{spelled_stretch(change, held.index)}, as by {' or '.join(names)}. That makes "
            f"{_amount(abs(row.use), unit)}, which the adjusted saving leaves out. "
            "Find out what happened, and quote the adjusted saving only if it was no part of the retrofit."
        )
        yield Notice("event", message, float(row.use))


def period_notices(
    forecast: Forecast, later: Measurements, counted: np.ndarray
) -> Iterator[Notice]:
    """Of the two periods themselves."""
    fitted, name = forecast.source.measured, forecast.held.name
    if lacking := int(np.sum(~counted)):
        message = (
            f"{lacking} of the {len(counted)} steps of {name!r} have no reading, so the baseline and the saving "
            "are those of the other steps alone. "
            "Supply the readings if the whole period is wanted."
        )
        yield Notice("gaps", message, float(lacking))
    if (days := tables.days_of(fitted, fitted._usable)) < min(
        _NEARLY_A_YEAR, tables.days_of(later, counted) / 1.5
    ):
        message = (
            f"The baseline of {name!r} was fitted to only {days:.0f} days, so its error in other seasons is unknown, "
            "and the interval may be too narrow. Fit a whole year."
        )
        yield Notice("short_baseline", message, days)
    yield from tables.overlap_notices(name, tables.overlap(fitted, later))


def reading_notices(
    forecast: Forecast,
    later: Measurements,
    weights: np.ndarray,
    row: Mapping[str, Any],
    unit: str | None,
) -> Iterator[Notice]:
    """Of readings that cannot well be real use. Every one was counted."""
    name, counted = forecast.held.name, np.flatnonzero(weights)
    if tables.is_gross(row["measured"], row["baseline"]):
        message = (
            f"What was measured of {name!r} is {row['measured'] / row['baseline']:.2g} times its baseline, which "
            "few retrofits bring about. So the saving is most likely wrong. Check that the readings, the runs "
            "and the conditions have the units of the fit."
        )
        yield Notice("unlikely_saving", message, float(row["share"]))
        return
    miss = (later.observed - forecast.held.transform.restore(forecast.mean))[counted]
    away = miss - ndimage.median_filter(miss, _NEIGHBOURS, mode="mirror")
    stray = np.abs(away) > _STRAY * np.quantile(np.abs(away), 0.9)
    if abs(effect := float(weights[counted] @ (stray * away))) > row["sd"] / 2:
        farthest = spelled_time(later._index[counted[np.abs(away).argmax()]], later._index)
        message = (
            f"{stray.sum()} readings of {name!r} stand far out from their neighbours, most of all at {farthest}. "
            f"They were counted, and {'lower' if effect > 0 else 'raise'} the saving by {_amount(abs(effect), unit)}. "
            'If they are faults of the meter, `exclude` them, or set outliers="set_aside".'
        )
        yield Notice("stray_readings", message, effect)


def lacking_conditions(forecast: Forecast, later: Measurements) -> Iterator[Notice]:
    """A warning if any that the fit had is missing at a reading."""
    seen, fitted = np.isfinite(later.observed), forecast.source.measured.boundary
    lacking = [
        n for n in fitted if n not in later.boundary or np.isnan(later.boundary[n][seen]).any()
    ]
    if lacking and forecast.length == 1:
        message = (
            f"The reporting period of {forecast.held.name!r} lacks {', '.join(map(repr, lacking))}, at some steps "
            "or at all. So neither a correction of the baseline nor the regression could use that, and the weather "
            "may pass for an event. Give it at every step."
        )
        yield Notice("lacking_conditions", message, float(len(lacking)))
