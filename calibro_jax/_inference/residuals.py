"""The least-squares fit of every series together, and what its residuals show."""

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.bills import with_bill_errors
from calibro_jax._diagnosis.mending import Search, analyse_with_faults
from calibro_jax._diagnosis.record_faults import CandidateRepair
from calibro_jax._inference.inputs import PairedSeries
from calibro_jax._inference.offsets import fitted_offsets
from calibro_jax._inference.usable_runs import Pairing
from calibro_jax._model.observation import Observation
from calibro_jax._priors.priors import Priors
from calibro_jax._screening.unit_slips import find_unit_slip
from calibro_jax._search.focus import Focus

_REACH = 0.15  # of the runs' range: further from its runs, an emulator can fit anything


def analyse_residuals(
    series: list[PairedSeries],
    observations: list[Observation],
    priors: Priors,
    pairing: Pairing,
    focus: Focus | None,
) -> tuple[np.ndarray, np.ndarray, list[ResidualAnalysis]]:
    """The best fit (P,), other places (n, P) that the focus suggests, and each series' analysis."""
    design = pairing.design if focus is None else pairing.design[:, focus.active]
    own, ranges = design.shape[1], priors.ranges
    if series[0].training is not None:
        reach = _REACH * np.ptp(design, axis=0)
        near = np.clip(ranges[:, :own], design.min(0) - reach, design.max(0) + reach)
        ranges[:, :own] = np.where(near[0] < near[1], near, ranges[:, :own])
    hints = np.empty((0, own)) if focus is None else focus.guesses[:, focus.active]
    nearest = np.argmin(np.sum((design - hints[:, None]) ** 2 / design.var(0), axis=2), axis=1)
    hints = np.hstack([hints, pairing.offsets[nearest]])
    runs = [each.outputs for each in series]
    search = Search(
        np.hstack([design, pairing.offsets]),
        runs,
        hints,
        ranges,
        priors.spread,
        priors.names,
        priors.table,
    )
    offsets, repairs = fitted_offsets(pairing.records), []
    for each, o in zip(series, observations):
        fitted = {offset.kind for offset in offsets if offset.series == each.name}
        slip = find_unit_slip(
            each.measured.observed, each.measured._transform.restore(each.outputs)
        )
        repairs.append(CandidateRepair.of(o, each.measured, slip, 0 in fitted, 1 in fitted))
    best, errors = analyse_with_faults(repairs, search)
    errors = [
        with_bill_errors(
            error, o, each.measured, slopes * priors.spread, pairing.records[each.name].screened
        )
        for error, o, each, slopes in zip(errors, observations, series, best.jacobians)
    ]
    return best.parameters, hints, errors
