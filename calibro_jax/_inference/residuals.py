"""The least-squares fit of every series together, and what its residuals show."""

from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis, analyse_residual
from calibro_jax._diagnosis.best_fit import BestFit
from calibro_jax._diagnosis.bills import with_bill_errors
from calibro_jax._diagnosis.candidates import candidate_causes
from calibro_jax._diagnosis.mending import Search, analyse_with_faults, best_fit_to
from calibro_jax._diagnosis.record_faults import CandidateRepair
from calibro_jax._inference.changes import changes_in
from calibro_jax._inference.inputs import Variant
from calibro_jax._inference.offsets import fitted_offsets
from calibro_jax._inference.working import working_at
from calibro_jax._screening.unit_slips import find_unit_slip

_REACH = 0.15  # of the runs' range: further from its runs, an emulator can fit anything
_FARTHEST_GUESS = 3.0  # prior sds: a fit on a bound lies at infinity, where there is no gradient
_REWEIGHTINGS = 4  # bring the weights of a working record to within a few percent of their limit


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What least squares finds."""

    best: np.ndarray  # (P,)
    guesses: np.ndarray  # (n, P), unbounded: the best fit, and other places that the focus suggests
    errors: list[ResidualAnalysis]  # by series


def _search(variant: Variant) -> Search:
    pairing, focus, priors = variant.pairing, variant.focus, variant.priors
    design = pairing.design if focus is None else pairing.design[:, focus.active]
    own, ranges = design.shape[1], priors.ranges
    if variant.simulator is None:
        reach = _REACH * np.ptp(design, axis=0)
        near = np.clip(ranges[:, :own], design.min(0) - reach, design.max(0) + reach)
        ranges[:, :own] = np.where(near[0] < near[1], near, ranges[:, :own])
    hints = np.empty((0, own)) if focus is None else focus.guesses[:, focus.active]
    nearest = np.argmin(np.sum((design - hints[:, None]) ** 2 / design.var(0), axis=2), axis=1)
    return Search(
        design=np.hstack([design, pairing.offsets]),
        outputs=[each.outputs for each in variant.series],
        hints=np.hstack([hints, pairing.offsets[nearest]]),
        ranges=ranges,
        spread=priors.spread,
        names=priors.names,
        priors=priors.table,
    )


def reweighted(variant: Variant) -> Variant:
    """With any working records taken at the best fit, by iteratively reweighted least squares."""
    if all(each.working is None for each in variant.series):
        return variant
    search, best = _search(variant), None
    for remaining in reversed(range(_REWEIGHTINGS)):
        best = best_fit_to([each.observation for each in variant.series], search, near=best)
        series = [
            replace(
                each,
                working=working_at(
                    each.measured, each.observation.observed - residual, not remaining
                ),
            )
            for each, residual in zip(variant.series, best.residuals)
        ]
        variant = replace(variant, series=series)
    return variant


def _with_changes(
    variant: Variant, index: int, error: ResidualAnalysis, best: BestFit, spread: np.ndarray
) -> ResidualAnalysis:
    """With any changes of the parameters, and only the causes of what those leave."""
    each, priors = variant.series[index], variant.priors
    if each.measured._as_published:
        return error
    changes = changes_in(
        each.gaussian, each.surrogate, each.training, priors, best.parameters, error
    )
    if changes is None or not changes.found:
        return replace(error, changes=())
    tests = sum(len(candidate_causes(series.gaussian)) for series in variant.series)
    spreads = [spread[priors.names.index(change.parameter)] for change in changes.found]
    left = analyse_residual(
        each.observation,
        each.gaussian,
        np.nan_to_num(changes.residual),
        np.hstack([best.jacobians[index] * spread, changes.slopes * spreads]),
        best.variances[index],
        tests,
        priors.names,
    )
    return replace(
        error,
        changes=changes.found,
        causes=left.causes,
        unexplained_sd=left.unexplained_sd,
        faults=error.faults if left.structured else (),
    )


def diagnose(variant: Variant) -> Diagnosis:
    """Each series' faults, changes, causes and hidden error."""
    records, search, repairs = variant.pairing.records, _search(variant), []
    for each in variant.series:
        fitted = {offset.kind for offset in fitted_offsets(records) if offset.series == each.name}
        slip = find_unit_slip(
            each.gaussian.observed, each.gaussian._transform.restore(each.outputs)
        )
        repairs.append(
            CandidateRepair.of(each.observation, each.gaussian, slip, 0 in fitted, 1 in fitted)
        )
    best, errors = analyse_with_faults(repairs, search)
    errors = [
        _with_changes(variant, index, error, best, search.spread)
        for index, error in enumerate(errors)
    ]
    errors = [
        with_bill_errors(error, each.measured, slopes * search.spread, records[each.name].screened)
        if each.measured._allows_for_model_error
        else replace(error, widened_variance=0.0, widening=0.0)
        for error, each, slopes in zip(errors, variant.series, best.jacobians)
    ]
    guesses = search.priors.to_unbounded(np.vstack([best.parameters, search.hints]), np)
    return Diagnosis(best.parameters, np.clip(guesses, -_FARTHEST_GUESS, _FARTHEST_GUESS), errors)
