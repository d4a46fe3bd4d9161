"""Faults of the record are tested before any cause is blamed: each is mended, and the fit made again.

A fault is named only if it explains the residual better than the model's own faults would. The
causes are then those of the mended record. Nothing is mended for the calibration itself.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibro_jax._diagnosis.analysis import (
    ResidualAnalysis,
    analyse_residual,
)
from calibro_jax._diagnosis.best_fit import BestFit, find_best_fit
from calibro_jax._diagnosis.candidates import candidate_causes
from calibro_jax._diagnosis.clock_scan import ClockScan, Lateness
from calibro_jax._diagnosis.confirmation import STEPS_PER_COLUMN
from calibro_jax._diagnosis.errors_in_time import ErrorModel, lagged, weighted_span
from calibro_jax._diagnosis.modulation import scaled_effects
from calibro_jax._diagnosis.record_faults import CandidateRepair
from calibro_jax._diagnosis.widening import ABSORBS_ERROR, STRUCTURED
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._screening.target import FEWEST_READINGS

_STARTS = 4  # best runs, from which the least-squares fit is searched
# In units of deviance, which is minus twice a log likelihood. A mending must gain the first against
# white noise to be tried at all, and the second against every rival if error is left after it.
_WORTH_TRYING, _PLAINLY_BETTER = 16.0, 25.0
_PER_COLUMN = 3.0  # what each fitted amount costs an explanation
_MOST_LEFT = 0.7  # of the variance: a fault that leaves more is not what spoils the fit
_GROSS = 0.2  # A slow error can stand in for any offset, so one must leave no more than this.
_RESCANS = 3  # The first fit has bent to the wrong clock, so the scan is made again from the next.
_FADINGS = 1.5 * 1.6 ** np.arange(16)  # steps
_SLOWEST_SHARE = 1 / 10  # of the record: a slower transient cannot be told from drift
_LONGEST_WARM_UP = 3 * _SLOWEST_SHARE  # by when the slowest has fallen to 5%
_LAGS = (0.7, 2.0, 6.0)  # steps: a model that lacks a lag looks as if its clock were off
_FREELY = 1e3  # noise sds that a free column counts as moving the series by


@dataclass(frozen=True, eq=False)
class Search:
    """Where the least-squares fit is looked for."""

    design: np.ndarray  # (M, P)
    outputs: list[np.ndarray]  # (M, N) per series
    hints: np.ndarray  # (n, P)
    ranges: np.ndarray  # (2, P)
    spread: np.ndarray  # (P,), of the priors
    names: tuple[str, ...]
    priors: PriorTable


def best_fit_to(
    observations: list[Observation],
    search: Search,
    free: list[np.ndarray] | None = None,
    near: BestFit | None = None,
) -> BestFit:
    """From the best runs, and from the hints or a fit that is ``near``. `find_best_fit` explains ``free``."""
    free = free or [np.empty((len(o.weight), 0)) for o in observations]
    misfit = np.zeros(len(search.design))
    for outputs, o, columns in zip(search.outputs, observations, free):
        misses = o.weight * (outputs - o.observed) / o.noise_sd
        frame = weighted_span(o.weight, columns)
        misfit += np.sum(misses**2, axis=1) - np.sum((misses @ frame) ** 2, axis=1)
    nearest = search.design[np.argsort(misfit)[: _STARTS if near is None else 2]]
    starts = np.vstack([nearest, search.hints if near is None else near.parameters])
    return find_best_fit(observations, search.ranges, starts, free, search.priors)


class _Attempt:
    """The least-squares fit to one repair of each series."""

    def __init__(
        self, repairs: list[CandidateRepair], search: Search, near: BestFit | None = None
    ) -> None:
        self.repairs, self.search = repairs, search
        self.observations = [repair.observation for repair in repairs]
        free = [repair.free for repair in repairs]
        self.best = best_fit_to(self.observations, search, free, near)
        self.sensitivities = [
            np.hstack([jacobian * search.spread, _FREELY * o.noise_sd * columns])
            for jacobian, o, columns in zip(self.best.jacobians, self.observations, free)
        ]

    def with_repair(self, index: int, repair: CandidateRepair) -> "_Attempt":
        repairs = [repair if i == index else each for i, each in enumerate(self.repairs)]
        return _Attempt(repairs, self.search, self.best)

    @cached_property
    def analyses(self) -> list[ResidualAnalysis]:
        measured = [repair.measured for repair in self.repairs]
        tests = sum(len(candidate_causes(each)) for each in measured)
        parts = self.observations, measured, self.best.residuals, self.sensitivities
        names = self.search.names
        return [analyse_residual(*each, tests, names) for each in zip(*parts, self.best.variances)]

    def directions(self, index: int) -> np.ndarray:
        """Columns (N, k), not weighted, along which the fit can move the series."""
        o, columns = self.observations[index], self.sensitivities[index]
        _, singular, turn = np.linalg.svd(o.weight[:, None] * columns, full_matrices=False)
        return columns @ turn[: max(1, np.sum(singular > ABSORBS_ERROR * o.noise_sd))].T

    def fitted(self, index: int) -> np.ndarray:
        return self.observations[index].observed - self.best.residuals[index]

    def variance(self, index: int, extra: np.ndarray | None = None) -> float:
        """Of the residual as it is, or of what the directions and ``extra`` columns leave."""
        weight = self.observations[index].weight
        left = weight * self.best.residuals[index]
        if extra is not None:
            frame = weighted_span(weight, np.hstack([self.directions(index), extra]))
            left = left - frame @ (frame.T @ left)
        return max(float(left @ left / np.sum(weight > 0)), 1e-300)

    def fades_early(self, index: int) -> bool:
        """Whether a transient is over soon enough to tell it from a drift or a change of level."""
        repair = self.repairs[index]
        steps = repair.warm_up_steps(self.best.amounts[index], np.sqrt(self.variance(index)))
        return bool(steps <= _LONGEST_WARM_UP * repair.given.elapsed.sum())

    def is_white(self, index: int) -> bool:
        """Whether the residual shows no slow error: a quick look, which tests no cause."""
        o = self.observations[index]
        model = ErrorModel.of(self.best.residuals[index], o.weight, o.elapsed)
        effects = (o.weight[:, None] * self.directions(index))[o.weight > 0]
        return model.structure(effects[:, : len(effects) // STEPS_PER_COLUMN])[0] <= STRUCTURED

    def deviance(self, index: int, seen: np.ndarray, lags: bool = False) -> float:
        """At the steps ``seen``, under a slow error and with or without the confirmed causes."""
        o, candidates = self.observations[index], candidate_causes(self.repairs[index].measured)
        weight, plain = np.where(seen, o.weight, 0), [self.directions(index)]
        causes, taken = [np.ones((len(seen), 1))], set[str]()
        for cause in self.analyses[index].causes:
            if cause.confirmed and not taken & set(cause.alike):
                candidate = candidates[cause.boundary]
                causes.append(candidate.columns)
                if cause.scales:
                    scaled = self.sensitivities[index][
                        :, np.flatnonzero(np.isin(self.search.names, cause.scales))
                    ]
                    causes.append(scaled_effects(candidate.columns[:, : candidate.fewest], scaled))
                taken.add(cause.boundary)
        options = [plain, plain + causes] if taken else [plain]
        if lags:
            fitted = self.fitted(index)[:, None]
            slower = [lagged(fitted, o.elapsed, delay) - fitted for delay in _LAGS]
            options += [each + slower for each in options]
        model, costs = ErrorModel.of(self.best.residuals[index], weight, o.elapsed), []
        for columns in map(np.hstack, options):
            if columns.shape[1] < np.sum(weight > 0) / 2:
                value, rank = model.deviance((weight[:, None] * columns)[weight > 0])
                costs.append(value + _PER_COLUMN * rank)
        return min(costs, default=np.inf)


def _with_clock(attempt: _Attempt, index: int) -> _Attempt | None:
    start = replace(attempt.repairs[index], late=Lateness())
    count = np.sum(attempt.observations[index].weight > 0)
    for _ in range(_RESCANS):
        repair = attempt.repairs[index]
        scan = ClockScan(
            start.observation, attempt.fitted(index), attempt.directions(index), start.per_hour
        )
        late = scan.best()
        if (
            count * np.log(scan.misfit(repair.late) / max(scan.misfit(late), 1e-300))
            < _WORTH_TRYING / 4
        ):
            break
        attempt = attempt.with_repair(index, replace(repair, late=late))
    return attempt if attempt.repairs[index].late else None


def _mendings(attempt: _Attempt, index: int) -> Iterator[tuple[str, _Attempt]]:
    """Each fault that a linear look at the residual makes worth trying."""
    repair, count = attempt.repairs[index], np.sum(attempt.observations[index].weight > 0)
    plain = attempt.variance(index)

    def promising(columns: np.ndarray) -> float:
        left = attempt.variance(index, columns)
        adds = count * np.log(attempt.variance(index, columns[:, :0]) / left) > _WORTH_TRYING / 2
        return adds * count * np.log(plain / left)

    if "clock_offset" in repair.open and (shifted := _with_clock(attempt, index)):
        yield "clock_offset", shifted
    if "sensor_offset" in repair.open and promising(repair.constant()) > _WORTH_TRYING:
        yield "sensor_offset", attempt.with_repair(index, replace(repair, offset=True))
    fadings = _FADINGS[_SLOWEST_SHARE * repair.given.elapsed.sum() >= _FADINGS]
    if "warm_up" in repair.open and len(fadings):
        fading = min(fadings, key=lambda each: attempt.variance(index, repair.transient(each)))
        if promising(repair.transient(fading)) > _WORTH_TRYING:
            yield "warm_up", attempt.with_repair(index, replace(repair, fading=fading))


def _merit(code: str, before: _Attempt, after: _Attempt, index: int) -> float:
    """By how much a mending beats its rivals, or minus infinity if it is not to be named."""
    o, left = before.observations[index], after.variance(index) / before.variance(index)
    offset = code == "sensor_offset"
    gross = left < (_GROSS if offset else _MOST_LEFT)
    if -np.sum(o.weight > 0) * np.log(left) < _WORTH_TRYING or not (gross or after.is_white(index)):
        return -np.inf
    ours = theirs = o.weight > 0
    if code == "clock_offset":  # Both are judged on the same readings.
        source = after.repairs[index].late.sources(o.elapsed)
        ours = (after.observations[index].weight > 0) & ~np.append(False, np.diff(source) <= 0)
        ours &= np.isin(np.arange(len(source)), np.unique(source, return_index=True)[1])
        theirs = np.isin(np.arange(len(source)), source[ours])
    if code == "warm_up" and not after.fades_early(index):
        return -np.inf
    gain = before.deviance(index, theirs, code == "clock_offset") - after.deviance(index, ours)
    clean = not after.analyses[index].structured
    needed = -_PER_COLUMN if offset else _PLAINLY_BETTER / 4 if clean else _PLAINLY_BETTER
    return gain if (clean or gross) and gain > needed else -np.inf


def _together(
    attempt: _Attempt, index: int, tried: dict[str, _Attempt]
) -> tuple[set[str], _Attempt]:
    """Two faults, each of which hid the other, if between them they leave nothing but noise."""
    for pair in itertools.combinations(tried, 2):
        one, other = (tried[code].repairs[index] for code in pair)
        repair = replace(one, offset=one.offset or other.offset, fading=one.fading or other.fading)
        both = tried[pair[0]].with_repair(index, repair)
        if repair.late and not both.is_white(index):
            both = _with_clock(both, index) or both
        if both.is_white(index) and _merit(pair[0], attempt, both, index) > _PLAINLY_BETTER / 2:
            return set(pair), both
    return set(), attempt


def _mend(attempt: _Attempt, index: int) -> _Attempt:
    """With each fault of one series mended that deserves it, the plainest first."""
    if "unit_mismatch" in (repair := attempt.repairs[index]).open:
        attempt = attempt.with_repair(index, replace(repair, converted=True))
    while np.sum(attempt.observations[index].weight > 0) >= FEWEST_READINGS:
        tried = dict(_mendings(attempt, index))
        merits = {code: _merit(code, attempt, each, index) for code, each in tried.items()}
        if max(merits.values(), default=-np.inf) > -np.inf:
            best = max(merits, key=merits.__getitem__)
            codes, attempt = {best}, tried[best]
        else:
            codes, attempt = _together(attempt, index, tried)
        if not codes:
            break
        repair = attempt.repairs[index]
        attempt.repairs[index] = replace(repair, open=repair.open - codes)
    return attempt


def analyse_with_faults(
    repairs: list[CandidateRepair], search: Search
) -> tuple[BestFit, list[ResidualAnalysis]]:
    """The least-squares fit to the series as they are, and the analysis of each."""
    first = mended = _Attempt(repairs, search)
    for index in range(len(repairs)):
        mended = _mend(mended, index)
    if mended is first:
        return first.best, first.analyses
    return first.best, [
        replace(
            own,
            causes=left.causes,
            unexplained_sd=left.unexplained_sd,
            faults=repair.faults(amounts, np.sqrt(left.white_variance)),
        )
        for own, left, repair, amounts in zip(
            first.analyses, mended.analyses, mended.repairs, mended.best.amounts
        )
    ]
