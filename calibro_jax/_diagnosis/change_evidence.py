"""The evidence that one parameter took another value for a stretch of a record, with the simulator taken as linear.

A slow error, a smooth drift, and a parameter that wanders or follows a condition all imitate a step. So a change
must beat the best of those, and the noise is fitted anew under each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from calibro_jax._diagnosis.errors_in_time import ErrorFit, ErrorModel

_BLOCKS = 48  # of the record, between whose edges every stretch is tried at once
# In typical steps. A simulator with a state follows a change of its parameter only so slowly.
_LAGS = (0.0, 4.0, 16.0, 64.0, np.inf)
_AMOUNTS = np.array([0.25, 1.0, 4.0])  # prior sds: the sds of a change's prior, each as likely
_SHORTEST_SHARE, _FEWEST_STEPS = 0.015, 2  # of a stretch: anything shorter is a spike
# Of a parameter's whole effect, in squares. The rest must show the value that it changed from.
_MOST_INSIDE = 0.85
_RIVAL_NATS = 12.0  # Parameters that the first look puts further behind the best are not refined.
_MOST_REFINED = 4
_NEAR, _GROWTH = (
    6,
    1.25,
)  # Dates are tried at each of so many steps from the best, and then further apart.
_WAVES = 24  # cosines over the record, which make a drift or a parameter's wandering
# Their amplitudes fall with these powers of their order: as those of noise, of a random walk, and of a smooth curve.
_SMOOTHNESS = (0.0, 1.0, 2.0)
_WANDERING = np.geomspace(1e-2, 1e7, 19)  # variances along the best-seen wave, over the noise's
_LEAST_VARIANCE = 1e-12  # of the largest column's square: what rounding leaves of a Gram matrix
_WHITE = ErrorFit(0.0, -30.0, 0.0, 1.0, 0)


class Stretch(NamedTuple):
    """The rows from ``start`` up to ``end`` in which one effect acts."""

    effect: int
    start: int
    end: int
    lag: float = 0.0


def during(
    values: np.ndarray, place: np.ndarray, starts: np.ndarray, ends: np.ndarray, lag: float
) -> np.ndarray:
    """Columns (n, m): what an effect (n,) adds if it acts only from each start up to each end.

    Under a first-order ``lag`` it builds up from nothing, and what it has built up fades after the end.
    """

    def from_row(first: np.ndarray) -> np.ndarray:
        first = np.atleast_1d(first)
        since = place[:, None] - np.append(place, np.inf)[first]
        if not lag:
            return (since >= 0) * values[:, None]
        before = np.append(0, values)[first]
        return (since >= 0) * (values[:, None] - before * np.exp(-(since.clip(0) + 1) / lag))

    return from_row(starts) - from_row(ends)


@dataclass(frozen=True, eq=False)
class Regression:
    """A weighted residual (n,), and weighted columns whose amounts are standard normal."""

    errors: ErrorModel
    known: np.ndarray  # (n, k), that every hypothesis has

    def projected(self, noise: ErrorFit) -> "Projected":
        """Under that noise."""
        return Projected(self, noise)

    def with_change(self, column: np.ndarray, noise: ErrorFit) -> tuple["Regression", float]:
        """With a change's column (n, 1) at the likeliest of its prior sds, and ln of what the others add."""
        each = [replace(self, known=np.hstack([self.known, sd * column])) for sd in _AMOUNTS]
        evidences = np.array([one.projected(noise).log_evidence for one in each])
        share = special.logsumexp(evidences - evidences.max()) - np.log(len(each))
        return each[evidences.argmax()], float(share)

    def effects(self, *further: np.ndarray) -> np.ndarray:
        """The known columns that rise above the errors, and any further ones."""
        residual = self.errors.residual
        loud = np.sum(self.known**2, axis=0) > np.mean(residual**2)
        return np.column_stack([self.known[:, loud], *further])[:, -max(1, len(residual) // 2) :]

    def noise(self, *further: np.ndarray) -> ErrorFit:
        """As it is once those columns too have taken what they can."""
        return self._audible(self.errors.fit(self.effects(*further)))

    def white_noise(self, *further: np.ndarray) -> ErrorFit:
        """Likewise, with no slow error."""
        return self._audible(self.errors.at(self.effects(*further), _WHITE))

    def _audible(self, noise: ErrorFit) -> ErrorFit:
        """A record with no noise gets some, so that its columns can still be factorised."""
        least = _LEAST_VARIANCE * np.sum(self.known**2, axis=0).max()
        return replace(noise, white_variance=float(np.fmax(noise.white_variance, least)))


class Projected:
    """The error's precision, with the known columns' amounts integrated out."""

    def __init__(self, regression: Regression, noise: ErrorFit) -> None:
        self._errors, self.noise, known = regression.errors, noise, regression.known
        self._point, residual = np.array([noise.log_ratio, noise.log_memory]), self._errors.residual
        solved, log_determinant = self._errors.solve(known, self._point)
        solved = solved / noise.white_variance
        factor = np.linalg.cholesky(np.eye(known.shape[1]) + known.T @ solved)
        self._factor, self._taken = factor, linalg.solve_triangular(factor, solved.T, lower=True)
        self.pull = self.times(residual[:, None])[:, 0]
        log_determinant += len(residual) * np.log(noise.white_variance)
        self.log_evidence = (
            -(log_determinant + residual @ self.pull) / 2 - np.log(np.diag(factor)).sum()
        )

    def times(self, columns: np.ndarray) -> np.ndarray:
        """The precision times columns (n, m)."""
        solved = self._errors.solve(columns, self._point)[0] / self.noise.white_variance
        return solved - self._taken.T @ (self._taken @ columns)

    def amounts(self) -> tuple[np.ndarray, np.ndarray]:
        """The known columns' posterior mean (k,) and covariance."""
        inverse = linalg.solve_triangular(self._factor, np.eye(len(self._factor)), lower=True)
        return inverse.T @ (self._taken @ self._errors.residual), inverse.T @ inverse

    def gains(self, columns: np.ndarray) -> np.ndarray:
        """The ln Bayes factor (m,) of a change along each column."""
        return _gains(self.pull @ columns, np.sum(columns * self.times(columns), axis=0))


def _gains(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    precisions = np.maximum(information, 0)[..., None] + _AMOUNTS**-2.0
    each = (scores[..., None] ** 2 / precisions - np.log(precisions * _AMOUNTS**2)) / 2
    return np.logaddexp.reduce(each, axis=-1) - np.log(len(_AMOUNTS))


@dataclass(frozen=True, eq=False)
class Located:
    """One effect's likeliest stretch."""

    stretch: Stretch
    log_factor: float  # over no change, summed over its dates and lags
    starts: tuple[int, int]  # the rows between which it starts, with 95% probability
    spare: float  # what that factor lacks of the likeliest stretch's own


class Scan:
    """The search of one residual, for ``effects`` (n, P) that are not weighted."""

    def __init__(self, regression: Regression, effects: np.ndarray) -> None:
        self.regression, self.effects = regression, effects
        self._weight, self.place = regression.errors.weight, np.cumsum(regression.errors.elapsed)
        self._count = len(effects)
        self._shortest = max(_FEWEST_STEPS, round(_SHORTEST_SHARE * self._count))
        self._acted = np.pad(
            np.cumsum((self._weight[:, None] * effects) ** 2, axis=0), ((1, 0), (0, 0))
        )

    def columns(self, stretch: Stretch) -> np.ndarray:
        """Weighted (n, m), for a stretch whose start or end may be an array."""
        effect, *rest = stretch
        return self._weight[:, None] * during(self.effects[:, effect], self.place, *rest)  # type: ignore[arg-type]

    def _is_allowed(self, effect: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        before, after = starts >= self._shortest, self._count - ends
        inside = self._acted[ends, effect] - self._acted[starts, effect]
        seen_outside = inside <= _MOST_INSIDE * self._acted[-1, effect]
        ended = (after == 0) | (after >= self._shortest)
        return before & (ends - starts >= self._shortest) & ended & seen_outside

    def first_look(self, projected: Projected) -> list[tuple[float, Stretch]]:
        """Each effect's rough ln Bayes factor and best stretch, with no lag. The likeliest comes first."""
        edges = np.unique(np.linspace(0, self._count, _BLOCKS + 1).round().astype(int))
        owner = np.searchsorted(edges, np.arange(self._count), "right")[:, None]
        inside, found = owner == np.arange(1, len(edges)), []
        # A change is as likely to last as to end, and any dates are as likely as any others.
        priors = np.where(edges == self._count, 2.0 * len(edges), len(edges) ** 2)
        for index, effect in enumerate(self._weight * self.effects.T):
            blocks = inside * effect[:, None]
            gram = np.add.reduceat(effect[:, None] * projected.times(blocks), edges[:-1])
            gram = np.pad(gram.cumsum(0).cumsum(1), (1, 0))
            scores, own = np.append(0, np.cumsum(projected.pull @ blocks)), np.diag(gram)
            gains = _gains(scores - scores[:, None], own + own[:, None] - 2 * gram)
            gains = np.where(
                self._is_allowed(index, edges[:, None], edges), gains - np.log(priors), -np.inf
            )
            start, end = edges[list(np.unravel_index(gains.argmax(), gains.shape))]
            found.append((float(special.logsumexp(gains)), Stretch(index, int(start), int(end))))
        return sorted(found, reverse=True)

    def _around(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows that thin out from this one on, and how many each stands for."""
        far = _NEAR * _GROWTH ** np.arange(1, np.log(self._count) / np.log(_GROWTH))
        away = np.append(np.arange(_NEAR + 1), far.round()).astype(int)
        rows = np.unique(np.clip(row + np.append(-away, away), 0, self._count))
        return rows, np.gradient(rows)

    def _along(
        self, projected: Projected, stretch: Stretch, side: str
    ) -> tuple[Stretch, np.ndarray, np.ndarray]:
        """With its start or its end at the likeliest row, and each row's ln Bayes factor times its prior."""
        for _ in range(4):
            rows, widths = self._around(getattr(stretch, side))
            tried = stretch._replace(**{side: rows})  # type: ignore[arg-type]
            gains = projected.gains(self.columns(tried))
            gains = np.where(self._is_allowed(*tried[:3]), gains, -np.inf)  # type: ignore[arg-type]
            best = int(rows[gains.argmax()]) if gains.max() > -np.inf else getattr(stretch, side)
            moved, stretch = abs(best - getattr(stretch, side)), stretch._replace(**{side: best})
            if moved < _NEAR:
                break
        return stretch, rows, gains + np.log(widths / self._count)

    def _dated(self, projected: Projected, stretch: Stretch) -> Located:
        ends, lags = 0.0, [lag for lag in _LAGS if not self.place[-1] / 4 < lag < np.inf]

        def by_lag() -> np.ndarray:
            columns = [self.columns(stretch._replace(lag=lag)) for lag in lags]
            return projected.gains(np.hstack(columns))

        for _ in range(2):
            lag = stretch.lag
            if stretch.end < self._count:
                stretch, _, gains = self._along(projected, stretch, "end")
                ends = (
                    np.log(2) + special.logsumexp(gains) - projected.gains(self.columns(stretch))[0]
                )
            stretch, rows, gains = self._along(projected, stretch, "start")
            lagging = by_lag()
            own, lasted = lagging[lags.index(lag)], np.ptp(self.place[stretch.start : stretch.end])
            # Under a lag that outlasts the stretch, the size of the change would never have been seen.
            lagging[[lasted < each < np.inf for each in lags]] = -np.inf
            stretch = stretch._replace(lag=lags[lagging.argmax()])
            if stretch.lag == lag:
                break
        total = special.logsumexp(gains) + special.logsumexp(lagging) - own - np.log(2 * len(lags))
        total += ends * (stretch.end < self._count)
        shares = np.cumsum(special.softmax(gains)) if total > -np.inf else np.ones(len(rows))
        low, high = rows[np.searchsorted(shares, [0.025, 0.975])]
        starts = min(int(low), stretch.start), max(int(high), stretch.start)
        return Located(stretch, float(total), starts, float(lagging.max() - total))

    def locate(self, projected: Projected, near: Stretch) -> Located:
        """From a first look. A change that ends and one that lasts are both tried."""
        kinds = {near, near._replace(end=self._count)}
        found = [self._dated(projected, each) for each in sorted(kinds)]
        best = max(found, key=lambda each: each.log_factor)
        total = float(special.logsumexp([each.log_factor for each in found]))
        return replace(best, log_factor=total, spare=best.spare + best.log_factor - total)

    def rivals(self, looks: Sequence[tuple[float, Stretch]]) -> list[Stretch]:
        """Those of a first look that are worth locating."""
        return [each for gain, each in looks[:_MOST_REFINED] if gain > looks[0][0] - _RIVAL_NATS]

    def waves(self, effect: np.ndarray) -> np.ndarray:
        """Weighted columns (n, k) of an effect (n,) that varies smoothly in time."""
        orders = np.arange(1, min(_WAVES, self._count // 3) + 1)
        share = (self.place - self.place[0]) / np.ptp(self.place)
        return (self._weight * effect)[:, None] * np.cos(np.pi * share[:, None] * orders)


def beside_rivals(projected: Projected, rivals: Sequence[np.ndarray]) -> float:
    """The ln evidence where any one of these sets of weighted columns (n, k) may act too. Their plainest come first."""
    gains = []
    for columns in rivals:
        gram, pull = columns.T @ projected.times(columns), projected.pull @ columns
        for power in _SMOOTHNESS:
            scales = np.arange(1.0, len(pull) + 1) ** -power
            seen, turn = np.linalg.eigh(gram * scales * scales[:, None])
            variances = _WANDERING[:, None] / max(seen[-1], 1e-300)
            factors = 1 + variances * seen.clip(0)
            each = variances * ((pull * scales) @ turn) ** 2 / factors - np.log(factors)
            gains.append(each.sum(1) / 2)
    rival = special.logsumexp(gains) - np.log(np.size(gains))
    return float(projected.log_evidence + np.logaddexp(0, rival) - np.log(2))
