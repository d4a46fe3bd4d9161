"""Deciding, batch by batch, what to run next and when to stop."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from calibro_jax._emulator.scaling import Combination
from calibro_jax._emulator.shared_kernel import Form
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._search.batches import choose_batch
from calibro_jax._search.failures import FailureMap
from calibro_jax._search.misses import Misses
from calibro_jax._search.particles import plausible_particles
from calibro_jax._search.screening import effects, inert
from calibro_jax._search.survey import Hints, Region, Survey, survey

_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER, _FIRST_SHARE = 40, 12, 1 / 3  # the last of the budget
_LEAST_BATCH, _BATCH_SHARE = 12, 1 / 8  # of the runs so far
_FRESH_EVERY = 3  # batches: warps and kernels are chosen anew, where otherwise they are tuned
# An error of this length, in noise sd, moves no mean by more than as many sd, and ln evidence by as much.
_SETTLED_ERROR = 0.15
_UNEXPLORED_SHARE = 0.02  # of the particles: with fewer in unknown places, no mode is being missed
# Once the noise explains the misfit, another mode can only tie, and so is worth this many times
# the runs that found the first. Otherwise it may be far better, and is worth the whole budget.
_EXPLORING_FACTOR = 2
_EVIDENCE_SHARE = 0.4  # of a batch, where the evidence's density needs runs too
_INERT_SHARE = 0.01  # of the variance over the priors: with more, a noisy emulator just cannot tell
_SCREENING_POINTS = 256  # fix a Sobol index well enough to rank it


def first_design_size(parameters: int, budget: int) -> int:
    """How many runs to spread over the priors."""
    wanted = max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * parameters)
    return min(budget, max(parameters + 4, min(wanted, int(_FIRST_SHARE * budget))))


@dataclass(frozen=True, eq=False)
class Advice:
    """The next runs, or none if they would not change the answer."""

    batch: np.ndarray  # (n, P)
    error: float  # the emulator's over the posterior, in units of what the fit must bear anyway
    noise: float  # the simulator's own, which no run removes and ``error`` leaves out; likewise
    unexplored: float  # the share of the particles that lie where too little is known


def _apart_from_noise(region: Region) -> tuple[float, float, float]:
    """The figures of an `Advice`. Stopping ignores them: what looks like noise may be detail."""
    particles, ladder = region.particles, region.ladder
    nuggets = np.array([rung.emulator.form.nugget for rung in ladder.rungs])
    noise = (nuggets * ladder.spreads)[particles.rungs] / region.tolerance
    removable = np.maximum(particles.variance - noise, 0) / (1 + noise)
    error = replace(region, particles=replace(particles, variance=removable)).error
    unexplored = replace(particles, variance=removable).unexplored
    return error, float(np.sqrt(np.median(noise[particles.weighty]))), unexplored


@dataclass(frozen=True, eq=False)
class Memory:
    """What one look at the runs hands on to the next. It only saves time, or confirms."""

    rounds: int = 0
    settled_at: int | None = None  # the number of runs since which the error is small
    hints: Hints | None = None

    def plain(self) -> dict[str, Any]:
        """As JSON values."""
        return dict(json.loads(json.dumps(asdict(self), default=np.ndarray.tolist)))

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "Memory":
        """The inverse of `plain`."""

        def arrays(fields: Mapping[str, Any]) -> dict[str, Any]:
            return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}

        def form(fields: Mapping[str, Any]) -> Form:
            combination = (parts := fields["combination"]) and Combination(**arrays(parts))
            return replace(Form(**arrays(fields)), combination=combination)

        if hints := plain.get("hints"):
            hints = Hints(hints["widened"], [list(map(form, each)) for each in hints["forms"]])
        return cls(plain.get("rounds", 0), plain.get("settled_at"), hints)


class Steering:
    """Looks at the runs after each batch."""

    def __init__(self, priors: PriorTable, seed: int, memory: Memory | None = None) -> None:
        self._priors, self._seed, self.memory = priors, seed, memory or Memory()
        self._survey: Survey | None = None

    def _generator(self, runs: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, runs])

    def advise(
        self,
        design: np.ndarray,
        series: list[Misses],
        failed: np.ndarray,
        most: int,
        *,
        size: int | None = None,
        pending: int = 0,
        may_stop: bool = True,
    ) -> Advice:
        """From the runs that worked and the parameters of those that did not: at most ``most`` runs.

        ``size`` replaces the usual size of a batch. ``pending`` counts the runs with no result yet.
        """
        runs, memory = len(design) + len(failed), self.memory
        earlier = memory.hints if memory.rounds % _FRESH_EVERY else None
        generator = self._generator(runs + pending)
        found = self._survey = survey(design, series, self._priors, generator, earlier)
        failures, exact = FailureMap.of(design, failed) if len(failed) else None, size is not None
        regions = [self._clear_of(failures, region) for region in found.regions]
        error = max(region.error for region in regions)
        unexplored = regions[0].particles.unexplored
        settled_at = (memory.settled_at or runs) if error < _SETTLED_ERROR else None
        self.memory = Memory(memory.rounds + 1, settled_at, Hints.of(found))
        # A batch that the emulator had not seen must confirm it.
        if may_stop and settled_at is not None and runs > settled_at:
            explained = all(level.explained for level in found.levels)
            if (
                unexplored < _UNEXPLORED_SHARE
                or explained
                and runs >= _EXPLORING_FACTOR * settled_at
            ):
                most = 0
        size = min(most, size or max(_LEAST_BATCH, int(_BATCH_SHARE * runs)))
        shares = [size]
        if len(regions) > 1:
            wanting = [region.error >= _SETTLED_ERROR for region in regions]
            share = (
                1 - _EVIDENCE_SHARE
                if wanting[1] and not wanting[0]
                else _EVIDENCE_SHARE * wanting[1]
            )
            shares = [size - int(share * size), int(share * size)]
        batches = [
            r.particles.parameters[choose_batch(r.ladder, r.particles, r.tolerance, count)]
            for r, count in zip(regions, shares)
        ]
        while exact and (lacking := size - sum(map(len, batches))):  # Few particles were plausible.
            first = found.regions[0]
            particles = plausible_particles(
                first.ladder, self._priors, first.particles.positions, first.tolerance, generator
            )
            more = self._clear_of(failures, replace(first, particles=particles))
            batches.append(
                more.particles.parameters[
                    choose_batch(more.ladder, more.particles, more.tolerance, lacking)
                ]
            )
        return Advice(np.vstack(batches), *_apart_from_noise(regions[0]))

    def _clear_of(self, failures: FailureMap | None, region: Region) -> Region:
        """The region with its particles moved to where runs work, since only there can we learn."""
        if failures is None:
            return region
        particles, ladder = region.particles, region.ladder
        z = failures.retreat(particles.parameters)
        rungs, _, uncertainty = ladder.consult(z)
        variance = uncertainty * ladder.spreads[rungs] / region.tolerance
        u = self._priors.to_unbounded(z, np)
        moved = replace(particles, positions=u, parameters=z, rungs=rungs, variance=variance)
        return replace(region, particles=moved)

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's total Sobol index over the priors, and whether it is inert at the posterior."""
        assert self._survey is not None
        region, generator = self._survey.regions[0], self._generator(0)
        rungs, particles = region.ladder.rungs, region.particles[region.particles.weighty]
        points = self._priors.quantile(
            generator.random((_SCREENING_POINTS, len(self._priors.kind)))
        )
        overall = effects(rungs[0].emulator, self._priors, points, generator) ** 2
        overall /= max(rungs[0].emulator.coefficients(points).var(0).sum(), 1e-300)
        nearest = rungs[np.bincount(particles.rungs).argmax()].emulator
        near = effects(nearest, self._priors, particles.parameters, generator)
        idle = inert(near / np.sqrt(region.tolerance)) & (overall < _INERT_SHARE)
        return np.minimum(overall, 1), idle & ~self._priors.tied
