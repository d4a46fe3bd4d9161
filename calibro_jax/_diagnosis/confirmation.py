"""Which boundary conditions, or what of the calendar, cause the error that is left.

Take the residual at the least-squares fit, and remove a constant and what the parameters can explain. Model
the rest as white noise plus an Ornstein–Uhlenbeck (OU) process in time. For each boundary condition, add a
cubic of it (two harmonics of an angle) and copies of it through first-order lags of 2, 8 and 32 steps, and of
128 and 512 in long records. Refit the noise by restricted maximum likelihood, and take the likelihood ratio.
Without the refit, the OU process swallows the cause. The calendar is tested alike, by four harmonics of the
day, a weekend with a day of its own, and a straight line.

The level is 1%, with a Bonferroni correction over the conditions of all series. Causes are accepted one at a
time, each tested given the earlier ones, so a condition that merely moves with the real cause is not blamed
too. Two that can each replace the other are reported as ``alike``.

A condition may also scale what a parameter does, as cold raises a cell's resistance. That error has either
sign at any value of the condition. So a tenth of the level goes to a second test: the condition times the
parameters' effects. Any error is largest where those effects are, so this test is calibrated on 24 copies of
the condition, shifted and reversed in time. ``scales`` names up to three parameters, by forward selection.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibro_jax._diagnosis import modulation
from calibro_jax._diagnosis.candidates import Candidate
from calibro_jax._diagnosis.errors_in_time import LONG, ErrorFit, ErrorModel, lagged, span

LEVEL = 0.01  # A false cause sends a modeller off to build the wrong thing.
_SCALING_SHARE = 0.1  # of that level, which is spent on causes that scale a parameter's effect
_SHAPE_DELAYS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # finer, to report a confirmed one
STEPS_PER_COLUMN = 3  # Effects may use up a third of the record, and leave the rest to the noise.
SPARE_STEPS = 4  # beyond the effects: the noise has three parameters
_MOST_BINS, _STEPS_PER_BIN = 12, 6  # of an effect's shape


@dataclass(frozen=True, eq=False)
class Cause:
    """The verdict on one boundary condition."""

    boundary: str
    p_value: float = 1.0  # corrected for the number of tests, and given the causes before it
    confirmed: bool = False
    alike: tuple[str, ...] = ()  # conditions that would explain the same error about as well
    delay: float | None = None  # time constant of its effect, in typical steps
    shape: np.ndarray | None = None  # (3, bins): the delayed condition, mean error and its sd
    r2: float | None = None
    r2_hdi: tuple[float, float] | None = None
    scales: tuple[str, ...] = ()  # the parameters whose effects it changes, if it acts chiefly so


class CauseTests:
    """The tests of one series.

    Args:
        model: The weighted residual at the usable steps.
        explained: Columns that the parameters or a constant account for, at the same steps.
        conditions: The candidate causes, at all steps.
        weight: Of all steps, 0 at a gap.
        elapsed: Before each of all steps.
        scalable: The effect of each parameter that a condition may scale, in noise sds at the usable steps.
    """

    def __init__(
        self,
        model: ErrorModel,
        explained: np.ndarray,
        conditions: dict[str, Candidate],
        weight: np.ndarray,
        elapsed: np.ndarray,
        scalable: dict[str, np.ndarray],
    ) -> None:
        self.model, self.explained, self.conditions = model, explained, conditions
        self.weight, self.elapsed = weight, elapsed
        self._scalable = scalable
        self._scalable_span = modulation.main_directions(scalable, len(explained))
        self._fits: dict[frozenset[str], ErrorFit] = {}
        room = len(model.residual) // STEPS_PER_COLUMN - explained.shape[1]
        self._features = {
            name: self._weighted(each.columns)[:, : max(room, each.fewest)]
            for name, each in conditions.items()
        }

    def _weighted(self, columns: np.ndarray) -> np.ndarray:
        return (columns * self.weight[:, None])[self.weight > 0]

    def effects(self, names: list[str]) -> np.ndarray:
        """The columns of the parameters and of the named conditions."""
        return np.hstack([self.explained, *(self._features[name] for name in names)])

    def _fit(self, names: list[str]) -> ErrorFit:
        key = frozenset(names)
        if key not in self._fits:
            self._fits[key] = self.model.fit(
                self.effects(names), self._fits.get(key - set(names[-1:]))
            )
        return self._fits[key]

    def _likelihood_ratio(self, given: list[str], full: ErrorFit) -> float:
        """Twice the gain of a fuller model in the likelihood of what the given conditions leave."""
        count, null = len(self.model.residual), self._fit(given)
        without = self.model.at(self.effects(given), full)
        left = full.white_variance * (count - full.columns) / (count - null.columns)
        gain = (count - null.columns) * np.log(without.white_variance / left)
        return gain + 2 * (without.log_likelihood - null.log_likelihood)

    def log_p_value(self, name: str, given: list[str]) -> float:
        """ln of the p-value of one condition, given others. The noise is refitted with it."""
        count = len(self.model.residual)
        if self.effects([*given, name]).shape[1] > count - SPARE_STEPS:
            return 0.0
        null, full = self._fit(given), self._fit([*given, name])
        added, free = full.columns - null.columns, count - full.columns - 2
        ratio = self._likelihood_ratio(given, full)
        if added < 1 or not ratio > 0:
            return 0.0
        # For white noise, this function of the ratio has exactly a Beta distribution.
        p_value = special.betainc(free / 2, added / 2, np.exp(-ratio / (count - null.columns)))
        return float(np.log(p_value)) if p_value > 1e-300 else min(-691.0, -ratio / 2)

    def _points(self, name: str) -> np.ndarray:
        return self.conditions[name].columns[self.weight > 0, : self.conditions[name].fewest]

    def _log_p_scaling(self, name: str, given: list[str]) -> float:
        """Likewise, of its scaling the parameters' effects. Only a logged condition can."""
        known, points = self.effects(given), self._points(name)
        added = self._scalable_span.shape[1] * points.shape[1]
        fits = 0 < added <= len(known) // STEPS_PER_COLUMN - known.shape[1]
        if self.conditions[name].undelayed is None or not fits:
            return 0.0
        return modulation.log_p_value(
            self.model, known, self._fit(given), points, self._scalable_span, np.log(LEVEL)
        )

    def _scaled_parameters(self, name: str, given: list[str]) -> tuple[str, ...]:
        """None, for a cause that shows more plainly by itself."""
        scaling = self._log_p_scaling(name, given) - np.log(_SCALING_SHARE)
        if scaling >= self.log_p_value(name, given):
            return ()
        known = self.effects(given), self._fit(given)
        return modulation.scaled_parameters(self.model, *known, self._points(name), self._scalable)

    def _accept(self, name: str, given: list[str], tests: int) -> None:
        """A cause that scales the parameters' effects has that much more to explain the error with."""
        if self._log_p_scaling(name, given) + np.log(tests / _SCALING_SHARE) < np.log(LEVEL):
            scaled = modulation.scaled_effects(self._points(name), self._scalable_span)
            self._features[name] = np.hstack([self._features[name], scaled])
            self._fits = {key: fit for key, fit in self._fits.items() if name not in key}

    def causes(self, tests: int) -> list[Cause]:
        """A verdict per condition, likeliest first. ``tests`` counts those of every series."""

        def corrected(name: str, given: list[str]) -> float:
            alone = self.log_p_value(name, given) - np.log(1 - _SCALING_SHARE)
            scaling = self._log_p_scaling(name, given) - np.log(_SCALING_SHARE)
            return min(alone, scaling) + np.log(tests)

        found: list[Cause] = []
        accepted: list[str] = []
        waiting = list(self.conditions)
        while waiting:
            scores = {name: corrected(name, accepted) for name in waiting}
            best = min(waiting, key=scores.__getitem__)
            if scores[best] > np.log(LEVEL):
                ranked = sorted(waiting, key=scores.__getitem__)
                return found + [
                    Cause(name, min(1.0, float(np.exp(scores[name])))) for name in ranked
                ]
            twins = [
                name
                for name in waiting
                if name != best
                and scores[name] < np.log(LEVEL)
                and corrected(best, [*accepted, name]) > np.log(LEVEL)
                and corrected(name, [*accepted, best]) > np.log(LEVEL)
            ]
            group = [best, *sorted(twins, key=scores.__getitem__)]
            # Of two that are alike, a condition that was logged says more than the calendar.
            group.sort(key=lambda name: self.conditions[name].undelayed is None)
            for name in group:
                alike = tuple(other for other in group if other != name)
                scales = self._scaled_parameters(name, accepted)
                delay = 0.0 if scales else self._delay(name, accepted)
                found.append(
                    Cause(name, float(np.exp(scores[name])), True, alike, delay, scales=scales)
                )
                waiting.remove(name)
            self._accept(group[0], accepted, tests)
            accepted.append(group[0])
        return found

    def _delay(self, name: str, given: list[str]) -> float:
        """The single lag through which the condition explains most."""
        if (smooth := self.conditions[name].undelayed) is None:
            return 0.0

        def score(delay: float) -> float:
            columns = self._weighted(lagged(smooth, self.elapsed, delay))
            effects = np.hstack([self.effects(given), span(columns)])
            noise = self._fit([*given, name])
            if len(effects) >= LONG:  # The noise is then known well enough to be held.
                return -self.model.at(effects, noise).white_variance
            return self._likelihood_ratio(given, self.model.fit(effects, noise))

        return max((d for d in _SHAPE_DELAYS if d <= len(self.model.residual) / 4), key=score)


def effect_shape(condition: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The condition, the mean error and its sd (3, bins), in bins of the condition."""
    edges = np.linspace(
        condition.min(), condition.max(), min(_MOST_BINS, len(condition) // _STEPS_PER_BIN) + 2
    )
    of_step = np.digitize(condition, edges[1:-1])
    members = [of_step == index for index in np.unique(of_step)]
    members = [m for m in members if m.sum() >= 3] or members
    return np.array(
        [[condition[m].mean(), residual[m].mean(), residual[m].std()] for m in members]
    ).T
