"""Series in which straight lines were drawn between coarser readings, or across a gap.

Two readings that happen to tie then make a long flat, which would pass for a stuck sensor.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._screening.neighbours import levels, resolution, stretches
from calibro_jax._time import clock

_FEWEST_KINKS = 20  # Fewer could be evenly spaced by chance.
_MOSTLY = 0.9  # A spike, or an angle that wraps round, leaves the lines here and there.
_LONGEST_SPACING = 60  # steps between knots: hours to minutes
_SHORTEST_LINE = 4  # values inside a gap: fewer do little harm
_CHANCE = 1e-3  # of so long a line in the whole record, if values lined up at random


@dataclass(frozen=True, eq=False)
class Knots:
    """The true readings among ``length`` values: all of them, unless the rest were interpolated."""

    positions: np.ndarray
    length: int
    spacing: int = 1  # in steps

    def around(self, chosen: np.ndarray) -> np.ndarray:
        """The positions of the values that these knots, given by their numbers, had a part in."""
        marked = np.isin(np.arange(len(self.positions)), chosen)
        return np.flatnonzero(np.interp(np.arange(self.length), self.positions, marked) > 0)


def find_knots(values: np.ndarray, time: pd.Index) -> Knots:
    """For known values (n,) at these times, which may have gaps between them."""
    every = Knots(np.arange(len(values)), len(values))
    if len(values) < 2 * _FEWEST_KINKS:
        return every
    steps = np.round(np.cumsum(clock.elapsed_steps(time)[0])).astype(int)
    rounding = 1.005 * resolution(values)
    bent = np.abs(np.diff(values, 2)) > 2 * rounding
    kinks = steps[1:-1][bent & (steps[2:] - steps[:-2] == 2)]
    for spacing in range(_LONGEST_SPACING, 1, -1) if len(kinks) >= _FEWEST_KINKS else ():
        counts = np.bincount(kinks % spacing)
        if counts.max() < _MOSTLY * len(kinks):
            continue
        positions = np.flatnonzero(steps % spacing == counts.argmax())
        off_line = np.abs(values - np.interp(steps, steps[positions], values[positions]))
        # A gap may have taken a knot, and the lines to it cannot be drawn again.
        line = (steps - counts.argmax()) // spacing
        drawn = np.isin(line, line[positions]) & np.isin(line + 1, line[positions])
        if drawn.any() and np.mean(off_line[drawn] <= rounding) >= _MOSTLY:
            return Knots(positions, len(values), spacing)
    return every


def filled_gaps(values: np.ndarray) -> list[np.ndarray]:
    """The positions inside each straight, sloping line that was drawn from one reading to a later one.

    A coarse sensor makes such lines by chance, but of values that it also gives at other times.
    """
    labels = levels(values)
    straight = np.abs(np.diff(labels, 2)) <= 2
    if np.sum(~straight) < _FEWEST_KINKS:  # no noise to tell a line from
        return []
    starts, lengths = stretches(straight)
    lines = starts[straight[starts]], lengths[straight[starts]]
    trials = np.sum(~straight) + len(lines[0])
    chance = (len(lines[0]) + 1) / (trials + 2)
    _, level, repeats = np.unique(labels, return_inverse=True, return_counts=True)
    found = []
    for start, length in zip(*lines):
        inside = start + 1 + np.arange(length)
        rare = length >= _SHORTEST_LINE and trials * chance**length < _CHANCE
        if rare and np.mean(repeats[level[inside]] == 1) > 0.5:
            found.append(inside)
    return found
