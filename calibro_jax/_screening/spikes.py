"""Readings that leap away and straight back, which nothing that has a mass or a volume does."""

import numpy as np
from scipy import ndimage

from calibro_jax._screening.neighbours import departure, robust_sd, stretches

# Local sds. Noise passes the first once in a million readings. In a record that plainly has spikes,
# a reading beyond the second is likelier one of them than noise.
SPIKE_SDS, _AMONG_SPIKES, _PLAINLY = 5.0, 3.8, 3
_MOST_SHARE = 0.08  # A series with more is spiky by nature.
_LONGEST = 3  # steps; any longer departure is an event
_SHOULDER_SDS, _SHOULDER_SHARE = 3.0, 0.1  # A neighbour that follows this far shows a real event.
_AT_AN_END = 1.5  # times the threshold, since only one side can be seen
_WINDOW = 31  # readings, which fix a local sd to a fifth
_CHANCE_EXCESS = 1.35  # A local sd must be this much over the record's before it counts in full.
_SHARPEST = 16  # readings, from which the error per unit of sharpness is judged


def local_sd(
    departures: np.ndarray, least: float, level: np.ndarray, sharpness: np.ndarray | None = None
) -> np.ndarray:
    """The size of honest departures, which may grow at some times, levels or sharp changes."""
    sizes = np.abs(departures)
    overall = max(robust_sd(sizes), least)
    if len(calm := sizes[sizes < _AMONG_SPIKES * overall]):  # Spikes raise even a median.
        overall = max(float(np.sqrt(np.mean(calm**2))), least)
    sd = np.full(len(sizes), overall)
    keys = [np.arange(len(sizes)), level] + ([] if sharpness is None else [sharpness])
    for order in map(np.argsort, keys):
        # The upper quartile of a normal's size is 1.15 sd. A median would miss a rough third.
        near = ndimage.percentile_filter(sizes[order], 75, _WINDOW, mode="mirror") / 1.15
        share = np.clip((near / overall - _CHANCE_EXCESS) / _CHANCE_EXCESS, 0, 1)
        sd[order] = np.maximum(sd[order], overall + share * (near - overall))
    if sharpness is not None:
        top = np.argsort(sharpness)[-_SHARPEST:]
        excess = np.sqrt(np.maximum(sizes[top] ** 2 - (_CHANCE_EXCESS * overall) ** 2, 0))
        slope = np.quantile(excess / np.maximum(sharpness[top], overall), 0.65)
        sd = np.maximum(sd, slope * sharpness)
    return sd


def _is_spike(
    values: np.ndarray, calm: np.ndarray, group: np.ndarray, sd: float, threshold: float
) -> bool:
    """For consecutive positions that depart to one side. ``calm`` are those of the other readings."""
    place = np.searchsorted(calm, group[0])
    before, after = values[calm[max(place - 5, 0) : place]][::-1], values[calm[place : place + 5]]
    sides = [side for side in (before, after) if len(side)]
    level = np.median(np.concatenate([side[:4] for side in sides]))
    sign = np.sign(values[group[0]] - level)
    sizes = sign * (values[group] - level)
    needed = threshold * sd * (_AT_AN_END if len(sides) == 1 else 1) * (1 + (len(group) > 2))
    if sizes.min() < 0.8 * needed:
        return False
    shoulder = max(_SHOULDER_SDS * sd, _SHOULDER_SHARE * sizes.min())
    if any(sign * (side[0] - level) > shoulder for side in sides):
        return False
    if any(sizes.min() - sign * (np.median(side[:3]) - level) < sizes.min() / 2 for side in sides):
        return False  # a change of level
    if len(group) > 1 and len(after) and 0.15 < (ratio := sizes[-1] / sizes[-2]) < 0.85:
        tail = sizes[-1] * ratio ** np.arange(1, len(after) + 1)  # that a real event would leave
        return bool(tail @ (sign * (after - level)) < tail @ tail / 2)
    return True


def _beyond(values: np.ndarray, sd: np.ndarray, threshold: float) -> np.ndarray:
    found, away = np.zeros(len(values), bool), departure(values)
    side = np.sign(away) * (np.abs(away) > threshold * sd)
    if np.mean(side != 0) > 2 * _MOST_SHARE:
        return found
    calm = np.flatnonzero(side == 0)
    for start, length in zip(*stretches(side)):
        if side[start] and length <= _LONGEST:
            group = np.arange(start, start + length)
            found[group] = _is_spike(values, calm, group, sd[group].max(), threshold)
    return found


def find_spikes(values: np.ndarray, sd: np.ndarray, threshold: float = SPIKE_SDS) -> np.ndarray:
    """True at each spike among values (n,) that should vary slowly, but for noise of this sd (n,)."""
    found = _beyond(values, sd, threshold)
    if found.sum() >= _PLAINLY:
        found |= _beyond(values, sd, threshold * _AMONG_SPIKES / SPIKE_SDS)
    return found & (found.mean() <= _MOST_SHARE)
