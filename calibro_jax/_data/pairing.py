"""Bringing runs and measurements to the same steps."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibro_jax._data import units
from calibro_jax._data.aggregation import ENOUGH_FOR_A_MEAN, outputs_over, refuse_coarser
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._runtime.limits import check_limit
from calibro_jax._time import clock
from calibro_jax._time.alignment import SAME_STEP
from calibro_jax._time.periods import steps_of
from calibro_jax._time.resampling import covered_shares, make_bins

# A shift of the zero, as between kelvin and Celsius, is left out if it would take the runs this
# many times further from the measurements.
_PLAINLY_A_DIFFERENCE = 10.0


class Paired(NamedTuple):
    """The measurements at the steps that were simulated, and the outputs (M, N) at those steps."""

    measured: Measurements
    outputs: np.ndarray
    notices: list[Notice]
    notes: list[str]  # how the rows and the units were paired


def named_series(measured: Any) -> dict[str, Measurements]:
    """One `Measurements`, or a dict of them, as a dict."""
    series = dict(measured) if isinstance(measured, Mapping) else {None: measured}
    if not series or not all(isinstance(each, Measurements) for each in series.values()):
        raise InputError(
            "The measurements must be a cj.Measurements, or a dict of them for several series. "
            "Wrap the array: cj.Measurements(observed)."
        )
    return {each.name if key is None else str(key): _afresh(each) for key, each in series.items()}


def _afresh(measured: Measurements) -> Measurements:
    """Programs are known by a function's identity, and what a user's function reads may have changed."""
    if callable(measured.likelihood):
        return measured._with(likelihood=functools.partial(measured.likelihood))
    return measured._under("robust")


def output_key(name: str, keys: list[Any], alone: bool) -> Any:
    """Which of the simulator's outputs (``[None]`` if it has one) belongs to a series."""
    if name in keys:
        return name
    if alone and len(keys) == 1:
        return keys[0]
    if keys == [None]:
        raise InputError("There are several measured series, so the outputs must be a dict too.")
    raise InputError(f"There are no outputs for the series {name!r}. {did_you_mean(name, keys)}")


def _steps_to_aggregate(
    runs: Ensemble, key: Any, measured: Measurements
) -> pd.IntervalIndex | None:
    """The runs' steps, for measurements over periods. Runs with no dates must have those periods already."""
    time, raw = runs._times[key], measured._raw
    if measured.periods is None:
        return None
    if isinstance(time, pd.DatetimeIndex):
        return steps_of(time, runs._stamps[key] or (raw._stamp if raw else None))
    if raw is not None and runs._outputs[key].shape[1] == len(raw):
        if time is not None:
            clock.common_axis(raw._index, time, "the outputs")
        return raw._own_steps
    return None


def _seconds(runs: Ensemble, key: Any, measured: Measurements) -> int:
    """The power of its length that each step of the runs is multiplied by."""
    if _steps_to_aggregate(runs, key, measured) is None:
        return 0
    seconds = units.seconds_between(runs._units[key], measured.unit, measured.heat_content)
    return seconds if (seconds > 0) == (measured.aggregate == "sum") else 0


def replicate_steps(measured: Measurements) -> np.ndarray | None:
    """The place (N,) of each reading among the distinct times, or None if no time repeats."""
    return np.cumsum(~measured._replicates) - 1 if measured._replicates.any() else None


def _same_periods(periods: pd.IntervalIndex, measured: Measurements) -> np.ndarray:
    """The place of each of the measurements' periods among those of a fit's emulator."""
    places = {(each.left, each.right): place for place, each in enumerate(periods)}
    found = (
        [places.get((p.left, p.right), -1) for p in measured.periods]
        if measured.periods is not None
        else [-1]
    )
    if -1 in found:
        raise InputError(
            f"This emulator knows only the {len(periods)} periods that it was fitted to, from {periods.left[0]} to "
            f"{periods.right[-1]}, and {measured.name!r} has others. Use the runs themselves, or cj.fit_emulator(runs)."
        )
    return np.array(found)


def _read_shares(raw: Measurements, time: pd.Index, stamp: str | None, what: str) -> np.ndarray:
    """The share of each step that has raw readings. A mean of part of a day is no mean of the day."""
    ours, theirs = clock.unwound(*clock.common_axis(raw._index, time, what))
    starts, ends = clock.cells(ours, raw._stamp or stamp or "start")
    read = np.isfinite(raw.observed)
    return covered_shares(clock.cells(theirs, stamp or "start"), (starts[read], ends[read]))


def _partial_notices(measured: Measurements) -> list[Notice]:
    """For averages that are compared with runs of their own step."""
    bins, raw = measured._bins, measured._raw
    if bins is None or raw is None:
        return []
    counts = bins.counts(raw.observed)
    period = clock.typical_step(clock.common_axis(bins.time, raw._index, "the readings")[0])
    usual = np.floor(period / clock.elapsed_steps(raw._index)[1] + 1e-6)
    if not (count := int(np.sum((counts > 0) & (counts < ENOUGH_FOR_A_MEAN * usual)))):
        return []
    message = (
        f"{count} of the {len(measured)} averages of {measured.name!r} have readings for only part of their period. "
        "The runs are of whole periods, so that can bias the fit. Give finer runs, or `exclude` those periods."
    )
    return [Notice("gaps", message, float(count))]


def _at_the_steps(
    runs: Ensemble, key: Any, measured: Measurements, what: str
) -> tuple[np.ndarray, str]:
    """The outputs (M, N) at every step of the measurements or NaN, and in words how they got there."""
    outputs, time, stamp = runs._outputs[key], runs._times[key], runs._stamps[key]
    bins, raw, averaged = measured._bins, measured._raw, ""
    if key in runs._periods and measured.time is not None:
        return outputs[:, _same_periods(runs._periods[key], measured)], "by period"
    if (places := replicate_steps(measured)) is not None and (
        time is not None or outputs.shape[1] != len(measured)
    ):
        outputs, how = _at_the_steps(
            runs, key, measured._at(np.flatnonzero(~measured._replicates)), what
        )
        return outputs[:, places], f"{how}, each time serving all of its replicates"
    if (steps := _steps_to_aggregate(runs, key, measured)) is not None:
        assert measured.aggregate is not None
        return outputs_over(
            measured.periods,
            measured.aggregate,
            steps,
            outputs,
            _seconds(runs, key, measured),
            what,
        )
    if (
        time is not None
        and measured.time is not None
        and bins is None
        and measured.aggregate is None
    ):
        energy = measured._is_energy if measured.unit else units.is_energy(runs._units[key])
        refuse_coarser(measured.time, time, energy, measured.name, what)
    if bins is not None and raw is not None:
        by_row = time is None or (time.dtype.kind == "M") != (bins.time.dtype.kind == "M")
        if by_row and outputs.shape[1] == len(raw):
            if time is not None:
                clock.common_axis(raw._index, time, what)
            read = 1.0 * np.isfinite(raw.observed)
            means = np.array([bins.weighted_mean(run, read) for run in outputs])
            return means, "row by row with the raw record, and averaged like it"
        if time is not None and not by_row:
            stamp = stamp or raw._stamp
            steps = map(clock.typical_step, clock.common_axis(bins.time, time, what))
            if next(steps) * SAME_STEP > next(steps):
                if not clock.seconds_per_unit(time):
                    time = time.rename(bins.time.name)
                own, read = (
                    make_bins(time, bins.period, stamp),
                    _read_shares(raw, time, stamp, what),
                )
                outputs, time = (
                    np.array([own.weighted_mean(run, read) for run in outputs]),
                    own.time,
                )
                averaged = f", once averaged over {bins.period}"
                averaged, stamp = (
                    averaged + " (their stamps end their steps)" * (stamp == "end"),
                    "start",
                )
    if time is None or measured.time is None:
        if outputs.shape[1] != len(measured):
            raise InputError(
                f"There are {len(measured)} measurements of {measured.name!r}, but {outputs.shape[1]} "
                f"steps in {what}. Give both the same steps, or give both time stamps to align them by."
            )
        return outputs, "row by row, since not both have times"
    later = {("start", "end"): 1, ("end", "start"): -1}.get((str(measured._stamp), str(stamp)), 0)
    positions, how = clock.match(measured.time, time, what, later), f"by time stamp{averaged}"
    if (time.dtype.kind == "M") != (measured.time.dtype.kind == "M"):
        how = "by the time since the first row, as only one side has dates"
    elif later:
        how = f"by step: their stamps {stamp} each one, and the measurements' {measured._stamp} it"
    return np.where(positions >= 0, outputs[:, positions], np.nan), how


def _may_be_a_label(runs: Ensemble, key: Any, measured: Measurements) -> bool:
    """Whether a header's brackets may hold no unit, as in "T (north)". Of an amount, that is never assumed."""
    sides = (runs._units[key], key in runs._stated_units), (measured.unit, measured._states_unit)
    unknown = [stated for unit, stated in sides if not units.is_unit(str(unit))]
    amount = any(units.is_amount(str(unit)) or units.is_power(unit) for unit, _ in sides)
    return bool(unknown) and not (any(unknown) or amount or measured._is_metered)


def _converted(runs: Ensemble, key: Any, paired: Paired, seconds: int) -> Paired:
    """With the outputs in the unit of the measurements."""
    measured, outputs, notices, notes = paired
    theirs, ours = runs._units[key], measured.unit
    if not theirs or not ours or theirs == ours:
        return paired
    if theirs == "1" and key not in runs._stated_units and not units.is_share(ours):
        return paired  # An FMU may declare this of a signal of any kind.
    if _may_be_a_label(runs, key, measured):
        message = (
            f"The runs of {measured.name!r} are marked {theirs!r} and its measurements {ours!r}, which are not "
            "both known units, so nothing was converted. State each side's `unit`."
        )
        return paired._replace(notices=[*notices, Notice("unknown_unit", message)])
    try:
        scale, shift = units.conversion(theirs, ours, seconds, measured.heat_content)
    except InputError as error:
        raise InputError(
            f"The runs of {measured.name!r} are in {theirs!r}, and its measurements in {ours!r}. {error}"
        ) from None
    miss = measured.observed - scale * np.median(outputs, axis=0)
    apart = np.nanmedian(miss) if np.isfinite(miss).any() else shift
    if abs(apart - shift) > _PLAINLY_A_DIFFERENCE * abs(apart) and shift:
        message = (
            f"The runs of {measured.name!r} are in {theirs!r} and its measurements in {ours!r}, but "
            f"they agree without the {shift:+g} that converts a temperature, so they were taken for "
            'differences. If they are, write unit="delta_degC"; if not, correct the unit.'
        )
        notices, shift = [*notices, Notice("unit_mismatch", message, shift)], 0.0
    if (scale, shift) != (1, 0):
        at = f", at {measured.heat_content}" * bool(measured.heat_content)
        notes = [*notes, f"The runs were converted from {theirs} to {ours}{at}."]
    return Paired(measured, scale * outputs + shift, notices, notes)


def _pairing_notes(measured: Measurements, runs_how: str) -> list[str]:
    notes = [f"The runs were paired with the measurements {runs_how}."]
    for how in dict.fromkeys(measured._pairings.values()):
        names = ", ".join(key for key, own in measured._pairings.items() if own == how)
        notes.append(f"The boundary conditions {names} were paired {how}.")
    return notes


def pair(runs: Ensemble, key: Any, measured: Measurements) -> Paired:
    """Bring the outputs ``key`` to the steps and the unit of the measurements."""
    check_limit("steps", len(measured))
    what, time = "the outputs" if key is None else f"the outputs {key!r}", runs._times[key]
    outputs, how = _at_the_steps(runs, key, measured, what)
    notices, seconds = list(dict.fromkeys(measured._notices)), _seconds(runs, key, measured)
    if "averaged" not in how:
        notices += _partial_notices(measured)
    if time is not None and measured.time is None:
        measured = measured._with(time=time)
    elif time is not None:
        notices += clock.clock_change_notices((measured._raw or measured)._index, time, "the runs")
    if not (simulated := np.isfinite(outputs).all(0)).all():
        lost, whole = int(np.sum(~simulated)), "wholly " * (measured.periods is not None)
        between = not simulated[
            simulated.argmax() : len(simulated) - simulated[::-1].argmax()
        ].all()
        step = (
            "Where the runs have a longer step, `resample` the measurements to it, or `interpolate` the runs"
            if between and not whole
            else "Extend the runs to use them"
        )
        message = (
            f"{lost} of the {len(measured)} steps of {measured.name!r} were not {whole}simulated, the first at "
            f"{measured._index[simulated.argmin()]}, and were left out. {step}."
        )
        notices.append(Notice("unsimulated_steps", message, float(lost)))
        measured, outputs = measured._at(np.flatnonzero(simulated)), outputs[:, simulated]
    return _converted(
        runs, key, Paired(measured, outputs, notices, _pairing_notes(measured, how)), seconds
    )


def replicate_notices(name: str, measured: Measurements) -> list[Notice]:
    """A warning where most replicates are copies, which a logger or a merge has written twice."""
    again = measured._replicates
    copies = again & np.append(False, np.diff(measured.observed) == 0)
    by_chance = np.mean(np.diff(measured.observed)[~again[1:]] == 0) if not again[1:].all() else 0
    if not again.any() or copies.sum() <= again.sum() * (1 + by_chance) / 2:
        return []
    message = (
        f"{copies.sum()} rows of {name!r} repeat both the time and the value of the row before, first at "
        f"row {copies.argmax() + 1}. They count as independent replicates. If they are copies, remove "
        "them, or the intervals will be too narrow."
    )
    return [Notice("repeated_rows", message, float(copies.sum()))]


def gap_notices(name: str, measured: Measurements, bridged: bool) -> list[Notice]:
    """Warnings for gaps, and for conditions that never change. The conditions' gaps may have been ``bridged``."""
    usable, notices = measured._usable, []
    if not usable.all():
        columns = {"the measurements": measured.observed} | {
            repr(key): column for key, column in measured.boundary.items()
        }
        counts = {key: int(np.isnan(column).sum()) for key, column in columns.items()}
        where = ", ".join(f"{count} in {key}" for key, count in counts.items() if count)
        done = (
            "Every value that was measured was fitted. The tests of causes took the conditions from the periods around."
            if bridged
            else "They were left out of the likelihood, and not filled."
        )
        message = (
            f"{np.sum(~usable)} of the {len(usable)} steps of {name!r} have a gap ({where}). {done}"
        )
        notices.append(Notice("gaps", message, float(np.sum(~usable))))
    for key in measured.boundary:
        if key not in varying_conditions(measured):
            message = (
                f"The boundary condition {key!r} of {name!r} never changes, so these data cannot "
                "show whether it causes error. Measure while it varies to test it."
            )
            notices.append(Notice("constant_boundary", message))
    return notices


def varying_conditions(measured: Measurements) -> dict[str, np.ndarray]:
    """Each condition that varies, as points (N, 1) on [-0.5, 0.5], or (N, 2) on a circle."""
    usable, points = measured._usable, {}
    for key, column in measured.boundary.items():
        if key in measured.angles:
            circle = np.column_stack([np.cos(np.radians(column)), np.sin(np.radians(column))]) / 2
            if np.ptp(circle[usable], axis=0).max() > 1e-9:
                points[key] = circle
        elif np.ptp(column[usable]) > 1e-12 * np.abs(column[usable]).max():
            points[key] = (column[:, None] - column[usable].min()) / np.ptp(column[usable]) - 0.5
    return points
