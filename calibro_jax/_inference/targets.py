"""The calibration's densities in the sampler's coordinates."""

from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._emulator.surrogate import Direct, Emulated
from calibro_jax._likelihoods import bills as period_error
from calibro_jax._likelihoods import drift as slow_error
from calibro_jax._likelihoods import missing_term
from calibro_jax._likelihoods.missing_term import CorrectedObservation
from calibro_jax._likelihoods.paper import paper_log_likelihood, robust_log_likelihood
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_parts import Correlated, Options
from calibro_jax._priors.prior_table import BETWEEN, PriorTable
from calibro_jax._runtime.arrays import Array
from calibro_jax._sampling.costs import A_MILLISECOND, MICROSECONDS, CostClass
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._sampling.target import Target

_MOST_CHEAP_WEIGHTS = 10_000  # about 300 runs of 32 components
# Steps times components. Up to here, an unoptimised gradient takes under a millisecond more.
_MOST_SMALL_VALUES = 16_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """The priors, padded to the surrogates' width, and every series."""

    priors: PriorTable
    observations: tuple[Observation, ...]


def _tilted(independent: Array, priors: PriorTable, u: Array) -> Array:
    """The joint prior. Chains start from the independent one, which is easy to draw from."""
    return independent + priors.log_tilt(u) if priors.parts else independent


def robust_density(problem: Problem, u: Array) -> tuple[Array, Array]:
    """The robust posterior of the parameters."""
    prior, z = problem.priors.log_unbounded(u).sum(), problem.priors.to_parameters(u)
    return prior, _tilted(prior, problem.priors, u) + sum(
        robust_log_likelihood(o, z) for o in problem.observations
    )


def paper_density(problem: Problem, u: Array) -> tuple[Array, Array]:
    """The posterior whose integral is ``p(ŵ*)`` (Monari, section 2.1.2, equation 5)."""
    prior, z = problem.priors.log_unbounded(u).sum(), problem.priors.to_parameters(u)
    return prior, _tilted(prior, problem.priors, u) + sum(
        paper_log_likelihood(o, z) for o in problem.observations
    )


def _error_model(observation: Observation) -> ModuleType:
    return slow_error if observation.periods is None else period_error


def _error_count(observation: Observation) -> int:
    return 3 if observation.periods is None else len(period_error.MEDIANS)


def evidence_density(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The coordinates of each series' error and then the parameters. Its integral is p(y*)."""
    *errors, u = jnp.split(x, np.cumsum([_error_count(o) for o in problem.observations]))
    prior, z = problem.priors.log_unbounded(u).sum(), problem.priors.to_parameters(u)
    likelihood = jnp.zeros(())
    for observation, error in zip(problem.observations, errors):
        prior += _error_model(observation).log_prior(observation, error)
        likelihood += _error_model(observation).log_likelihood(observation, z, error)
    return prior, _tilted(prior, problem.priors, u) + likelihood


def make_problem(priors: PriorTable, observations: list[Observation]) -> Problem:
    """Pad the priors to match the observations."""
    return Problem(priors.padded(observations[0].surrogate.width), tuple(observations))


def _bytes_per_chain(observation: Observation, whole_series: bool) -> float:
    surrogate = observation.surrogate
    if isinstance(surrogate, Direct):
        return 8 * 16 * len(observation.observed)
    columns = surrogate.basis.shape[1] if surrogate.steady_variance is None else 0
    filtered = len(observation.observed) * (columns + 4) if whole_series else 0
    filtered += 0 if surrogate.sensor is None else 4 * len(observation.observed)
    return 8 * (4 * surrogate.processes.decay.size + 4 * filtered)


def _matrix_size(observations: list[Observation]) -> int | None:
    direct = isinstance(observations[0].surrogate, Direct)
    return None if direct else max(len(o.used) for o in observations)


def _cost(observations: list[Observation]) -> CostClass:
    emulators = [o.surrogate for o in observations if not isinstance(o.surrogate, Direct)]
    weights = sum(emulator.processes.weights.size for emulator in emulators)
    weights += sum(each.basis.size for each in emulators if each.sensor is not None)
    return A_MILLISECOND if weights > _MOST_CHEAP_WEIGHTS else MICROSECONDS


def _small(observations: list[Observation]) -> bool:
    emulated = not isinstance(observations[0].surrogate, Direct)
    values = sum(o.frame.size for o in observations)
    return emulated and _cost(observations) is MICROSECONDS and values <= _MOST_SMALL_VALUES


def _logarithms(priors: PriorTable) -> Logarithms:
    used = (priors.kind == BETWEEN) & (priors.low >= 0) & ~priors.within(Correlated, Options)
    floor = np.where(used, 2 * priors.low / np.where(used, priors.high - priors.low, 1), 1)
    return Logarithms(1.0 * used, floor, priors.location, priors.scale)


def posterior_target(priors: PriorTable, observations: list[Observation], paper: bool) -> Target:
    """The parameters' posterior."""
    problem, count = make_problem(priors, observations), len(priors.kind)
    return Target(
        paper_density if paper else robust_density,
        problem,
        lambda generator, n: priors.quantile_unbounded(generator.random((n, count))),
        count,
        len(problem.priors.kind),
        sum(_bytes_per_chain(o, False) for o in observations),
        matrix_size=_matrix_size(observations),
        cost=_cost(observations),
        small=_small(observations) and not priors.option_rounds,
        bounded=priors.uniform,
        logarithms=_logarithms(priors),
        priors=priors if priors.parts else None,
    )


def evidence_target(priors: PriorTable, observations: list[Observation]) -> Target:
    """The robust evidence."""
    problem, count = make_problem(priors, observations), len(priors.kind)

    own, size = sum(map(_error_count, observations)), _matrix_size(observations)

    def sample_prior(generator: np.random.Generator, n: int) -> np.ndarray:
        errors = [_error_model(o).sample_prior(o, generator, n) for o in observations]
        return np.hstack([*errors, priors.quantile_unbounded(generator.random((n, count)))])

    return Target(
        evidence_density,
        problem,
        sample_prior,
        own + count,
        own + len(problem.priors.kind),
        sum(_bytes_per_chain(o, True) for o in observations),
        matrix_size=size and size + 7 * any(o.periods is not None for o in observations),
        cost=_cost(observations),
        small=_small(observations) and not priors.option_rounds,
        bounded=np.append(np.zeros(own, bool), priors.uniform),
        logarithms=_logarithms(priors).after(own),
        priors=priors if priors.parts else None,
    )


def corrected_density(
    data: tuple[PriorTable, tuple[CorrectedObservation, ...]], u: Array
) -> tuple[Array, Array]:
    """The posterior of the parameters, with each series' missing term integrated out."""
    priors, observations = data
    prior, z = priors.log_unbounded(u).sum(), priors.to_parameters(u)
    return prior, _tilted(prior, priors, u) + sum(
        missing_term.log_likelihood(o, z) for o in observations
    )


def corrected_target(priors: PriorTable, observations: list[CorrectedObservation]) -> Target:
    """The corrected posterior."""
    count, first = len(priors.kind), observations[0].surrogate
    values = sum(leaf.size for leaf in jax.tree.leaves(observations))
    cheap = isinstance(first, Emulated) and first.processes.weights.size <= _MOST_CHEAP_WEIGHTS
    cheap = cheap and all(o.projector is None for o in observations)
    return Target(
        corrected_density,
        (priors.padded(first.width), tuple(observations)),
        lambda generator, n: priors.quantile_unbounded(generator.random((n, count))),
        count,
        first.width,
        values,
        matrix_size=None if isinstance(first, Direct) else 1,
        cost=MICROSECONDS if cheap else A_MILLISECOND,
        small=cheap and not priors.option_rounds,
        bounded=priors.uniform,
        logarithms=_logarithms(priors),
        priors=priors if priors.parts else None,
    )
