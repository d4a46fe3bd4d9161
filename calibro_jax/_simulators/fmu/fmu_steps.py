"""How an FMU is taken through its inputs, so that each output belongs to the inputs of its own time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# Of a step. The standard lets new inputs reach the outputs only through a step, so where an output
# depends on an input directly, each step starts with one this short.
_INSTANT = 1e-6
# For a linear input that an FMU can only hold. Each holds its mean, so the error falls with their square.
_SUBSTEPS = 10


@dataclass(frozen=True, eq=False)
class Inputs:
    """Columns (N,) by variable at times (N,) in seconds, and their course between those."""

    seconds: np.ndarray
    columns: Mapping[str, np.ndarray]
    linear: frozenset[str]  # the columns that are interpolated; the others hold
    ends: bool  # whether a held value is that of the step before its time

    def at(self, name: str, times: np.ndarray) -> np.ndarray:
        """At one of its own times, a column has its own value."""
        if name in self.linear:
            return np.interp(times, self.seconds, self.columns[name])
        rows = np.searchsorted(self.seconds, times, "left" if self.ends else "right") - (
            not self.ends
        )
        return self.columns[name][np.clip(rows, 0, len(self.seconds) - 1)]

    def means(self, name: str, points: np.ndarray) -> np.ndarray:
        """Over each step between the points."""
        edges = np.union1d(points, self.seconds)
        if len(edges) == len(points):
            return self.at(name, (points[1:] + points[:-1]) / 2)
        total = np.append(0, np.cumsum(np.diff(edges) * self.means(name, edges)))
        return np.diff(total[np.searchsorted(edges, points)]) / np.diff(points)

    def table(self) -> np.ndarray | None:
        """For model exchange, as FMPy takes it. Each time is an event, so the solver steps over none."""
        if not self.columns:
            return None
        seconds = self.seconds.astype(float)
        # FMPy sees no event at the start, so a value that ends there changes an instant later.
        times = np.append(seconds[0], np.repeat(seconds, 2))
        times[1:3] += max(_INSTANT * (seconds[1] - seconds[0]), 1e-8 * abs(seconds[0]))
        columns = []
        for name, values in self.columns.items():
            before, after = values, values
            if name not in self.linear and self.ends:
                after = np.append(values[1:], values[-1])
            elif name not in self.linear:
                before = np.append(values[0], values[:-1])
            columns.append(np.append(values[0], np.column_stack([before, after])))
        arrays = [times, *columns]
        fields = [(name, each.dtype) for name, each in zip(["time", *self.columns], arrays)]
        return np.rec.fromarrays(arrays, dtype=fields).view(np.ndarray)


@dataclass(frozen=True)
class Abilities:
    """What an FMU for co-simulation declares."""

    varies_step: bool
    takes_slopes: bool


def _points(seconds: np.ndarray, step: float, varies: bool, parts: int) -> np.ndarray:
    if not varies:
        count = int(np.ceil(np.ptp(seconds) / step - _INSTANT))
        regular = seconds[0] + step * np.arange(count + 1)
        nearest = np.clip(np.round((seconds - seconds[0]) / step).astype(int), 0, count)
        same = np.abs(regular[nearest] - seconds) < _INSTANT * step
        regular[nearest[same]] = seconds[same]  # which differ from them by rounding alone
        return regular
    counts = parts * np.ceil(np.diff(seconds) / step - _INSTANT).clip(1).astype(int)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), seconds)


def co_simulation_steps(
    inputs: Inputs, step: float | None, abilities: Abilities, real: frozenset[str], direct: bool
) -> dict[str, Any]:
    """The communication points, and the inputs at each and over the step that it starts.

    ``real`` are the inputs that may be averaged, and ``direct`` whether an output may depend on one directly.
    """
    held = bool(inputs.linear) and not abilities.takes_slopes
    length = step or float(np.median(np.diff(inputs.seconds)))
    points = _points(
        inputs.seconds, length, abilities.varies_step, _SUBSTEPS if held and not step else 1
    )
    own = {name: inputs.at(name, points) for name in inputs.columns}
    middles = (points[1:] + points[:-1]) / 2
    over = {n: inputs.means(n, points) if n in real else inputs.at(n, middles) for n in own}
    slopes = {} if held else {n: np.diff(own[n]) / np.diff(points) for n in sorted(inputs.linear)}
    for name, slope in slopes.items():
        over[name] = over[name] - slope * np.diff(points) / 2
    # Outputs are read where they are wanted, or else on both sides of that.
    read = np.zeros(len(points), bool)
    read[np.searchsorted(points, inputs.seconds).clip(max=len(points) - 1)] = True
    read[np.searchsorted(points, inputs.seconds, "right") - 1] = True
    changed = np.any(
        [own[n] != np.append(own[n][0], over[n]) for n in own] or [read & False], axis=0
    )
    return {
        "points": points,
        "own": own,
        "over": over,
        "slopes": slopes,
        "read": read,
        "renew": read & changed & direct,
        "instant": _INSTANT * np.diff(points).min() * abilities.varies_step,
    }
