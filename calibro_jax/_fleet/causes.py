"""Why the model misses across a fleet: the members' residuals, tested together.

Each member gives a score for each way in which a candidate could act: the product of its residual with
that shape, less what its own parameters could take up. With no such cause the scores have mean zero. They
are judged by their spread between members (a cluster-robust score test), so nothing rests on a model of the
errors. Causes are confirmed one at a time, and each must add to those before it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from calibro_jax._calibrator.problem import BILLS
from calibro_jax._diagnosis.candidates import DAY_OF_WEEK, TIME_OF_DAY, TREND
from calibro_jax._diagnosis.confirmation import LEVEL
from calibro_jax._fleet.records import FleetCause
from calibro_jax._fleet.residuals import Residuals
from calibro_jax._time.clock import SECONDS_PER_DAY, SECONDS_PER_YEAR

SEASON = "time of year"
_FARTHEST = 2.5  # sds of a condition: beyond, a cubic would be fitted to a few readings alone
_DELAYS, _STEPS_PER_DELAY = (2.0, 8.0, 32.0), 8  # as for a single log
_BINS = 8  # of an effect's shape
_MEMBERS_PER_SCORE = 5  # With fewer, the spread of the scores is too rough to condition on.


@dataclass(frozen=True, eq=False)
class _Candidate:
    series: str
    name: str
    scores: np.ndarray  # (n, k), the plainest first
    floor: (
        np.ndarray
    )  # (k, k): what the emulator's error could add, were it the same for all members
    plainest: int
    values: Sequence[np.ndarray] = ()  # (n, N) by batch, for its shape
    effects: Sequence[str] = ()  # of an input: what each score is of


def _standardised(values: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Over the whole fleet, and 0 where one is missing. None for what never changes."""
    known = np.concatenate([each[np.isfinite(each)] for each in values])
    if not len(known) or np.ptp(known) <= 1e-12 * np.abs(known).max():
        return None
    return [
        np.nan_to_num((each - known.mean()) / known.std()).clip(-_FARTHEST, _FARTHEST)
        for each in values
    ]


def _waves(turns: np.ndarray, count: int) -> np.ndarray:
    angles = 2 * np.pi * turns[..., None] * np.repeat(np.arange(1, count + 1), 2)
    return np.nan_to_num(np.cos(angles - np.tile([0, np.pi / 2], count)))


def _shapes(
    parts: Sequence[Residuals],
) -> Iterator[tuple[str, list[np.ndarray], list[np.ndarray], int]]:
    """Each candidate's name, its values and its columns (n, N, k) by batch, and how many make sense alone."""
    every = [each for part in parts for each in part.measured if each is not None]
    angles, names = (
        {a for each in every for a in each.angles},
        dict.fromkeys(n for each in every for n in each.boundary),
    )
    steps = np.median(np.concatenate([part.seen.sum(1) for part in parts]))
    delays = [
        d for d in _DELAYS if d <= steps / _STEPS_PER_DELAY and parts[0].settings.kind != BILLS
    ]
    for name in names:
        values = [part.column(name) for part in parts]
        if (scaled := _standardised(values)) is None:
            continue
        if name in angles:
            yield name, values, [_waves(each / 360, 2) for each in values], 2
            continue
        lags = ([signal.lfilter([1 / d], [1, 1 / d - 1], x) for d in delays] for x in scaled)
        yield (
            name,
            values,
            [np.stack([x, x**2 - 1, x**3 - 3 * x, *own], -1) for x, own in zip(scaled, lags)],
            1,
        )
    seconds = [np.where(part.seen, part.seconds, np.nan) for part in parts]
    if (scaled := _standardised(seconds)) is None:
        return
    step, days = (
        np.median(np.concatenate([part.step_seconds for part in parts])),
        [each / SECONDS_PER_DAY for each in seconds],
    )
    known = np.concatenate([each[np.isfinite(each)] for each in seconds])
    calendar = [
        (
            TREND,
            [each - known.min() / SECONDS_PER_DAY for each in days],
            [each[..., None] for each in scaled],
            1,
        )
    ]
    if np.ptp(known) > SECONDS_PER_YEAR / 2 > step:
        turns = [each / SECONDS_PER_YEAR % 1 for each in seconds]
        calendar.append(
            (SEASON, [12 * each + 1 for each in turns], [_waves(each, 2) for each in turns], 2)
        )
    if step <= SECONDS_PER_DAY:
        week = [(each + 3) % 7 for each in days]  # 1970 began on a Thursday.
        columns = [
            np.dstack([np.where(np.isnan(each), 0, (each >= 5) - 2 / 7), _waves(each / 7, 2)])
            for each in week
        ]
        calendar.append((DAY_OF_WEEK, week, columns, 1))
    if step < SECONDS_PER_DAY / 4:
        calendar.append(
            (TIME_OF_DAY, [24 * (each % 1) for each in days], [_waves(each, 2) for each in days], 2)
        )
    yield from (each for each in calendar if each[0] not in names)


class _Scorer:
    """The scores of one series."""

    def __init__(self, parts: Sequence[Residuals], count: int) -> None:
        self.parts, self.count = parts, count
        turned = [part.slopes.swapaxes(1, 2) for part in parts]
        self.solvers = [
            np.linalg.solve(t @ p.slopes + np.eye(t.shape[1]), t) for t, p in zip(turned, parts)
        ]

    def __call__(self, columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The scores (n, k) of columns by batch, and their floor."""
        size = columns[0].shape[2]
        scores, floor = np.zeros((self.count, size)), np.zeros((size, size))
        for part, solver, own in zip(self.parts, self.solvers, columns):
            own = own * part.seen[:, :, None]
            left = (own - part.slopes @ (solver @ own)).swapaxes(1, 2)
            scores[part.places] = (part.projected[:, None] @ own)[:, 0]
            errors = (left @ part.emulator).swapaxes(0, 1).reshape(scores.shape[1], -1)
            floor = floor + self.count * errors @ errors.T
        return scores, floor


def _p_value(scores: np.ndarray, floor: np.ndarray, given: np.ndarray) -> float:
    """That their mean is zero, once they are regressed on the scores (n, j) that are ``given``."""
    scores = scores - given @ np.linalg.lstsq(given, scores, rcond=1e-8)[0]
    covariance, total = scores.T @ scores + floor, scores.sum(0)
    sds = np.sqrt(np.diag(covariance)) + 1e-300
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    kept = values > 1e-6
    return (
        float(
            special.chdtrc(kept.sum(), np.sum((total / sds @ vectors[:, kept]) ** 2 / values[kept]))
        )
        if kept.any()
        else 1.0
    )


def _tested(candidate: _Candidate, given: np.ndarray) -> tuple[float, int]:
    """The p-value of its plainest form or of the whole, whichever is less, and that form's scores."""
    sizes = dict.fromkeys([candidate.plainest, candidate.scores.shape[1]])
    found = [(_p_value(candidate.scores[:, :k], candidate.floor[:k, :k], given), k) for k in sizes]
    return len(sizes) * min(found)[0], min(found)[1]


def _effect_shape(parts: Sequence[Residuals], values: Sequence[np.ndarray]) -> np.ndarray:
    """The mean error, in its own sds, against the cause. Each member's readings in a bin count as one."""
    known = [np.isfinite(each) & part.seen for part, each in zip(parts, values)]
    x = np.concatenate([each[own] for each, own in zip(values, known)])
    y = np.concatenate([part.values[own] for part, own in zip(parts, known)])
    owner = np.concatenate([part.places[np.nonzero(own)[0]] for part, own in zip(parts, known)])
    bins, rows = np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x), []
    for own in (bins == each for each in np.unique(bins)):
        sums = np.bincount(owner[own], y[own] - y[own].mean())
        rows.append((x[own].mean(), y[own].mean(), np.linalg.norm(sums) / own.sum()))
    return np.transpose(rows)


def _moved_parameter(candidate: _Candidate, given: np.ndarray) -> str:
    each = [
        _p_value(candidate.scores[:, [k]], candidate.floor[k, k, None, None], given)
        for k in range(len(candidate.effects))
    ]
    return candidate.effects[int(np.argmin(each))] if each else ""


def find_causes(
    residuals: Mapping[str, Sequence[Residuals]],
    inputs: Mapping[str, np.ndarray],
    pulls: np.ndarray,
    names: Sequence[str],
) -> tuple[FleetCause, ...]:
    """The likeliest first. ``pulls`` (n, P) are the slopes of each member's evidence by its prior's mean.

    An input (n,) is the same at all of a member's steps, so it can only move with its parameters, which
    are called ``names``, or with the level of its residual.
    """
    count, candidates, levels = len(pulls), [], []
    for series, parts in residuals.items():
        scorer = _Scorer(parts, count)
        levels.append(scorer([np.ones((*part.seen.shape, 1)) for part in parts]))
        for name, values, columns, plainest in _shapes(parts):
            candidates.append(_Candidate(series, name, *scorer(columns), plainest, values))
    moving = np.hstack([pulls, *(scores for scores, _ in levels)])
    floor = np.diag([0.0] * len(names) + [own.item() for _, own in levels])
    for name, column in inputs.items():
        if (scaled := _standardised([column])) is not None:
            scores = scaled[0][:, None] * moving
            candidates.append(
                _Candidate(
                    "", name, scores, floor, scores.shape[1], (), [*names, *[""] * len(levels)]
                )
            )
    # The population has been fitted to make these sum to zero, and an offset is no condition's doing.
    given = moving if count >= _MEMBERS_PER_SCORE * moving.shape[1] else np.zeros((count, 1))
    tests, found, worst = len(candidates), [], 0.0
    while candidates:
        results = {each: _tested(each, given) for each in candidates}
        best = min(candidates, key=lambda each: results[each][0])
        candidates.remove(best)
        worst = max(worst, min(1.0, tests * results[best][0]))
        alike, shape, scales = [], None, ""
        if worst < LEVEL:
            for other in (each for each in candidates if tests * results[each][0] < LEVEL):
                if (
                    tests
                    * _tested(best, np.hstack([given, other.scores[:, : results[other][1]]]))[0]
                    > LEVEL
                ):
                    alike.append(other.name)
            shape = _effect_shape(residuals[best.series], best.values) if best.values else None
            scales, given = (
                _moved_parameter(best, given),
                np.hstack([given, best.scores[:, : results[best][1]]]),
            )
        tested = int(best.scores.any(1).sum())
        found.append(
            FleetCause(
                best.series, best.name, worst, worst < LEVEL, tuple(alike), tested, scales, shape
            )
        )
    return tuple(found)
