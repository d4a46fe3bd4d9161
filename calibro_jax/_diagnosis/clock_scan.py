"""The offset of the clock, constant or with one jump, that best lines readings up with a fit."""

from dataclasses import dataclass

import numpy as np

from calibro_jax._diagnosis.errors_in_time import span
from calibro_jax._model.observation import Observation
from calibro_jax._time.clock import steps_later

_FARTHEST_SHARE = 1 / 6  # of the record
_FARTHEST_HOURS, _FARTHEST_STEPS = 14, 30  # the furthest time zone, or else so many steps
_MOST_TRIED = 128  # offsets in a first, coarse scan
_SHORTEST_SHARE = 0.08  # of the record, on either side of a jump
_JUMP_GAIN = 0.75  # A jump must leave no more than this share of a constant offset's misfit.


@dataclass(frozen=True)
class Lateness:
    """By how many steps the stamps run late: ``before`` the step ``cut``, and ``after`` it."""

    before: int = 0
    after: int = 0
    cut: int = 0

    def __bool__(self) -> bool:
        return bool(self.before or self.after)

    def sources(self, elapsed: np.ndarray) -> np.ndarray:
        """For each simulated step, the position of its reading, or -1."""
        late = np.where(np.arange(len(elapsed)) < self.cut, self.before, self.after)
        return steps_later(elapsed, late)


class ClockScan:
    """For readings as they are stamped, a fitted series (N,), and columns that it may yet move along."""

    def __init__(
        self, o: Observation, fitted: np.ndarray, columns: np.ndarray, per_hour: float | None
    ) -> None:
        self._o, self._fitted, self._per_hour = o, fitted, per_hour
        free = np.column_stack(
            [np.ones(len(fitted)), fitted - fitted[o.weight > 0].mean(), columns]
        )
        self._frame = span(o.weight[:, None] * free)

    def _left(self, late: Lateness) -> tuple[np.ndarray, np.ndarray]:
        """The squares (N,) that the columns leave, and where there is a reading."""
        o, source = self._o, late.sources(self._o.elapsed)
        seen = (source >= 0) & (o.weight[source] > 0) & (o.weight > 0)
        miss, frame = (o.weight * (o.observed[source] - self._fitted))[seen], self._frame[seen]
        squares = np.zeros(len(seen))
        squares[seen] = (miss - frame @ np.linalg.lstsq(frame.T @ frame, frame.T @ miss)[0]) ** 2
        return squares, seen

    def misfit(self, late: Lateness) -> float:
        """The mean square, at this lateness."""
        squares, seen = self._left(late)
        enough = seen.sum() > max(np.sum(self._o.weight > 0) / 2, 2 * self._frame.shape[1])
        return float(squares.sum() / seen.sum()) if enough else np.inf

    def _constant(self) -> Lateness:
        farthest = max(_FARTHEST_STEPS, _FARTHEST_HOURS * (self._per_hour or 0))
        farthest = int(min(farthest, _FARTHEST_SHARE * len(self._fitted)))
        stride, best = max(1, -(-2 * farthest // _MOST_TRIED)), 0
        for reach, step in ((farthest // stride * stride, stride), (stride - 1, 1)):
            tried = sorted(range(best - reach, best + reach + 1, step), key=abs)
            best = min(tried, key=lambda late: self.misfit(Lateness(late, late)))
        return Lateness(best, best)

    def _jumping(self, constant: int) -> Lateness:
        """One side keeps time or is an hour from the other, as at a change to daylight saving."""
        hour, count = round(self._per_hour or 0), len(self._fitted)
        near = {0, constant, 2 * constant, hour, -hour, constant + hour, constant - hour}
        near |= {late + step for late in (constant, 2 * constant) for step in (-1, 1)}
        running = {}
        for late in near:
            squares, seen = self._left(Lateness(late, late))
            if seen.any():
                running[late] = np.cumsum(
                    np.where(seen | (self._o.weight == 0), squares, np.median(squares[seen]))
                )
        edge, options = max(int(_SHORTEST_SHARE * count), 1), []
        for a, b in ((a, b) for a in running for b in running if a != b):
            if 0 in (a, b) or abs(a - b) == hour:
                totals = (running[a] + running[b][-1] - running[b])[edge:-edge]
                options.append((totals.min(), Lateness(a, b, edge + int(totals.argmin()) + 1)))
        likeliest = [late for _, late in sorted(options, key=lambda each: each[0])[:6]]
        return min(likeliest, key=self.misfit, default=Lateness())

    def best(self) -> Lateness:
        """No lateness, unless some fits better."""
        constant = self._constant()
        jumping = self._jumping(constant.after)
        return jumping if self.misfit(jumping) < _JUMP_GAIN * self.misfit(constant) else constant
