"""Suspect readings of the measured series itself, judged beside the runs and the conditions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from calibro_jax._data.measurements import Measurements
from calibro_jax._screening import flats
from calibro_jax._screening.baseline import find_baseline, nearest_runs, with_slow_error
from calibro_jax._screening.interpolation import filled_gaps, find_knots
from calibro_jax._screening.neighbours import departure, resolution, robust_sd, stretches
from calibro_jax._screening.spikes import SPIKE_SDS, find_spikes, local_sd

FEWEST_READINGS = 30  # In a shorter series, a sharp turn cannot be told from a spike.
_MOST_DROPOUTS = 0.25  # of the readings: more zeros are a way of running
_DROPPED_SDS = 3.0  # A zero this far from what was expected is no reading.
_LEAST_SD = 0.005  # of the series' own, where no noise level is stated
_WITNESSES = 5  # the nearest runs, which may bear a flat stretch out
_FLAT = 1e-3  # of a run's range
_OWN_SHARE = 0.35  # of a spike against the runs, which the readings must show by themselves
_DAILY = 0.5  # A spike that returns at its hour on this share of the days is part of the day.


@dataclass(frozen=True, eq=False)
class Verdict:
    """Both are (n,)."""

    reasons: np.ndarray  # why a reading is suspect, or ""
    borne_out: np.ndarray  # true where it is sharp or flat, and the runs are so too


def _runs_are_flat(runs: np.ndarray, steps: np.ndarray) -> bool:
    """Whether some run holds one value over half of these steps, as a controller would."""
    there = runs[:_WITNESSES, steps]
    held = np.abs(there - np.median(there, axis=1, keepdims=True))
    tolerance = _FLAT * np.ptp(runs[:_WITNESSES], axis=1, keepdims=True)
    return bool(np.mean(held <= tolerance, axis=1).max() > max(0.5, 2.5 / len(steps)))


def _runs_are_straight(runs: np.ndarray, steps: np.ndarray) -> bool:
    """Whether some run follows a sloping line over these steps, as under a controller's ramp."""
    there = runs[:_WITNESSES, steps]
    line = np.linspace(there[:, 0], there[:, -1], len(steps), axis=1)
    return bool((np.abs(there - line).max(1) < _FLAT * np.ptp(line, axis=1)).any())


def _marked(steps: np.ndarray, conditions: list[np.ndarray]) -> bool:
    """Whether some condition is in a state of its own at these steps, and at no other."""
    return any(
        c[steps].min() > c[~steps].max() or c[steps].max() < c[~steps].min() for c in conditions
    )


def _daily(found: np.ndarray, time: pd.Index) -> np.ndarray:
    """Those of the steps found that come back at the same time on most days."""
    if not isinstance(time, pd.DatetimeIndex) or time.normalize().nunique() > len(time) / 4:
        return found & False
    minute = np.asarray(time.hour * 60 + time.minute)
    seen, offered = (np.bincount(minute, weights, 24 * 60) for weights in (found, None))
    return found & ((seen >= 3) & (seen > _DAILY * offered))[minute]


def _zeros_are_natural(raw: np.ndarray, runs: np.ndarray, conditions: list[np.ndarray]) -> bool:
    zero = raw == 0
    return bool(
        zero.mean() > _MOST_DROPOUTS
        or np.mean(np.abs(runs) <= _FLAT * np.ptp(runs, axis=1, keepdims=True)) > zero.mean() / 4
        or _marked(zero, conditions)
    )


def _least_sd(measured: Measurements, values: np.ndarray) -> float:
    stated = measured.noise_sd
    floor = _LEAST_SD * robust_sd(values - np.median(values)) if stated is None else 0.0
    floor = max(floor, 0.0 if stated is None else float(np.nanmin(stated)))
    return max(floor, 0.6 * resolution(values), 1e-6 * float(np.ptp(values)))


def judge_target(measured: Measurements, outputs: np.ndarray) -> Verdict:
    """For measurements with no gap, and outputs (M, n) in the same units."""
    raw, values = measured.observed, measured._transformed
    reasons, borne_out = np.full(len(raw), "", object), np.zeros(len(raw), bool)
    if len(raw) < FEWEST_READINGS or flats.can_repeat(raw):
        return Verdict(reasons, borne_out)
    scaled = measured._transform.simulated(outputs)
    nearest = nearest_runs(scaled, values)
    runs = outputs[nearest]
    conditions = [c for key, c in measured.boundary.items() if key not in measured.angles]

    knots = find_knots(raw, measured._index)
    read = knots.positions

    def flag(flat: np.ndarray, reason: str) -> None:
        """For a flat among the knots."""
        steps, judged = (each[reasons[each] == ""] for each in (knots.around(flat), read[flat]))
        if len(judged) and _runs_are_flat(runs, judged):
            borne_out[steps] = True
        else:
            reasons[steps] = reason

    zero = raw == 0
    doubtful = zero & (zero.any() and not _zeros_are_natural(raw, runs, conditions))
    limits = [flats.at_limit(raw[read], True), flats.at_limit(raw[read], False)]
    for line in filled_gaps(raw) if knots.spacing == 1 else ():
        if not _runs_are_straight(runs, line):
            reasons[line] = "interpolated"
    trusted = ~doubtful & (reasons == "")
    for flat in [*flats.stuck_stretches(raw[read], np.median(runs, axis=0)[read]), *limits]:
        trusted[knots.around(flat)] = False
    trusted |= trusted.sum() < FEWEST_READINGS / 2
    baseline = find_baseline(values, trusted, scaled[nearest], conditions)
    expected, miss = with_slow_error(baseline, values, trusted), values - baseline.expected
    least = _least_sd(measured, values[trusted])
    typical = max(robust_sd(departure(miss[trusted])), least)

    dropped = doubtful & (np.abs(expected - values) > _DROPPED_SDS * typical)
    below = zero.any() and np.median(runs[:_WITNESSES, zero]) < -typical
    if not (below and raw.min() == 0):
        reasons[dropped & ~_daily(dropped, measured._index)] = "dropout"
    for flat in limits:
        if len(steps := read[flat]) and (raw[steps[0]] != 0 or below):
            whole = len(stretches(flat - np.arange(len(flat)))[0]) == 1
            beyond = np.abs(expected[steps] - np.median(values)).mean()
            inside = beyond < abs(values[steps[0]] - np.median(values)) - _DROPPED_SDS * typical
            flag(flat, "clipped" if not inside else "stuck" if whole else "dropout")
    for flat in flats.stuck_stretches(raw[read], measured._transform.restore(expected)[read]):
        flag(flat, "stuck")

    rest = np.flatnonzero((reasons == "") & ~borne_out)
    if len(rest) >= FEWEST_READINGS:
        sd = local_sd(departure(miss[rest]), least, expected[rest], baseline.sharpness[rest])
        if isinstance(measured.noise_sd, np.ndarray):
            sd = np.maximum(sd, measured.noise_sd[rest])
        spikes = find_spikes(miss[rest], sd)
        own, left = np.abs(departure(values[rest])), np.abs(departure(miss[rest]))
        # Where the runs leap and the readings around are calm, it is the runs that are wrong.
        spikes &= ndimage.maximum_filter1d(own, 5) > _OWN_SHARE * left
        spikes &= ~_daily(spikes, measured._index[rest])
        reasons[rest[spikes]] = np.where(zero[rest[spikes]], "dropout", "spike")
        borne_out[rest] = (left < own / 2) & (own > SPIKE_SDS * typical) & ~spikes
    return Verdict(reasons, borne_out)
