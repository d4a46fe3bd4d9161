"""How much of their error the members have in common, from how their residuals move together in time.

A fit takes up much of a short record's error, and bills overlap only in part. Both weaken the correlation
that is seen. So it is divided by the one that an error which is wholly common would leave.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibro_jax._fleet.residuals import Residuals

_CHANCE_SDS = 3.0  # A correlation of fewer standard errors is taken for chance.
_TRIALS = 32  # common errors that are simulated, over twelve times; more times need fewer
_CELLS = 4  # of a step, on which those are drawn
# The slow part of an error moves a fit most. So means over 4, 16, ... steps are tried too, while so many remain.
_COARSER, _FEWEST_TIMES = 4, 12
_LEAST_FREEDOM = 4.0  # With fewer degrees of freedom, a variance would have no posterior sd.


class CommonError(NamedTuple):
    """Of one series."""

    share: float = 0.0  # of the errors' variance
    freedom: float = np.inf  # the degrees of freedom with which that is known


class _Readings:
    """Those of all members end to end, with their times in typical steps."""

    def __init__(self, parts: Sequence[Residuals]) -> None:
        self.parts = parts
        self.seen = [each.seen & (each.seen.sum(1, keepdims=True) > 1) for each in parts]
        step = np.median(np.concatenate([each.step_seconds for each in parts]))
        times = self.joined(
            [
                np.where(np.isnan(p.seconds), np.arange(p.seen.shape[1]), p.seconds / step)
                for p in parts
            ]
        )
        # Stretches in which no member has a reading are closed up.
        self.times = np.unique(np.floor(times), return_inverse=True)[1] + times % 1
        self.members = self.joined([each.places[:, None] + 0 * each.seen for each in parts])
        # Each member's posterior covariance of its parameters, in units of their priors
        self.covariances = [
            np.linalg.inv(np.eye(p.slopes.shape[2]) + p.slopes.swapaxes(1, 2) @ p.slopes)
            for p in parts
        ]

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """From (n, N, ...) by batch."""
        return np.concatenate([each[seen] for each, seen in zip(arrays, self.seen)])

    def _left(self, columns: np.ndarray) -> np.ndarray:
        """Columns (m, k), less what each member's own parameters take up."""
        found, first = [], 0
        for part, seen, covariance in zip(self.parts, self.seen, self.covariances):
            own = np.zeros((*seen.shape, columns.shape[1]))
            own[seen] = columns[first : (first := first + seen.sum())]
            found.append(own - part.slopes @ (covariance @ (part.slopes.swapaxes(1, 2) @ own)))
        return self.joined(found)

    def left_of(self, errors: np.ndarray, pooled: bool) -> np.ndarray:
        """What the fit would leave of errors (m, k). A population's mean takes up a part too."""
        left = self._left(errors)
        if not pooled:
            return left
        slopes = self.joined([each.slopes for each in self.parts])
        own = self._left(slopes)
        return left - own @ np.linalg.lstsq(slopes.T @ own, slopes.T @ left)[0]

    def common(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws (m, count) of one white noise in time, averaged over each reading's step."""
        grid = np.arange(_CELLS * (int(self.times.max()) + 3)) / _CELLS
        walks = generator.standard_normal((count, len(grid))).cumsum(1) / np.sqrt(_CELLS)
        return np.transpose(
            [np.interp(self.times + 1, grid, w) - np.interp(self.times, grid, w) for w in walks]
        )


class _Blocks:
    """Each member's sums over blocks of time."""

    def __init__(self, readings: _Readings, length: int) -> None:
        count = int(readings.times.max() // length) + 1
        keys = readings.members * count + (readings.times // length).astype(int)
        keys, self._owners = np.unique(keys, return_inverse=True)
        self.members, self.times = np.unique(keys // count, return_inverse=True)[1], keys % count
        self.counts = np.bincount(self.times)
        self.pairs = float(self.counts @ (self.counts - 1))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """From (m,)."""
        return np.bincount(self._owners, values)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Those sums, with an RMS of 1 for each member."""
        sums = self.sums(values)
        squares = np.bincount(self.members, sums**2) / np.bincount(self.members)
        return sums / np.sqrt(squares[self.members] + 1e-300)

    def mean_product(self, sums: np.ndarray) -> float:
        """Of two members in the same block."""
        return float(np.sum(np.bincount(self.times, sums) ** 2) - sums @ sums) / self.pairs


def _at_one_length(
    blocks: _Blocks, residual: np.ndarray, common: np.ndarray, own: np.ndarray, taken: int
) -> CommonError:
    """``common`` and ``own`` (m, k) are what the fit would leave of errors of each kind and of one size."""
    scaled = blocks.scaled(residual)
    following = blocks.members[1:] == blocks.members[:-1]
    memory = min((np.sum(following * scaled[1:] * scaled[:-1]) / len(scaled)) ** 2, 0.99)
    apart = (1 + memory) / (1 - memory)  # Errors that last leave fewer independent times.
    seen, chance = blocks.mean_product(scaled), _CHANCE_SDS * np.sqrt(2 * apart / blocks.pairs)
    if not seen > chance:
        return CommonError()
    whole = np.mean([blocks.mean_product(blocks.sums(each)) for each in common.T])
    whole /= np.mean([blocks.sums(each) ** 2 for each in own.T]) + 1e-300
    times = blocks.pairs**2 / np.sum((blocks.counts * (blocks.counts - 1.0)) ** 2)
    share = (seen - chance**2 / seen) / np.clip(whole, seen, max(seen, 1))
    return CommonError(float(share), max(times / apart - taken, _LEAST_FREEDOM))


def common_error(parts: Sequence[Residuals], pooled: bool) -> CommonError:
    """The largest at any length of time. Where there are no dates, the same time is the same step."""
    if not any((each.seen.sum(1) > 1).any() for each in parts):
        return CommonError()
    readings, generator = _Readings(parts), np.random.default_rng(0)
    span, residual = readings.times.max() + 1, readings.joined([each.values for each in parts])
    count = int(np.clip(_TRIALS * _FEWEST_TIMES / span, 2, _TRIALS))
    common = readings.left_of(readings.common(count, generator), pooled)
    own = readings.left_of(generator.standard_normal((len(residual), 2)), pooled)
    found, length = [CommonError()], 1
    while length == 1 or span / length >= _FEWEST_TIMES:
        if (blocks := _Blocks(readings, length)).pairs:
            taken = pooled * parts[0].slopes.shape[2]
            found.append(_at_one_length(blocks, residual, common, own, taken))
        length *= _COARSER
    return max(found)
