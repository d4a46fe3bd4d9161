"""Annealed importance sampling from start to finish: modes, pilot, then frozen chains."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from calibro_jax._errors import InputError, Notice, check_choice, check_whole
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.mixture import Mixture, refit
from calibro_jax._sampling.modes import prior_spread
from calibro_jax._sampling.paths import AnnealingPath, Chains
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.tuning import tune
from calibro_jax._sampling.weights import effective_size, normalise, resample, temper

LEAST_ESS = 400  # fixes a mean to 5% of its sd, and ln evidence to 0.05
LARGEST_SE = 0.1  # of ln evidence: well inside the narrowest band of the Bayes factor's verdicts
_RESTARTS = 2  # A third would seldom find what two have missed.
_RESTART_BUDGET = 1 / 3  # Past this share, a new pilot would leave too little for the run.
_REFIT_DRAWS = 100  # effective draws that the weights are tempered to, before a restart's refit
_LEAST_PLANNED_EFFICIENCY = 0.02  # keeps one unlucky weight from ordering a huge batch


@dataclass(frozen=True)
class Effort:
    """How hard the sampler works."""

    ess: int = LEAST_ESS
    budget: int | None = None  # evaluations of the density, pilot included
    from_prior: bool = False
    on_batch: Callable[[], object] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def checked(cls, ess: int, budget: int | None, start: str) -> "Effort":
        """From a user's settings."""
        check_choice("start", start, ("fitted", "prior"))
        check_whole("ess", ess, 1)
        check_whole("budget", 1 if budget is None else budget, 1)
        return cls(ess, budget, start == "prior")


@dataclass(frozen=True, eq=False)
class AnnealedSample:
    """Weighted draws of one target, and the path that made them."""

    positions: np.ndarray  # (n, D)
    log_weights: np.ndarray  # (n,), whose mean exponential is the integral
    temperatures: np.ndarray  # (T + 1,)
    path_log_evidence: np.ndarray  # (T + 1,), ln of the integral at each temperature
    path_efficiency: np.ndarray  # (T + 1,), effective draws per chain there
    evaluations: int
    ess_wanted: int
    # What the start's estimated normaliser adds to the variance of ln evidence. The weights cannot
    # show it. A saved fit keeps only the total, in its own `log_evidence`.
    normaliser_variance: float = 0.0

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
        variance = max(count / self.ess - 1, 0) / (count - 1) + self.normaliser_variance
        return Estimate(float(self.path_log_evidence[-1]), float(np.sqrt(variance)))

    def resampled(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Equally weighted positions (count, D)."""
        return self.positions[resample(self.log_weights, count, generator)]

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


def _weighed(target: Target, chains: Chains) -> Chains:
    """For what the compiled density only resembles: the walls of a prior, or its exact shape."""
    if target.priors is None or not target.priors.tied.any():
        return chains
    remainder = target.priors.log_remainder(chains.positions[:, -len(target.priors.kind) :])
    return replace(chains, log_weights=chains.log_weights + remainder)


def _run_frozen(
    target: Target,
    path: AnnealingPath,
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
        needed = 1.05 * (wanted - ess) / max(efficiency, _LEAST_PLANNED_EFFICIENCY)
        count = int(min(needed, max(3 * wanted, chains / 2), budget / path.cost - chains))
        parts.append(
            _weighed(target, path.run(target, generator, max(1, -(-count // block)) * block))
        )
        chains += len(parts[-1].log_weights)
        ess = effective_size(np.concatenate([part.log_weights for part in parts]))
        efficiency = ess / chains
    return parts


def sample(
    target: Target, generator: np.random.Generator, effort: Effort, modes: Mixture
) -> AnnealedSample:
    """Integrate a target by AIS (Monari, section 2.4, Model selection, equation 9).

    The start is fitted from the ``modes``. Chains run until the ESS and the standard error are
    reached, or the budget is spent.
    """
    wanted = max(effort.ess, int(1 / LARGEST_SE**2))
    budget = effort.budget or target.cost.budget_for(max(wanted, LEAST_ESS), effort.from_prior)
    start, spent = modes, 0
    target = target if effort.on_batch is None else replace(target, on_batch=effort.on_batch)
    for attempt in range(_RESTARTS + 1):
        path, efficiency, pilot = tune(
            target,
            start,
            generator,
            effort.from_prior,
            budget - spent,
            wanted,
            attempt == _RESTARTS and target.cost.anneals_after_restarts,
        )
        spent += pilot
        # A run can meet weights that its pilot missed. It then becomes a pilot itself.
        retry = attempt < _RESTARTS and path.length == 1 and spent < _RESTART_BUDGET * budget
        least = retry * target.cost.restart_efficiency
        parts = _run_frozen(target, path, generator, efficiency, wanted, budget - spent, least)
        log_weights = np.concatenate([part.log_weights for part in parts])
        positions = np.concatenate([part.positions for part in parts])
        ess, spent = effective_size(log_weights), spent + len(log_weights) * path.cost
        if ess > wanted or not retry or spent >= budget:
            break
        spread = prior_spread(target, generator)
        start = refit(
            path.start,
            positions,
            temper(log_weights, _REFIT_DRAWS),
            generator,
            spread,
            target.bounded,
            target.logarithms,
        )
    if ess == 0:
        raise InputError(
            "No chain found a finite log-density. Check that it is finite and bounded over the prior."
        )
    shares = special.softmax([special.logsumexp(part.log_weights) for part in parts])
    gaps = np.concatenate([part.trace.gap for part in parts])
    running = np.cumsum(gaps * np.diff(path.temperatures), axis=1)
    if target.priors is not None:
        running[:, -1] = log_weights
    return AnnealedSample(
        positions,
        log_weights,
        path.temperatures,
        np.append(0, special.logsumexp(running, axis=0) - np.log(len(running))),
        np.array([1, *(effective_size(column) / len(column) for column in running.T)]),
        spent,
        effort.ess,
        float(sum((share * part.normaliser_se) ** 2 for share, part in zip(shares, parts))),
    )
