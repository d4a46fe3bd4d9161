"""A path from a start to the target: running chains along it, and tuning it from a pilot."""

from dataclasses import dataclass, replace

import numpy as np

from calibro_jax._runtime.arrays import pad
from calibro_jax._sampling.kernel import MOST_TEMPERATURES, Schedule, Trace, anneal
from calibro_jax._sampling.mixture import Mixture
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import effective_size

_LARGEST_STEP_SIZE = 1.5  # in the target's sds: a leapfrog is unstable from 2


@dataclass(frozen=True, eq=False)
class Chains:
    """Finished chains."""

    positions: np.ndarray  # (n, D)
    log_weights: np.ndarray  # (n,)
    trace: Trace  # each (n, T)
    normaliser_se: float  # of ln of the start's estimated mass, which all the weights share

    @property
    def efficiency(self) -> float:
        """Effective draws per chain."""
        return effective_size(self.log_weights) / len(self.log_weights)


@dataclass(frozen=True, eq=False)
class AnnealingPath:
    """A start, its temperatures and their moves. One temperature is plain importance sampling."""

    start: Mixture
    temperatures: np.ndarray  # (T + 1,)
    step_sizes: np.ndarray  # (T,)
    end_precisions: np.ndarray | None = None  # (2, D, D), of the start and of the target
    leapfrogs: int = 0
    leapfrog_cost: int = 1  # in evaluations

    @classmethod
    def direct(cls, start: Mixture) -> "AnnealingPath":
        """The path that weighs draws of the start and moves nothing."""
        return cls(start, np.array([0.0, 1.0]), np.zeros(1))

    @property
    def length(self) -> int:
        """T."""
        return len(self.step_sizes)

    @property
    def cost(self) -> int:
        """Evaluations per chain."""
        return self.length * (self.leapfrogs + 1) * self.leapfrog_cost

    def schedule(self, target: Target, adaptation: float) -> Schedule:
        """The path in the fixed shapes of the compiled kernel."""
        assert self.end_precisions is not None
        share = self.temperatures[1:, None, None]
        precisions = (1 - share) * self.end_precisions[0] + share * self.end_precisions[1]
        scales = np.linalg.inv(np.linalg.cholesky(precisions)).transpose(0, 2, 1)
        return Schedule(
            self.start.padded(target.width),
            pad(self.temperatures, MOST_TEMPERATURES + 1, fill=1.0),
            pad(scales, MOST_TEMPERATURES, target.width, target.width),
            pad(self.step_sizes, MOST_TEMPERATURES),
            np.int64(self.leapfrogs),
            np.float64(adaptation),
            target.differentiable,
        )

    def run(
        self, target: Target, generator: np.random.Generator, count: int, adaptation: float = 0.0
    ) -> Chains:
        """Run ``count`` independent chains."""
        positions, normaliser = self.start.sample(generator, count, target.sample_prior)
        log_mass = normaliser.estimate
        if self.length == 1:
            log_prior, log_target = target.evaluate(positions)
            gap = log_target - self.start.log_density(positions, log_prior) + log_mass
            trace = Trace(gap[:, None], *np.full((2, count, 1), np.nan))
            return Chains(positions, gap, trace, normaliser.se)
        positions, log_weights, trace = target.over_chains(
            anneal,
            self.schedule(target, adaptation),
            pad(positions, count, target.width),
            generator.integers(2**63, size=count),
        )
        trace = Trace(*(column[:, : self.length].copy() for column in trace))
        trace = trace._replace(gap=trace.gap + log_mass)
        return Chains(
            positions[:, : target.dimension], log_weights + log_mass, trace, normaliser.se
        )

    def retuned(self, trace: Trace, length: int) -> "AnnealingPath":
        """``length`` temperatures, spaced so that each adds the same variance to the weights."""
        gaps = np.clip(trace.gap, -1e100, 1e100)
        low, high = np.percentile(gaps, [16, 84], axis=0)
        # A tempered density cannot spread by more than about √D / temperature; stragglers can.
        ceiling = 3 * np.sqrt(self.start.dimension) / self.temperatures[1:]
        speed = np.clip((high - low) / 2, 1e-3, ceiling)
        distance = np.append(0, np.cumsum(speed * np.diff(self.temperatures)))
        temperatures = np.interp(
            np.linspace(0, distance[-1], length + 1), distance, self.temperatures
        )
        typical = np.median(trace.step_size, axis=0)
        step_sizes = np.interp(
            temperatures[1:], self.temperatures[1:], np.minimum(typical, _LARGEST_STEP_SIZE)
        )
        return replace(self, temperatures=temperatures, step_sizes=step_sizes)
