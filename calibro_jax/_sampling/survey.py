"""A thorough search for the modes of a density that nothing is known of.

A narrow mode has a small basin, in which few draws fall and none has a high density. They show
themselves by their slope instead: there the density falls on the way to every known mode. That
costs two evaluations a draw, where a local search costs a hundred.
"""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from calibro_jax._errors import Notice
from calibro_jax._sampling.mixture import MOST_COMPONENTS, Mixture
from calibro_jax._sampling.modes import (
    LaplaceMode,
    choose_starts,
    local_modes,
    mixture_on,
    nearest_better_order,
    prior_spread,
)
from calibro_jax._sampling.target import Target

_SURVEYS = 4  # If each finds a mode more often than not, all miss it in under one case in sixteen.
_FIRST_STARTS = 16  # find any mode whose basin holds a fifth of the prior, 97 times in 100
_PROBES = 8192  # per survey: they find a basin that holds a thousandth of the prior
_PROBE_STEP = 1e-3  # of the way to a mode
# Bound the cost of looking for further modes.
_PASSES, _STARTS_PER_PASS, _MOST_CANDIDATES = 3, 6, 1024
_VALLEY = 3.0  # nats: two modes with no deeper dip between them are one ridge
_MOST_COMPARED = 64  # modes, since each pair costs evaluations
_MATERIAL_SHARE = 0.01  # of the integral: a tenth of the largest standard error


def _distinct(modes: Iterable[LaplaceMode]) -> list[LaplaceMode]:
    """Heaviest first. A spike on top of a wide mode is a mode of its own."""
    kept: list[LaplaceMode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        if not any(_same(mode, known) for known in kept):
            kept.append(mode)
    return kept


def _same(first: LaplaceMode, second: LaplaceMode) -> bool:
    return first.holds(second.position) and second.holds(first.position)


def _survey(target: Target, generator: np.random.Generator, probes: int) -> list[LaplaceMode]:
    spread = prior_spread(target, generator)
    modes = local_modes(target, choose_starts(target, generator, spread, _FIRST_STARTS), spread)
    points = target.sample_prior(generator, probes)
    values = target.evaluate(points)[1]
    unexplained, new = np.flatnonzero(np.isfinite(values)), modes
    for _ in range(_PASSES):
        for mode in new[:MOST_COMPONENTS]:
            if len(unexplained):
                here = points[unexplained]
                nearer = target.evaluate(here + _PROBE_STEP * (mode.position - here))[1]
                unexplained = unexplained[nearer < values[unexplained]]
        if not len(unexplained):
            break
        some = unexplained[:_MOST_CANDIDATES]
        starts = some[nearest_better_order(points[some] / spread, values[some])[:_STARTS_PER_PASS]]
        found = local_modes(target, points[starts], spread)
        new = [mode for mode in found if not any(_same(mode, known) for known in modes)]
        modes, unexplained = modes + new, np.setdiff1d(unexplained, starts)
    return modes


def _ridges(target: Target, modes: list[LaplaceMode]) -> np.ndarray:
    """A label per mode, shared by those that a chain of straight lines joins with no valley."""
    ends = np.array([mode.position for mode in modes])
    share = np.linspace(0, 1, 9)[:, None, None, None]
    lines = ends[:, None] + share * (ends[None] - ends[:, None])
    values = target.evaluate(lines.reshape(-1, target.dimension))[1].reshape(lines.shape[:3])
    return connected_components(values.min(0) > np.minimum(values[0], values[-1]) - _VALLEY)[1]


def survey_modes(
    target: Target, generator: np.random.Generator, budget: int | None
) -> tuple[Mixture, list[Notice]]:
    """A mixture on all that independent surveys found, and a warning if that may not be all."""
    # Under a budget, the surveys' two evaluations a probe take about half as many again.
    probes = _PROBES if budget is None else int(np.clip(budget / (4 * _SURVEYS), 1, _PROBES))
    surveys = [_survey(target, generator, probes) for _ in range(_SURVEYS)]
    modes = _distinct(itertools.chain(*surveys))[:_MOST_COMPARED]
    mixture = mixture_on(target, modes)
    ridge = _ridges(target, modes)
    shares = np.bincount(ridge, special.softmax([mode.log_mass for mode in modes]))

    def share_without(found: list[LaplaceMode]) -> float:
        met = [any(_same(mode, other) for other in found) for mode in modes]
        return float(np.delete(shares, ridge[met]).sum())

    if (left_out := share_without(modes[:MOST_COMPONENTS])) > _MATERIAL_SHARE:
        message = (
            f"The density has at least {len(shares)} separate modes, and the sampler starts from "
            f"{MOST_COMPONENTS}. The others hold about {left_out:.0%} of the integral, which may be "
            "missed. Remove any symmetry, or integrate each region under a prior of its own."
        )
        return mixture, [Notice("many_modes", message, left_out)]
    missed = [share for survey in surveys if (share := share_without(survey)) > _MATERIAL_SHARE]
    if missed:
        message = (
            f"{len(missed)} of {_SURVEYS} independent searches missed modes that hold up to "
            f"{max(missed):.0%} of the integral. Those are included, but others may have escaped "
            "every search. Compare seeds, or give a prior that is closer to the modes."
        )
        return mixture, [Notice("searches_disagree", message, max(missed))]
    return mixture, []
