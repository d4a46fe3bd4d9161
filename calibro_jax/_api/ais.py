"""`ais`: the sampler on its own, for any JAX log-density or NumPyro model."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from calibro_jax._errors import Notice, check_whole, warn
from calibro_jax._runtime.threads import fitting
from calibro_jax._runtime.transformable import refuse_traced
from calibro_jax._sampling.ais import LEAST_ESS, Effort, sample
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.survey import survey_modes
from calibro_jax._sampling.unbounded import from_density, from_model
from calibro_jax._sampling.weights import normalise, resample


@dataclass(frozen=True, eq=False)
class AISResult:
    """Weighted draws and the evidence.

    Attributes:
        draws: (n, D), or for a NumPyro model a dict of arrays by site.
        log_weights: (n,).
        log_evidence: The natural log of the integral, with ``estimate``, ``se`` and ``hdi``.
        ess: The effective sample size.
        temperatures: The path, from 0 to 1.
        evaluations: Of the density, by the pilot and the chains.
        warnings: Not empty if the budget ran out, or if a mode may have been missed.

    Example:
        >>> result = cj.ais(lambda x: -x @ x, 2)
        >>> mean = result.weights @ result.draws
    """

    draws: np.ndarray | dict[str, np.ndarray]
    log_weights: np.ndarray
    log_evidence: Estimate
    ess: float
    temperatures: np.ndarray
    evaluations: int
    warnings: tuple[Notice, ...]

    @property
    def weights(self) -> np.ndarray:
        """Weights that sum to one."""
        return normalise(self.log_weights)

    @property
    def log10_evidence(self) -> Estimate:
        """`log_evidence` in base 10."""
        return self.log_evidence._in_log10()

    def sample(self, count: int = 1000, *, seed: int = 0) -> np.ndarray | dict[str, np.ndarray]:
        """Equally weighted draws.

        Args:
            count: How many.
            seed: The same seed gives the same draws.

        Returns:
            (count, D), or a dict of arrays by site.

        Example:
            >>> cj.ais(lambda x: -x @ x, 2).sample(100).shape
            (100, 2)
        """
        chosen = resample(self.log_weights, count, np.random.default_rng(seed))
        return jax.tree.map(lambda values: values[chosen], self.draws)

    def __repr__(self) -> str:
        evidence = self.log_evidence
        return f"AISResult(ln evidence {evidence.estimate:.3f} ± {evidence.se:.3f}, ESS {self.ess:.0f})"


def ais(
    target: Callable[..., Any],
    prior: Any = None,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    start: str = "fitted",
    ess: int = LEAST_ESS,
    budget: int | None = None,
) -> AISResult:
    """Integrate a density by annealed importance sampling, in float64.

    Four independent surveys look for modes. Each searches from 16 draws of the prior, and then from those
    among 8,192 more at which the density falls on the way to every known mode. That takes some 70,000
    evaluations, or about half of ``budget`` again if that is less. It finds a mode whose basin holds a
    thousandth of the prior, however narrow the mode. If the surveys disagree, or find more than eight
    separate modes, a warning says so. No sampler can vouch for a mode with a much smaller basin: give a prior
    that is closer to it.

    Args:
        target: With ``prior``, a JAX function that gives the whole unnormalised log-density
            (the log prior plus the log likelihood). Without, a NumPyro model.
        prior: Where to look: a NumPyro distribution of the target's argument, or its dimension
            for a standard normal. The integral is over its support.
        args: Further arguments of ``target``.
        kwargs: Likewise.
        seed: The same seed gives the same result.
        start: Anneal from a ``"fitted"`` density or from the ``"prior"``.
        ess: The effective sample size to exceed. The standard error is always under 0.1 nat.
        budget: The most evaluations to spend. If it runs out first, there is a warning.

    Returns:
        An `AISResult`, with weighted draws and ln of the integral.

    Raises:
        InputError: The density is not a scalar or is nowhere finite, or a model has a discrete
            site or an improper prior.

    Example:
        >>> result = cj.ais(lambda x: -x @ x, 2)
        >>> bool(abs(result.log_evidence.estimate - np.log(np.pi)) < 0.1)
        True
    """
    refuse_traced(
        "cj.ais",
        "Call it once for each density. For a calibration, cj.calibrator can be transformed.",
    )
    check_whole("seed", seed, 0)
    effort = Effort.checked(ess, budget, start)
    with fitting():
        if prior is None:
            unbounded = from_model(functools.partial(target, *args, **(kwargs or {})))
        else:
            unbounded = from_density(lambda x: target(x, *args, **(kwargs or {})), prior)
        integrand, generator = unbounded.target(), np.random.default_rng(seed)
        modes, mode_notices = survey_modes(integrand, generator, budget)
        run = sample(integrand, generator, effort, modes)
        draws = jax.device_get(unbounded.constrain(run.positions))
    notices = (*mode_notices, *run.shortfall("the target"))
    warn(notices)
    return AISResult(
        draws,
        run.log_weights,
        run.log_evidence,
        run.ess,
        run.temperatures,
        run.evaluations,
        notices,
    )
