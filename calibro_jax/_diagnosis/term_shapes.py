"""The shapes that a missing term is a sum of, in groups that each have one amplitude.

Each cause has a group of its own: itself through first-order lags. Up to four more are shared:

- ``products``: a cause times itself, the output and each other condition, as a leak is wind times a
  difference of temperature.
- ``carried``: the slow part of a cause times each other condition, as when the wind carries off the
  heat that a fault has added.
- ``paths``: the effects of the parameters through which the causes mostly act, as they are and
  delayed. Without these, a parameter that merely resembles the fault would pass for identified.
- ``scaled``: the effect of a parameter that a cause scales, times that cause from an unknown level.

A slow error and white noise take the rest. The amplitudes have log-normal priors about the size of the error
that the best fit leaves. They are sampled with the simulator linearised and all else integrated out. Those
priors were chosen on seeds 100 to 123 of the box and the catchment, and the terms for a cause that scales on
those of the cell.

An amplitude is learnt only from what the parameters cannot imitate, and the record says nothing of the rest.
So the part of each group that lies within the parameters' reach has amounts and an amplitude of its own. That
amplitude has the prior of the one that shows, times a log-normal factor with a median of 1 and an sd of 1 in
its logarithm. The more of a shape the parameters can imitate, the more they are widened.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._diagnosis.candidates import DAY_OF_WEEK, TIME_OF_DAY, calendar_values, harmonics
from calibro_jax._diagnosis.errors_in_time import lagged, span
from calibro_jax._diagnosis.term_drivers import Drivers
from calibro_jax._time.clock import SECONDS_PER_DAY, seconds_per_step

# Time constants in steps. A record must be half as long again as one, or it is only a trend.
_DELAYS, _STEPS_PER_DELAY = (0, *(2 ** np.arange(11)).tolist()), 1.5
# In steps. Products of conditions and a parameter's paths get fewer lags, to keep the patterns few.
_PRODUCT_DELAYS, _PATH_DELAYS, _SLOW = (0, 2, 8, 32, 128), (1, 2, 4, 16), 32
_UNDELAYED = 3.0  # A delay takes from a path at once all that it gives back over several lags.
_IDLE = 0.01  # of the largest effect: a parameter with less has no path of its own
_SETTLING_SHARE = 0.25  # of the record, at most, over which a lag's first state is averaged
_UNKNOWN_START = 0.5  # in the cause's sds: how far a lag's first state, and the level, may be off
_MOST_HARMONICS = 8  # of the day
# A group keeps the patterns whose sd is this share of its first one's, up to so many.
_LEAST_PATTERN, _MOST_PATTERNS = 0.01, 48
SHARED = ("products", "carried", "paths", "scaled")


@dataclass(frozen=True, eq=False)
class TermShapes:
    """Fixed on the fitted record, so that the same amounts of them give the term in any period."""

    causes: tuple[str, ...]
    fitted: Drivers
    usable: np.ndarray  # (N,)
    path_weights: np.ndarray  # (P,)
    turns: tuple[np.ndarray, ...] = ()  # from each group's columns to its patterns
    scaled: tuple[tuple[str, int], ...] = ()  # a cause, and a parameter whose effect it scales

    @property
    def groups(self) -> tuple[str | None, ...]:
        """None for each cause's own, and then any of `SHARED`."""
        return (None,) * len(self.causes) + SHARED[: len(self.turns) - len(self.causes)]

    @property
    def owners(self) -> np.ndarray:
        """The group of each pattern."""
        return np.repeat(np.arange(len(self.turns)), [turn.shape[1] for turn in self.turns])

    def patterns(self, drivers: Drivers) -> np.ndarray:
        """(N, M), and NaN where a condition has a gap. Each group varies by 1 on the fitted record."""
        whole = self.fitted.continued_by(drivers)
        parts = [group @ turn for group, turn in zip(_Columns(self, whole).groups(), self.turns)]
        return np.hstack([np.empty((len(whole.time), 0)), *parts])[-len(drivers.time) :]


class _Columns:
    """The groups' columns over one period, scaled as on the fitted record."""

    def __init__(self, shapes: TermShapes, drivers: Drivers) -> None:
        self._shapes, self._drivers, fitted = shapes, drivers, shapes.fitted
        self._step = seconds_per_step(fitted.time)
        self._elapsed = drivers.elapsed(self._step)
        self._length = fitted.elapsed(self._step).sum()

    def _scaled(self, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        seen = fitted[self._shapes.usable]
        sd = seen.std(0)
        return (values - seen.mean(0)) / np.where(sd > 1e-12 * np.abs(seen).max(), sd, np.inf)

    def _condition(self, name: str) -> np.ndarray:
        return self._scaled(self._drivers.conditions[name], self._shapes.fitted.conditions[name])

    def _from_rest(self, name: str) -> np.ndarray:
        """A cause that comes and goes, as sun, wind or rain, is counted from 0: its mean acts too."""
        seen = self._shapes.fitted.conditions[name][self._shapes.usable]
        rests = -0.02 * seen.max() < seen.min() < 0.3 * seen.mean() and seen.shape[1] == 1
        return self._condition(name) + (seen.mean() / seen.std() if rests else 0.0)

    def _possible(self, delays: tuple[int, ...]) -> list[int]:
        return [delay for delay in delays if _STEPS_PER_DELAY * delay <= self._length]

    def _lag(self, values: np.ndarray, delay: float) -> np.ndarray:
        return lagged(values, self._elapsed, delay, min(delay, _SETTLING_SHARE * self._length))

    def _lags(self, values: np.ndarray, delays: tuple[int, ...]) -> np.ndarray:
        return np.hstack([self._lag(values, delay) for delay in self._possible(delays)])

    def _of_condition(self, name: str) -> np.ndarray:
        since = np.cumsum(self._elapsed)[:, None] - self._elapsed[0]
        starts = np.exp(-since / np.array([*self._possible(_DELAYS)[1:], np.inf]))
        return np.hstack([self._lags(self._from_rest(name), _DELAYS), _UNKNOWN_START * starts])

    def _of_calendar(self, name: str) -> np.ndarray:
        time, first = self._drivers.time, self._shapes.fitted.time
        values, level = calendar_values(time), np.ones((len(time), 1))
        count = int(
            np.clip(SECONDS_PER_DAY / (self._step or SECONDS_PER_DAY) / 2 - 0.4, 0, _MOST_HARMONICS)
        )
        daily = (
            harmonics(values[TIME_OF_DAY] / 24, count)
            / np.repeat(np.arange(1, count + 1), 2) ** 0.5
        )
        if name == TIME_OF_DAY:  # Occupants add and never take, so their mean is unknown too.
            return np.hstack([daily, level])
        if name == DAY_OF_WEEK:
            working = (values[DAY_OF_WEEK][:, None] < 5) * np.hstack([2 * level, daily])
            weekly = harmonics(values[DAY_OF_WEEK] / 7, 3) / 3
            return np.hstack(
                [working, self._lags(working[:, :1], _PRODUCT_DELAYS[1:4]) / 2, weekly, level]
            )
        start, end = first.tz_localize(None)[[0, -1]]
        share = np.asarray((time.tz_localize(None) - start) / (end - start)).clip(0, 1)[:, None]
        return np.hstack([share, share * np.abs(share) / 2, _UNKNOWN_START * level])

    def own(self) -> list[np.ndarray]:
        """The group of each cause."""
        logged = self._drivers.conditions
        return [
            (self._of_condition if c in logged else self._of_calendar)(c)
            for c in self._shapes.causes
        ]

    def groups(self) -> list[np.ndarray]:
        """In the order of `TermShapes.groups`."""
        shapes, drivers, fitted = self._shapes, self._drivers, self._shapes.fitted
        logged = [name for name in shapes.causes if name in drivers.conditions]
        if not logged:
            return self.own()
        output, products, carried = self._scaled(drivers.output, fitted.output)[:, None], [], []
        for name in logged:
            others = [self._condition(key) for key in fitted.conditions if key != name]
            centred, seen = self._condition(name), fitted.conditions[name]
            # A shower's square would dwarf every other column.
            tails = (self._scaled(seen, seen)[shapes.usable] ** 2).std(0) / np.sqrt(2)
            products.append((centred**2 - 1) / np.maximum(tails, 1))
            for raw, slow in zip(self._from_rest(name).T, self._lag(centred, _SLOW).T):
                products.append(raw[:, None] * np.hstack([output, *others]))
                carried.append(slow[:, None] * np.hstack(others or [output]))
        slopes = self._scaled(drivers.slopes, fitted.slopes)
        # Nothing says at which value of the cause a parameter that it scales has its stated meaning.
        scaled = [
            np.hstack([(c := self._condition(name)), (c**2 - 1) / 4, np.ones((len(c), 1))])
            * slopes[:, [i]]
            for name, i in shapes.scaled
        ]
        paths = shapes.path_weights * slopes
        return [
            *self.own(),
            self._lags(np.hstack(products), _PRODUCT_DELAYS),
            self._lags(np.hstack(carried), _PRODUCT_DELAYS),
            np.hstack([_UNDELAYED * paths, self._lags(paths, _PATH_DELAYS)]),
            *([np.hstack(scaled)] if scaled else []),
        ]


def _path_weights(own: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Large for a parameter whose effect, from step to step, is mostly that of the causes."""
    frame, changes = span(np.diff(own, axis=0)), np.diff(slopes, axis=0)
    total = np.sum(changes**2, axis=0) + 1e-300
    left = 1 - np.sum((frame.T @ changes) ** 2, axis=0) / total
    left *= len(changes) / max(len(changes) - frame.shape[1], 1)
    return np.clip(1 - left, 0, 1) * (slopes.std(0) > _IDLE * slopes.std(0).max())


def _turn(columns: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(columns.T @ columns)
    kept = np.flatnonzero(variances > _LEAST_PATTERN**2 * variances[-1])[-_MOST_PATTERNS:]
    return (directions[:, kept] / np.sqrt(columns.var(0).sum() or 1.0)).astype(np.float32)


def find_shapes(
    causes: tuple[str, ...],
    drivers: Drivers,
    usable: np.ndarray,
    scaled: tuple[tuple[str, int], ...] = (),
) -> TermShapes:
    """For the confirmed causes of one series. With none, there is no shape."""
    shapes = TermShapes(causes, drivers, usable, np.zeros(drivers.slopes.shape[1]), (), scaled)
    if not causes:
        return shapes
    own = np.hstack(_Columns(shapes, drivers).own())[usable]
    weights = _path_weights(own, drivers.slopes[usable])
    weights[[index for _, index in scaled]] = 1.0
    shapes = replace(shapes, path_weights=weights)
    return replace(
        shapes, turns=tuple(_turn(g[usable]) for g in _Columns(shapes, drivers).groups())
    )
