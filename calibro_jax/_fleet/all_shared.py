"""Kennedy and O'Hagan's problem: every parameter is shared, so no member has anything to integrate out."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._calibrator.members import Batch
from calibro_jax._calibrator.posterior import Observed
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._sampling.costs import CALIBRATION
from calibro_jax._sampling.target import Target

# Beyond so many members, their product is so near to normal that the sites give it, and far sooner.
MOST_MEMBERS = 500


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Part:
    problem: Problem
    members: Member
    errors: Any
    counted: Array


def log_density(parts: tuple[_Part, ...], x: Array) -> tuple[Array, Array]:
    """The log prior and the log target."""
    prior = total = -jnp.sum(x**2 / 2 + LOG_ROOT_TWO_PI)
    for part in parts:

        def own(member: Member, errors: Any, problem: Problem = part.problem) -> Array:
            return Observed(problem, member).log_likelihood(errors, problem.outputs(member, x), x)

        total += jnp.where(part.counted, jax.vmap(own)(part.members, part.errors), 0).sum()
    return prior, total


def exact_target(batches: list[Batch], errors: list[Any], counted: np.ndarray) -> Target:
    """The product of the likelihoods of the members that are ``counted``."""
    flags = np.split(counted, np.cumsum([len(each.rows) for each in batches])[:-1])
    parts = tuple(
        _Part(each.problem, each.members, *rest) for each, *rest in zip(batches, errors, flags)
    )
    size, problem = batches[0].problem.dimensions[0], batches[0].problem
    values = sum(each.processes.decay.size for each in problem.series if each.processes is not None)
    values += 4 * sum(record.observed.shape[1] for record in batches[0].members.records)
    return Target(
        log_density,
        parts,
        lambda generator, count: generator.standard_normal((count, size)),
        size,
        size,
        8 * 4 * values * len(counted),
        None if problem.simulator is not None and problem.simulator.factorises else 1,
        CALIBRATION,
        bounded=np.asarray(problem.bounded),
    )
