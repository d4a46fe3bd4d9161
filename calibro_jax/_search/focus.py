"""How to emulate an ensemble for these measurements: which runs, which warps and which kernel."""

from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._emulator.processes import SHARED_VARIANCE_RUNS
from calibro_jax._emulator.shared_kernel import Form, SharedKernel
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._search.ladder import typical_error, with_combination
from calibro_jax._search.misses import Misses
from calibro_jax._search.particles import allowance, optimistic_chi_square, sensitivity, settle
from calibro_jax._search.roughness import rough_runs
from calibro_jax._search.screening import effects, inert
from calibro_jax._search.survey import Region, Survey, survey

_CLEAR_GAIN = 0.6  # Fewer runs are emulated only for this share of the error, or less.
_EXACT_ENOUGH = 0.05  # of the tolerance's sd: a smaller error is no reason to emulate fewer runs
# The emulator is trusted up to this many times its largest variance among the particles, and in any
# case while its error is no larger than the measurements'.
_TRUSTED_FACTOR = 10.0
# Variances. Once most particles have under the first, those over the second are there only by doubt.
_KNOWN, _DOUBTFUL = 0.1, 0.3
_RESOLVED = 1.0  # the emulator's error over the posterior, in units of the measurements'
_DISOWNED = 2.7  # times the trusted variance, where the density has dropped by `EXTRAPOLATION_COST`
_MOST_LESSONS = 3  # bound the cost of refitting an emulator to the runs that it is wrong about
_MOST_MODES, _SAME_MODE = 8, 3.0  # that the sampler is told of; the second is in their own sds
_LEAST_NEIGHBOURS = 25  # runs that set the emulator's variance; its scale is then good to 30%


@dataclass(frozen=True, eq=False)
class Focus:
    """The choices. Where ``runs`` leaves some out, ``overview`` is the form for all of them."""

    runs: np.ndarray  # (m,)
    form: Form
    overview: Form
    weights: np.ndarray  # (m,), by which each run's left-out error sets the variance
    trusted_uncertainty: float | None  # as `SharedKernel.moments` gives it, less the nugget
    levels: tuple[float, ...]  # per series, the sd of the best fit's residual
    guesses: np.ndarray  # (n, P): the modes, the best first, and then the evidence's best fit
    particles: tuple[
        np.ndarray, ...
    ]  # (n, P), unbounded: of the posterior, and last of the evidence

    @property
    def active(self) -> np.ndarray:
        """False for each parameter that is inert, and so is held at its prior."""
        return self.form.roughness > 0


def _uncertainty(emulator: SharedKernel, region: Region) -> np.ndarray:
    return emulator.moments(region.particles.parameters[region.particles.weighty])[1]


def _without_doubtful(region: Region) -> Region:
    """A place where the emulator knows little has no claim on a posterior that is known elsewhere.

    The search goes on looking there, and says so if its runs end first.
    """
    particles = region.particles
    if np.median(particles.variance[particles.weighty]) > _KNOWN:
        return region
    weighty = particles.weighty & (particles.variance < _DOUBTFUL)
    return replace(region, particles=replace(particles, weighty=weighty))


def _trusted(emulator: SharedKernel, found: Survey) -> float:
    largest = max(_uncertainty(emulator, r).max() for r in found.regions) - emulator.form.nugget
    return float(max(_TRUSTED_FACTOR * largest, found.regions[0].tolerance / emulator.spread.sum()))


def _mistaken(emulator: SharedKernel, others: np.ndarray, found: Survey) -> np.ndarray:
    """True for each of the poor runs (n, P) that an emulator of other runs neither disowns nor rejects."""
    first = found.regions[0]
    coefficients, uncertainty = emulator.moments(others)
    misses = emulator.mean + coefficients @ emulator.axes.T
    square = optimistic_chi_square(emulator, misses, uncertainty, first.tolerance)
    fits = square < first.particles.expected.min() + allowance(others.shape[1])
    return fits & (uncertainty - emulator.form.nugget < _DISOWNED * _trusted(emulator, found))


def _taught(
    emulator: SharedKernel, runs: np.ndarray, design: np.ndarray, found: Survey
) -> tuple[np.ndarray, SharedKernel] | None:
    """The runs and their emulator, with the poor runs added that it took for good. None if it goes on erring."""
    first = found.regions[0]
    misfit = np.sum(first.misses**2, axis=1) / first.tolerance
    poor = np.flatnonzero(misfit > first.particles.expected.min() + 2 * allowance(design.shape[1]))
    for lesson in range(_MOST_LESSONS + 1):
        others = np.setdiff1d(poor, runs)
        if not (wrong := _mistaken(emulator, design[others], found)).any():
            return runs, emulator
        runs = np.union1d(runs, others[wrong])
        if lesson == _MOST_LESSONS or len(runs) > SHARED_VARIANCE_RUNS:
            break
        emulator = SharedKernel.fit(design[runs], first.misses[runs], emulator.form)
    return None


def _choose_runs(design: np.ndarray, found: Survey) -> tuple[np.ndarray, SharedKernel]:
    """The rung that knows the densities best, if it is plainly better than a larger one."""
    first = found.regions[0]

    def error(emulator: SharedKernel) -> float:
        root = max(np.mean(np.sqrt(_uncertainty(emulator, region))) for region in found.regions)
        return root * np.sqrt(emulator.spread.sum() / first.tolerance / first.precision)

    runs, chosen = np.arange(len(design)), first.ladder.rungs[0].emulator
    for depth, rung in enumerate(first.ladder.rungs[1:], start=1):
        rungs = [r.ladder.rungs[min(depth, len(r.ladder.rungs) - 1)] for r in found.regions]
        own, emulator = np.unique(np.concatenate([each.runs for each in rungs])), rung.emulator
        if (
            len(own) > SHARED_VARIANCE_RUNS
            or not rung.useful
            or error(chosen) < _EXACT_ENOUGH
            and len(runs) <= SHARED_VARIANCE_RUNS
        ):
            continue
        if len(own) > len(rung.runs):
            emulator = SharedKernel.fit(design[own], first.misses[own], emulator.form)
        enough = max(_CLEAR_GAIN * error(chosen), _EXACT_ENOUGH)
        taught = _taught(emulator, own, design, found) if error(emulator) < enough else None
        if taught and error(taught[1]) < enough:
            runs, chosen = taught
    return runs, chosen


def _nearness(emulator: SharedKernel, design: np.ndarray, region: Region) -> np.ndarray:
    """A weight (m,) per run, which falls with its rank in distance from the particles."""
    weighty = region.particles.parameters[region.particles.weighty]
    ranks = emulator.squared_distances(design, weighty).argsort(0).argsort(0)
    return np.mean(1 / (1 + (ranks / _LEAST_NEIGHBOURS) ** 2), axis=1)


def _modes(region: Region, priors: PriorTable) -> list[np.ndarray]:
    """The parameters (P,) of each distinct mode that the particles lead to, the best first."""
    ladder, u = region.ladder, region.particles.positions[region.particles.weighty]
    for _ in range(2):
        u = settle(ladder, priors, u, region.tolerance, None)
    rungs, misses, _ = ladder.consult(priors.to_parameters(u, np))
    left = np.argsort(np.sum(misses**2, axis=1) / region.tolerance + np.sum(u**2, axis=1))
    modes: list[np.ndarray] = []
    while len(left) and len(modes) < _MOST_MODES:
        modes.append(priors.to_parameters(u[left[0]], np))
        slopes = sensitivity(ladder.rungs[rungs[left[0]]].emulator, priors, u[left[:1]])[0]
        offsets = u[left] - u[left[0]]
        squares = np.sum((offsets @ slopes) ** 2, axis=1) / region.tolerance + np.sum(
            offsets**2, axis=1
        )
        left = left[squares > _SAME_MODE**2]
    return modes


def _without_inert(
    emulator: SharedKernel,
    design: np.ndarray,
    misses: np.ndarray,
    region: Region,
    priors: PriorTable,
) -> SharedKernel:
    weighty = region.particles.parameters[region.particles.weighty]
    effect = effects(emulator, priors, weighty, np.random.default_rng(0)) / np.sqrt(
        region.tolerance
    )
    if not (held := inert(effect) & ~priors.tied).any():
        return emulator
    form = emulator.form
    if combined := form.combination is not None:  # Its lengths are not those of single parameters.
        form = Form.first(design, True, form.kernel)
    form = replace(form, roughness=form.roughness * ~held, bend=form.bend * ~held)
    reduced = SharedKernel.fit(design, misses, form)
    reduced = with_combination(design, misses, reduced) if combined else reduced
    allowed = typical_error(emulator) + _EXACT_ENOUGH * np.sqrt(region.tolerance)
    return reduced if typical_error(reduced) <= allowed else emulator


def choose_focus(design: np.ndarray, series: list[Misses], priors: PriorTable) -> Focus:
    """A function of the runs and the measurements alone, whoever chose the runs."""
    order = np.lexsort((series[0].values.sum(1), *design.T))  # The user's order must not matter.
    design, series = design[order], [replace(each, values=each.values[order]) for each in series]
    found = survey(design, series, priors, np.random.default_rng(0))
    overview = found.regions[0].ladder.rungs[0].emulator.form
    runs, emulator, gated = np.empty(0, int), None, False
    for runs, outside in rough_runs(design, found):
        fewer = [replace(each, values=each.values[runs]) for each in series]
        found = survey(design[runs], fewer, priors, np.random.default_rng(0), broad=True)
        emulator, gated = found.regions[0].ladder.rungs[0].emulator, len(outside) > 0
        if not gated or not _mistaken(emulator, design[outside], found).any():
            break
    if emulator is None:
        found = replace(found, regions=tuple(map(_without_doubtful, found.regions)))
    first = found.regions[0]
    if emulator is None:
        runs, emulator = _choose_runs(design, found)
        gated = len(runs) < len(design) or first.error < _RESOLVED
        emulator = _without_inert(emulator, design[runs], first.misses[runs], first, priors)
    return Focus(
        runs=order[runs],
        form=emulator.form,
        overview=overview,
        weights=_nearness(emulator, design[runs], first),
        trusted_uncertainty=_trusted(emulator, found) if gated else None,
        levels=tuple(float(np.sqrt(level.total)) for level in found.levels),
        guesses=np.array(_modes(first, priors) + [region.optimum for region in found.regions[1:]]),
        particles=tuple(r.particles.positions[r.particles.weighty] for r in found.regions),
    )
