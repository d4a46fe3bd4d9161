"""Where the fit's densities may lie, as far as the runs so far can tell."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calibro_jax._emulator.shared_kernel import Form
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._search.ladder import Ladder
from calibro_jax._search.misses import ErrorLevel, Misses
from calibro_jax._search.particles import Particles, plausible_particles, sensitivity, settle
from calibro_jax._search.scouts import with_scouts

_STARTING_RUNS, _OPTIMISED_RUNS = 20, 6  # the best runs, from which particles and best fits start
_FAINT_PRIOR = 0.01  # keeps a best fit from drifting along directions that change nothing
_RESCALING = 2.0  # A ladder is built again if a series' error is this far from its unit.
_ROUGHLY_KNOWN = 1.0  # variance: until the emulator is this good, a residual's structure is its own


@dataclass(frozen=True, eq=False)
class Region:
    """One density, explored on a ladder of the runs' misses."""

    misses: np.ndarray  # (M, D)
    ladder: Ladder
    tolerance: float  # the density's variance per coordinate of the misses
    precision: float  # over this, in units of the tolerance, the emulator's variance is judged
    particles: Particles
    optimum: np.ndarray  # (P,), the parameters of least miss
    least_square: float  # of that miss

    @property
    def error(self) -> float:
        """The emulator's error over nearly all of the density, in units of what it must bear."""
        weighty = self.particles.variance[self.particles.weighty]
        return float(np.sqrt(np.quantile(weighty, 0.95) / self.precision))


@dataclass(frozen=True, eq=False)
class Survey:
    """The posterior's region and, under model error, the evidence's, which can lie elsewhere."""

    regions: tuple[Region, ...]
    levels: tuple[ErrorLevel, ...]  # per series


@dataclass(frozen=True, eq=False)
class Hints:
    """What an earlier survey, of fewer runs, hands on to shorten the search for kernels."""

    widened: list[float]  # per series
    forms: list[list[Form]]  # per region and rung

    @classmethod
    def of(cls, found: Survey) -> "Hints":
        """From a survey."""
        widened = [float(level.widened) for level in found.levels]
        return cls(widened, [region.ladder.forms for region in found.regions])


def _best_runs(design: np.ndarray, misses: np.ndarray, priors: PriorTable) -> np.ndarray:
    return priors.to_unbounded(design[np.argsort(np.sum(misses**2, axis=1))[:_STARTING_RUNS]], np)


def _optimum(
    ladder: Ladder, priors: PriorTable, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The position (P,) of least miss, that miss (D,), and its derivatives (D, P)."""
    u = settle(ladder, priors, starts[:_OPTIMISED_RUNS], 1.0, None, _FAINT_PRIOR)
    rungs, misses, uncertainty = ladder.consult(priors.to_parameters(u, np))
    best = np.argmin(np.sum(misses**2, axis=1) + uncertainty * ladder.spreads[rungs])
    emulator = ladder.rungs[rungs[best]].emulator
    return u[best], misses[best], emulator.axes @ sensitivity(emulator, priors, u[[best]])[0].T


def survey(
    design: np.ndarray,
    series: list[Misses],
    priors: PriorTable,
    generator: np.random.Generator,
    earlier: Hints | None = None,
    broad: bool = False,
) -> Survey:
    """Explore the densities. A ``broad`` survey takes all fine detail for noise."""
    coordinates = np.hstack([each.values @ each.frame for each in series])
    owner = np.repeat(np.arange(len(series)), [each.frame.shape[1] for each in series])
    units = np.array([each.noise.sd for each in series])
    forms: list[list[Form]] = [[], []]
    if earlier is not None:
        units = np.sqrt(earlier.widened)
        units /= max(1, np.min(units / [each.noise.sd for each in series]))
        forms[: len(earlier.forms)] = earlier.forms
    for attempt in range(2):
        misses = coordinates / units[owner]
        ladder = Ladder.broad(design, misses) if broad else Ladder.of(design, misses, forms[0])
        forms[0] = ladder.forms
        starts = _best_runs(design, misses, priors)
        u, miss, slopes = _optimum(ladder, priors, starts)
        levels = tuple(
            each.level(miss[owner == i] * units[i], slopes[owner == i] * units[i])
            for i, each in enumerate(series)
        )
        ratios = np.sqrt([level.widened for level in levels]) / units
        common = max(1, ratios.min())
        if attempt or np.abs(np.log(ratios / common)).max() < np.log(_RESCALING):
            break
        units = units * ratios / common

    tolerance = float(ratios.max() ** 2)
    # Widening is cut back where it would spoil the fit, so the emulator must be somewhat better.
    precision = float(min(np.sqrt(level.total / level.widened) for level in levels))
    explained = all(level.explained for level in levels)
    particles = plausible_particles(ladder, priors, starts, tolerance, generator, explained)
    known = np.median(particles.variance) < _ROUGHLY_KNOWN
    if not broad:
        particles = with_scouts(particles, ladder, priors, tolerance, generator)
    regions = [
        Region(
            misses,
            ladder,
            tolerance,
            precision,
            particles,
            priors.to_parameters(u, np),
            miss @ miss,
        )
    ]
    if not broad and known and any(level.slow for level in levels):
        whiteners = [
            each.whitener(level.slow)
            if level.slow
            else np.eye(each.frame.shape[1]) / np.sqrt(level.total)
            for each, level in zip(series, levels)
        ]
        misses = coordinates @ linalg.block_diag(*whiteners)
        ladder, starts = (
            Ladder.of(design, misses, forms[1] or ladder.forms),
            _best_runs(design, misses, priors),
        )
        particles = plausible_particles(ladder, priors, starts, 1.0, generator)
        u, miss, _ = _optimum(ladder, priors, starts)
        regions.append(
            Region(misses, ladder, 1.0, 1.0, particles, priors.to_parameters(u, np), miss @ miss)
        )
    return Survey(tuple(regions), levels)
