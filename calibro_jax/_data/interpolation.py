"""Runs whose solver takes steps of its own, brought to common times.

A time that is repeated marks an event. Its first value ends the stretch before, and its last starts
the next, so nothing is interpolated across it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.arrays import as_vector, from_xarray
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.units import unit_of
from calibro_jax._errors import InputError, check_choice, did_you_mean
from calibro_jax._time import clock

INTERPOLATIONS = ("linear", "previous")
_ROUNDING = 1e-9  # of a run's length: a solver stops this near to a time that it aims at
_ADVICE = (
    'as with cj.Ensemble(..., at=measured), or with interpolate = "linear" in a study\'s model'
)


def _is_last(time: pd.Index) -> np.ndarray:
    return np.append(time[1:] != time[:-1], True)[: len(time)]


def solver_time(index: Any, what: str) -> pd.Index:
    """`clock.as_time`, which may repeat."""
    index = pd.Index(index)
    last = _is_last(index)
    return clock.as_time(index[last], what).repeat(np.diff(np.flatnonzero(last), prepend=-1))


def after_events(series: pd.Series) -> pd.Series:
    """With the last value of each repeated time alone."""
    return series if (last := _is_last(series.index)).all() else series[last]


def refuse_own_grids(indexes: Sequence[pd.Index], what: str) -> None:
    """Runs that mostly differ in their times are not runs of which some have failed."""
    union = indexes[0].append(list(indexes[1:])).unique()
    if (
        any(each.has_duplicates for each in indexes)
        or 2 * sum(len(each) == len(union) for each in indexes) < len(indexes)
        and len(union) > max(map(len, indexes))
    ):
        raise InputError(
            f"Each run of {what} has time steps of its own. Ask for interpolation, {_ADVICE}."
        )


def wanted_times(at: Any, key: Any) -> pd.Index:
    """Those of one series, from what a user passes as ``at``."""
    if isinstance(at, Mapping):
        if key not in at and len(at) != 1:
            raise InputError(
                f"There are no times to interpolate {key!r} to. {did_you_mean(key, at)}"
            )
        at = at[key] if key in at else next(iter(at.values()))
    if isinstance(at, Measurements):
        raw = at._raw or at
        if raw.time is None or raw.periods is not None:
            raise InputError(
                f"To interpolate to {at.name!r}, it needs the time of each reading. For sums over "
                "periods, pass a fine and regular grid of times as `at`."
            )
        return raw.time
    if at is None:
        raise InputError("To interpolate, pass the measurements or their times as `at`.")
    return clock.as_time(at, "`at`")


def _axes(own: pd.Index, wanted: pd.Index, what: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(own, pd.DatetimeIndex) != isinstance(wanted, pd.DatetimeIndex):
        raise InputError(
            f"Of {what} and the times to interpolate to, one has dates and the other plain numbers. Give "
            "both the same kind of time. In a study, set `origin`, the date from which numbers count."
        )
    theirs, ours = clock.common_axis(wanted, own, what)
    if (np.diff(ours) < 0).any():
        raise InputError(
            f"The time of {what} goes back, as where clocks change. Give it a time zone."
        )
    return ours, theirs


def interpolate(time: np.ndarray, values: np.ndarray, wanted: np.ndarray, how: str) -> np.ndarray:
    """NaN beyond the run's ends. At an event, the value after it."""
    slack = _ROUNDING * (time[-1] - time[0])
    before = np.maximum(np.searchsorted(time, wanted + slack, "right") - 1, 0)
    after, passed = np.minimum(before + 1, len(time) - 1), wanted - time[before]
    found, between = values[before].astype(float), (passed > slack) & (after > before)
    if how == "linear":
        share = passed[between] / (time[after] - time[before])[between]
        found[between] += share * (values[after] - values[before])[between]
    return np.where((wanted < time[0] - slack) | (wanted > time[-1] + slack), np.nan, found)


def interpolated(run: pd.Series, wanted: pd.Index, how: str, what: str) -> pd.Series:
    """One run, with its unit."""
    ours, theirs = _axes(solver_time(run.index, f"The time of {what}"), wanted, what)
    series = pd.Series(interpolate(ours, as_vector(run, what), theirs, how), wanted)
    series.attrs = {"unit": unit_of(run)}
    return series


def interpolated_runs(
    runs: Any, wanted: pd.Index, how: str | None, what: str
) -> list[pd.Series | None]:
    """From a list with a Series or None per run, or from a DataFrame on one grid."""
    check_choice("interpolate", how or "linear", INTERPOLATIONS)
    if isinstance(runs, pd.DataFrame):
        table = runs if isinstance(runs.index, pd.DatetimeIndex) else runs.T
        runs = [column for _, column in table.items()]
    runs = [from_xarray(run) for run in runs] if isinstance(runs, list | tuple) else [runs]
    if not all(
        run is None or isinstance(run, pd.Series) and not isinstance(run.index, pd.RangeIndex)
        for run in runs
    ):
        raise InputError(
            f"To be interpolated, each run of {what} must be a pandas Series with its times as the index."
        )
    found = [
        None if run is None or not len(run) else interpolated(run, wanted, how or "linear", what)
        for run in runs
    ]
    if not any(run is not None and run.notna().any() for run in found):
        raise InputError(
            f"No run of {what} reaches the times {wanted[0]} to {wanted[-1]}. Check their units and origins."
        )
    return found
