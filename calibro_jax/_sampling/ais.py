"""Annealed importance sampling from start to finish: modes, pilot, then frozen chains."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibro_jax._errors import InputError, Notice
from calibro_jax._sampling.mixture import refit
from calibro_jax._sampling.modes import find_modes, prior_spread
from calibro_jax._sampling.paths import Chains, Path
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.tuning import tune
from calibro_jax._sampling.weights import effective_size, flatten, normalise

LEAST_ESS = 400
LARGEST_SE = 0.1  # nats
_DISAPPOINTING, _DISAPPOINTING_IF_LARGE = 0.06, 0.015  # effective draws per chain


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate with its standard error."""

    estimate: float
    se: float

    @property
    def hdi(self) -> tuple[float, float]:
        """The 95% interval of the Monte Carlo error, which is normal once the ESS is adequate."""
        return self.estimate - 1.96 * self.se, self.estimate + 1.96 * self.se

    def _in_log10(self) -> "Estimate":
        return Estimate(self.estimate / float(np.log(10)), self.se / float(np.log(10)))


@dataclass(frozen=True)
class Effort:
    """How hard the sampler works."""

    ess: int = LEAST_ESS
    budget: int | None = None  # evaluations of the density, pilot included
    from_prior: bool = False


@dataclass(frozen=True, eq=False)
class Run:
    """Weighted draws of one target, and the path that made them."""

    positions: np.ndarray  # (n, D)
    log_weights: np.ndarray  # (n,), whose mean exponential is the integral
    temperatures: np.ndarray  # (T + 1,)
    path_log_evidence: np.ndarray  # (T + 1,), ln of the integral at each temperature
    path_efficiency: np.ndarray  # (T + 1,), effective draws per chain there
    evaluations: int
    ess_wanted: int

    @property
    def weights(self) -> np.ndarray:
        """Weights that sum to one."""
        return normalise(self.log_weights)

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return effective_size(self.log_weights)

    @property
    def log_evidence(self) -> Estimate:
        """ln of the integral, with its standard error by the delta method."""
        count = len(self.log_weights)
        variance = max(count / self.ess - 1, 0) / (count - 1)
        return Estimate(float(self.path_log_evidence[-1]), float(np.sqrt(variance)))

    def shortfall(self, what: str) -> list[Notice]:
        """A warning if the budget ran out first."""
        if self.ess >= min(self.ess_wanted, LEAST_ESS) and self.log_evidence.se <= LARGEST_SE:
            return []
        message = (
            f"The budget for {what} ran out at an effective sample size of {self.ess:.0f} and a "
            f"standard error of {self.log_evidence.se:.2f} nat, after {self.evaluations:,} "
            "evaluations. The true error may be larger. Raise `budget`, or narrow the priors."
        )
        return [Notice("low_ess", message, self.ess)]


def _run_frozen(
    target: Target,
    path: Path,
    generator: np.random.Generator,
    efficiency: float,
    wanted: int,
    budget: int,
    least_efficiency: float,
) -> list[Chains]:
    """Batches of chains, until the ESS is reached, the budget spent or the efficiency too low."""
    parts: list[Chains] = []
    chains, ess, block = 0, 0.0, 2 * target.batch
    while not parts or (
        ess <= wanted and chains * path.cost < budget and efficiency >= least_efficiency
    ):
        # An ESS above 1 / LARGEST_SE² implies that standard error, so one rule serves both.
        needed = 1.05 * (wanted - ess) / max(efficiency, 0.02)
        count = int(min(needed, max(3 * wanted, chains / 2), budget / path.cost - chains))
        parts.append(path.run(target, generator, max(1, -(-count // block)) * block))
        chains += len(parts[-1].log_weights)
        ess = effective_size(np.concatenate([part.log_weights for part in parts]))
        efficiency = ess / chains
    return parts


def sample(
    target: Target,
    generator: np.random.Generator,
    effort: Effort,
    guesses: np.ndarray | None = None,
    searches: int = 8,
) -> Run:
    """Run chains until the ESS and the standard error are reached, or the budget is spent."""
    budget = effort.budget or (30_000 if target.costly else 6_000_000)
    wanted = max(effort.ess, int(1 / LARGEST_SE**2))
    start, spent = find_modes(target, generator, guesses, searches), 0
    for attempt in range(3):
        path, efficiency, pilot = tune(
            target,
            start,
            generator,
            effort.from_prior,
            budget - spent,
            wanted,
            attempt == 2 and not target.costly,
        )
        spent += pilot
        # A run can meet weights that its pilot missed. It then becomes a pilot itself.
        retry = attempt < 2 and path.length == 1 and spent < budget / 3
        least = retry * (_DISAPPOINTING_IF_LARGE if target.large else _DISAPPOINTING)
        parts = _run_frozen(target, path, generator, efficiency, wanted, budget - spent, least)
        log_weights = np.concatenate([part.log_weights for part in parts])
        positions = np.concatenate([part.positions for part in parts])
        ess, spent = effective_size(log_weights), spent + len(log_weights) * path.cost
        if ess > wanted or not retry or spent >= budget:
            break
        spread = prior_spread(target, generator)
        start = refit(
            path.start, positions, flatten(log_weights, 100), generator, spread, target.bounded
        )
    if ess == 0:
        raise InputError(
            "No chain found a finite log-density. Check that it is finite and bounded over the prior."
        )
    gaps = np.concatenate([part.trace.gap for part in parts])
    running = np.cumsum(gaps * np.diff(path.temperatures), axis=1)
    return Run(
        positions,
        log_weights,
        path.temperatures,
        np.append(0, special.logsumexp(running, axis=0) - np.log(len(running))),
        np.array([1, *(effective_size(column) / len(column) for column in running.T)]),
        spent,
        effort.ess,
    )
