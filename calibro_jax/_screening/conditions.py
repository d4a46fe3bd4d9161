"""Suspect readings of the boundary conditions.

No run says what to expect of these, and rain, sun and switches are sharp or flat by nature. So a
column is doubted only in ways that it otherwise never behaves.
"""

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._screening import flats
from calibro_jax._screening.interpolation import find_knots
from calibro_jax._screening.neighbours import departure, levels, resolution, robust_sd, stretches
from calibro_jax._screening.spikes import find_spikes, local_sd
from calibro_jax._screening.target import FEWEST_READINGS

_SPIKE_SDS = 10.0  # Weather has heavier tails than a sensor's noise.
_RESTING = 0.1  # A column that spends more than this share on one value rests there between events.
_NEAR_REST, _OUT_OF_RANGE = 0.02, 0.75  # of its range: above its least, and from its middle
_WILD = 10.0  # times the range of nine in ten of its events
_WANDERING = 2.0  # A column that is spread over so many of its typical changes is no on-off level.
_DROPPED = 8.0  # typical changes between a zero and the readings on both sides of it
_MOST_CLIPPED = 0.25  # of the readings: more at a limit are a way of running
_NATURAL_LIMITS = (0.0, 1.0, 100.0)  # of amounts, shares and percentages
_FELT_SDS = 3.0  # A jump this large is more than the usual change between steps.


def _dropouts(values: np.ndarray, change: float) -> np.ndarray:
    zero = values == 0
    found = np.zeros(len(values), bool)
    for start, length in zip(*stretches(zero)):
        if zero[start]:
            beside = values[[i for i in (start - 1, start + length) if 0 <= i < len(values)]]
            found[start : start + length] = max(beside.min(), -beside.max()) > _DROPPED * change
    return found & (zero.mean() <= 2 * _RESTING and found.sum() > zero.sum() / 2)


def _at_rest(values: np.ndarray) -> np.ndarray:
    """True where an amount is next to nothing, as sun at night. A sensor's offset moves that off zero."""
    near = _NEAR_REST * np.ptp(values)
    return (np.abs(values) < near) & (values.min() > -near or values.max() < near)


def _clipped(values: np.ndarray) -> list[np.ndarray]:
    """A limit that the signal runs into, as against a level that it is switched to."""
    found = []
    for steps in (flats.at_limit(values, True), flats.at_limit(values, False)):
        if (
            len(steps)
            and values[steps[0]] not in _NATURAL_LIMITS
            and not _at_rest(values)[steps[0]]
        ):
            near = np.sum(np.abs(values - values[steps[0]]) < np.ptp(values) / 5) - len(steps)
            if len(steps) <= _MOST_CLIPPED * len(values) and near > len(steps) / 2:
                found.append(steps)
    return found


def _flat_reasons(values: np.ndarray, time: pd.Index, angle: bool) -> np.ndarray:
    knots, reasons = find_knots(values, time), np.full(len(values), "", object)
    readings = values[knots.positions]
    if not flats.can_repeat(readings):
        for steps in flats.stuck_stretches(readings):
            switched = readings[steps[0]] in (readings.min(), readings.max())
            switched |= _at_rest(readings)[steps[0]]
            reasons[knots.around(steps)] = "" if switched else "stuck"
        for steps in [] if angle else _clipped(readings):
            reasons[knots.around(steps)] = "clipped"
    return reasons


def _reasons(values: np.ndarray, time: pd.Index, angle: bool) -> np.ndarray:
    if len(values) < FEWEST_READINGS or flats.can_repeat(values):
        return np.full(len(values), "", object)
    reasons = _flat_reasons(values, time, angle)
    if angle:
        return reasons
    live = values[(values != 0) & (reasons == "")]
    if len(live) < FEWEST_READINGS / 2:
        return reasons
    change = max(robust_sd(np.diff(live)), resolution(live))
    wanders = robust_sd(live - np.median(live)) > _WANDERING * change
    if wanders:
        reasons[_dropouts(values, change)] = "dropout"
    rest = np.flatnonzero(reasons == "")
    others = values[rest]
    _, which, counts = np.unique(levels(others), return_inverse=True, return_counts=True)
    if counts.max() > _RESTING * len(rest):
        events = np.abs(others - others[np.argmax(which == counts.argmax())])
        if np.sum(events > 0) >= FEWEST_READINGS:
            reasons[rest[events > _WILD * np.quantile(events[events > 0], 0.9)]] = "spike"
    elif wanders and len(rest) >= FEWEST_READINGS:
        away = departure(others)
        sd = local_sd(away, max(resolution(others), others.std() / 2 / _SPIKE_SDS), others - away)
        spikes = find_spikes(others, sd, _SPIKE_SDS)
        low, high = others[~spikes].min(), others[~spikes].max()
        if np.mean(others < low + _NEAR_REST * (high - low)) > 2 * _RESTING:
            # It comes and goes as the sun does, so a cloud may take it anywhere in its range.
            spikes &= np.abs(others - (low + high) / 2) > _OUT_OF_RANGE * (high - low)
        reasons[rest[spikes]] = "spike"
    return reasons


def _felt(measured: Measurements, steps: np.ndarray) -> bool:
    """Whether the measured series jumps with most of these steps, which shows them to be real."""
    known = np.flatnonzero(np.isfinite(measured.observed) & (measured.observed != 0))
    jumps = np.zeros(len(measured) + 1)
    jumps[known[1:]] = np.abs(np.diff(measured.observed[known]))
    sharp = np.maximum(jumps[steps], jumps[steps + 1]) > _FELT_SDS * robust_sd(jumps[known[1:]])
    return bool(sharp.mean() > 0.5)


def judge_conditions(measured: Measurements) -> dict[str, np.ndarray]:
    """Per condition, why each reading (N,) is suspect, or ""."""
    found = {}
    for name, column in measured.boundary.items():
        found[name], known = np.full(len(column), "", object), np.isfinite(column)
        found[name][known] = _reasons(
            column[known], measured._index[known], name in measured.angles
        )
    # Where several columns leap at once, it is the logger that did.
    leaping = sum(np.isin(reasons, ("spike", "dropout")) for reasons in found.values())
    for reasons in found.values():
        steps = np.flatnonzero((reasons == "spike") & (leaping == 1))
        if len(steps) and _felt(measured, steps):
            reasons[steps] = ""
    return found
