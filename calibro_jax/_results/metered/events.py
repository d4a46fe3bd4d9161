"""Events in a reporting period that have nothing to do with the retrofit: IPMVP's non-routine events."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.candidates import candidate_causes
from calibro_jax._diagnosis.changes import Change, Explained, find_changes
from calibro_jax._diagnosis.term_drivers import linearise
from calibro_jax._inference.changes import cause_columns, conditions_of
from calibro_jax._results.forecast import Forecast
from calibro_jax._time.clock import SECONDS_PER_DAY, SECONDS_PER_YEAR, elapsed_steps

LOAD = "a steady load"  # that comes or goes, whether or not the simulator has a parameter for it
_LOAD_SHARE = 0.1  # of the mean reading: its prior sd
_SAME_DATE = 0.02  # of the period, which is a week of a year
_WEEK = 7 * SECONDS_PER_DAY


@dataclass(frozen=True, eq=False)
class Events:
    """In the user's units, and 0 at a gap."""

    changes: tuple[Change, ...]
    effects: np.ndarray  # (N, k), what each added to the readings
    sds: np.ndarray  # (N, k), what one sd more of each would add


def slopes_of(forecast: Forecast) -> np.ndarray:
    """(N, P), per prior sd of the simulator's parameters, on the fitted scale."""
    model, order = forecast.model, forecast.held.order
    at = (each[order] for each in (model.best_fit, model.priors.mean, model.priors.spread))
    return linearise(forecast.held.surrogate, *at)[1][:, np.argsort(order)]


def _same_season(forecast: Forecast) -> np.ndarray:
    """The fit's errors (N,) at the same time of year and of the week. What comes back each year is no event."""
    series, time, found = forecast.source, forecast.held.index, np.zeros(len(forecast.mean))
    fitted = series.measured._index
    if forecast.length != 1 or not all(
        isinstance(each, pd.DatetimeIndex) for each in (fitted, time)
    ):
        return found
    left = series.error.residual if forecast.added is None else forecast.added.left
    (known,), step = np.nonzero(np.isfinite(left)), elapsed_steps(fitted)[1]
    ours, theirs = (each.tz_localize(None).as_unit("s").asi8 for each in (fitted[known], time))
    years = np.ceil((theirs - ours[-1] - _WEEK) / SECONDS_PER_YEAR).clip(1) * SECONDS_PER_YEAR
    earlier = theirs - (np.round(years / _WEEK) * _WEEK if step < _WEEK else years)
    weeks = _WEEK * np.array([-1, 0, 1] if step < _WEEK else [0])[:, None]
    rows = np.searchsorted(ours, earlier + weeks - step / 2).clip(max=len(ours) - 1)
    matched = np.abs(ours[rows] - earlier - weeks) <= step / 2
    return np.median(matched * left[known[rows]], axis=0)


def _merged(events: Events) -> Events:
    """Changes of several parameters between the same dates are one event."""
    count = len(events.effects)
    ends = np.array([(each.start, each.end or count) for each in events.changes]).reshape(-1, 2)
    together = np.abs(ends[:, None] - ends).max(2, initial=0) <= _SAME_DATE * count
    firsts = np.array([row.argmax() for row in together], int)
    members = 1.0 * (firsts[:, None] == np.unique(firsts))
    changes = tuple(events.changes[first] for first in np.unique(firsts))
    return Events(changes, events.effects @ members, events.sds[:, np.unique(firsts)])


def find_events(forecast: Forecast, measured: Measurements, slopes: np.ndarray) -> Events:
    """The retrofit may act through any parameter or condition, but it acts throughout."""
    priors, mean = forecast.model.simulator_priors, np.nan_to_num(forecast.mean)
    transform, usable = forecast.held.transform, measured._usable & np.isfinite(forecast.mean)
    lengths = np.ones(len(mean))
    if measured.aggregate == "sum":
        lengths = np.asarray(measured.periods.length / measured.periods.length.mean())
    load = _LOAD_SHARE * np.abs(transform.restore(mean)).mean() * lengths
    load /= np.maximum(stretch := transform.stretch(mean), np.quantile(stretch, 0.1))
    effects = np.column_stack([slopes, load])
    record = Explained(
        observed=measured._transformed,
        weight=usable / forecast.errors.size(mean, forecast.length),
        elapsed=elapsed_steps(measured._index)[0],
        linearise=lambda amounts: (mean + effects @ amounts, effects),
        names=(*priors.names, LOAD),
        spread=np.ones(effects.shape[1]),
        free=np.column_stack(
            [
                mean,
                _same_season(forecast),
                cause_columns(measured, list(candidate_causes(measured))),
            ]
        ),
        conditions=conditions_of(measured),
        emulator_error=np.empty((len(mean), 0)),
    )
    found = find_changes(
        record, np.zeros(effects.shape[1]), np.append(~priors.table.discrete, True)
    )
    readings = np.nan_to_num(measured._transformed)[:, None]
    added = transform.restore(readings) - transform.restore(readings - found.effects)
    sds = transform.stretch(readings) * found.slopes * [each.sd for each in found.found]
    return _merged(Events(found.found, added, sds))
