"""Many members' records beside one ensemble. Those with the same steps, or with periods, are paired at once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import pair
from calibro_jax._errors import InputError, Notice
from calibro_jax._screening.preparation import Prepared, prepare_alone, prepare_record
from calibro_jax._time import clock

_MOST_JOINED = 4000  # members whose periods are paired together; it bounds the memory


@dataclass(frozen=True, eq=False)
class Paired:
    """One member's series. ``columns`` are its steps' places among the paired outputs, and -1 where there is none."""

    row: int
    measured: Measurements
    columns: np.ndarray
    elapsed: np.ndarray
    step_seconds: float | None  # of a typical step, if the time has a unit
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Group:
    """Members whose steps are paired in one call."""

    name: str
    members: dict[int, Measurements]

    def paired(self, runs: Ensemble | None, key: str | None) -> tuple[np.ndarray, list[Paired]]:
        """The outputs (M, n) in the members' unit, or none without ``runs``."""
        rows, first = list(self.members), next(iter(self.members.values()))
        if first._settings.given:
            found = _as_asked(self.name, runs, key, first)
            steps = np.arange(len(found.measured))
            timing = _timing(found.measured)
            return found.outputs, [Paired(rows[0], found.measured, steps, *timing, found.notices)]
        joined, places = first, [np.arange(len(first))] * len(rows)
        timings: Any = [_timing(first)] * len(rows)
        if _is_joinable(first, runs, key):
            joined, places, timings = _joined(list(self.members.values()))
        outputs, columns = np.empty((0, 0)), np.arange(len(joined))
        notices: list[Notice] = []
        if runs is not None:
            kept, outputs, notices, _ = pair(runs, key, joined._with(_steps=columns, _notices=[]))
            columns = np.full(len(joined), -1)
            columns[kept._steps] = np.arange(len(kept))
            notices = [each for each in notices if each.code != "unsimulated_steps"]
        return outputs, [
            Paired(row, each, columns[place], timing[0], timing[1], [*each._notices, *notices])
            for (row, each), place, timing in zip(self.members.items(), places, timings)
        ]


def _as_asked(
    name: str, runs: Ensemble | None, key: str | None, measured: Measurements
) -> Prepared:
    """With the record's own settings. Suspect readings are set aside only where that is asked for."""
    settings = measured._settings
    if not settings.outliers:
        measured = measured._with(_settings=type(settings)(**vars(settings) | {"outliers": "keep"}))
    found = (
        prepare_alone(name, measured) if runs is None else prepare_record(name, runs, key, measured)
    )
    if any(found.record.clock) or any(found.record.sensor):
        raise InputError(
            f"The offset of {name!r} is a range, part of a step, or goes with a named likelihood. Only "
            "`calibrate` can fit that: correct the readings first."
        )
    return Prepared(
        found.measured, found.outputs, found.record, [n for n in found.notices if n.code != "gaps"]
    )


def _timing(measured: Measurements) -> tuple[np.ndarray, float | None]:
    if measured.periods is not None:
        return _period_timing(*_edges(measured))
    return clock.elapsed_steps(measured._index)[0], clock.seconds_per_step(measured.time)


def _edges(measured: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of its periods, in nanoseconds."""
    left, right = measured._index, measured.periods.right
    return left.values.astype("M8[ns]").view(np.int64), right.values.astype("M8[ns]").view(np.int64)


def _period_timing(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, float]:
    lengths = np.sort(ends - starts)
    typical = (lengths[len(lengths) // 2] + lengths[(len(lengths) - 1) // 2]) / 2
    return np.concatenate([[1.0], (starts[1:] - starts[:-1]) / typical]), typical / 1e9


def _is_joinable(measured: Measurements, runs: Ensemble | None, key: str | None) -> bool:
    dated = runs is not None and isinstance(runs._times[key], pd.DatetimeIndex)
    return dated and measured.periods is not None and measured._raw is None


def _joined(members: list[Measurements]) -> tuple[Measurements, list[np.ndarray], list[Any]]:
    """One record with each distinct period, and the places of each member's periods in it."""
    edges, first = [_edges(each) for each in members], members[0]
    starts, ends = (np.concatenate(each) for each in zip(*edges))
    codes = (
        np.unique(starts, return_inverse=True)[1] * len(ends)
        + np.unique(ends, return_inverse=True)[1]
    )
    _, chosen, places = np.unique(codes, return_index=True, return_inverse=True)
    left, right = (pd.DatetimeIndex(each[chosen].view("M8[ns]")) for each in (starts, ends))
    if zone := first._index.tz:
        left, right = (each.tz_localize("UTC").tz_convert(zone) for each in (left, right))
    joined = first._with(
        observed=np.concatenate([each.observed for each in members])[chosen],
        boundary={},
        noise_sd=None,
        time=left.rename("time"),
        periods=pd.IntervalIndex.from_arrays(left, right, closed="left"),
    )
    splits = np.cumsum([len(each) for each in members])[:-1]
    return joined, np.split(places, splits), [_period_timing(*each) for each in edges]


def groups_of(
    name: str, members: Mapping[int, Measurements], runs: Ensemble | None, key: str | None
) -> Iterator[Group]:
    """Of one series."""
    found: dict[Any, dict[int, Measurements]] = defaultdict(dict)
    for row, each in members.items():
        time = each.time
        steps: Any = (
            len(each) if time is None else (str(time.dtype), time.name, time.values.tobytes())
        )
        if each._settings.given or each._raw is not None:
            steps = ("alone", row)
        elif _is_joinable(each, runs, key):
            steps = "periods", each._index.tz, row // _MOST_JOINED
        elif each.periods is not None:
            steps = steps, each.periods.right.values.tobytes()
        described = each.unit, each._states_unit, each.heat_content, each.aggregate, each._stamp
        found[steps, described][row] = each
    return (Group(name, each) for each in found.values())
