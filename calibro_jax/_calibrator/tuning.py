"""How much sampling a record takes, found on records that are simulated from the priors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._calibrator.bands import new_readings, own_draws
from calibro_jax._calibrator.batches import for_all, for_each
from calibro_jax._calibrator.posterior import Effort, Guide, Observed, Plan, Posterior, posterior
from calibro_jax._calibrator.problem import LOG, Member, Problem
from calibro_jax._runtime.arrays import Array

LEAST_ESS = 50  # fixes a mean to 0.14 of its sd, at the worst
# The emulator's error, as a length in sds of the record's. It is allowed for, but by its size at one
# place, and that size is itself known only to a factor.
TOLERATED_ERROR = 2.0
# A fit this near to a bound (in prior sds) that misses by so many times the noise lies beyond the priors.
_PRESSED, _FAR_OFF = 2.0, 3.0
# Nine in ten of so many trial records are to reach this effective size, which fixes a mean to 0.06 sd.
_TRIALS, _WANTED_ESS = 16, 300
_TRIAL_BLOCKS, _MOST_BLOCKS = 4, 32
TEMPERATURES = 6  # of an annealed chain, which then costs as much as a hundred direct draws
_TYPICAL_BILLS = (
    -0.7
)  # in sds of their prior: the error of a model that is good, and so hard to sample
_ROOMY_DIMENSIONS, _LONG = 6, 100  # Beyond these, a start takes more pilots to settle.


class Doubts(NamedTuple):
    """Why a record's posterior cannot be vouched for."""

    uneven: Array
    unknown: Array
    beyond: Array
    rival: Array


def doubts(problem: Problem, found: Posterior) -> Doubts:
    """Each is true for a NaN too."""
    draws = found.draws[0]
    pressed = jnp.abs(draws.weights @ draws.positions[:, : problem.count]).max() > _PRESSED
    return Doubts(
        uneven=~(draws.ess >= LEAST_ESS) | ~jnp.isfinite(found.log_evidences.sum()),
        unknown=found.emulator_error > TOLERATED_ERROR,
        beyond=pressed & (found.misfit > _FAR_OFF),
        rival=found.rival,
    )


def first_effort(problem: Problem, member: Member, blocks: int) -> Effort:
    """For a record that nothing is known of yet. The longer a log is, the narrower is its noise level."""
    logs = [
        r.observed.shape[-1]
        for s, r in zip(problem.series, member.records)
        if s.settings.kind == LOG
    ]
    narrowing = int(np.log(max([_LONG, *logs]) / _LONG) / np.log(4))
    return Effort(
        blocks, 3 + problem.dimensions[0] // (2 * _ROOMY_DIMENSIONS) * 2, 2 + narrowing, True
    )


def _trial_record(_: None, problem: Problem, __: None, member: Member, seed: Array) -> Member:
    """With readings of parameters from the priors, and errors of a typical size."""
    key, seen = jax.random.key(seed), Observed(problem, member)
    x = jax.random.normal(key, (1, problem.count))
    positions = (
        jnp.pad(x, ((0, 0), (0, problem.dimensions[0] - problem.count))),
        *(jnp.full((1, each), _TYPICAL_BILLS) for each in problem.dimensions[1:]),
    )
    records = []
    for index, simulated in enumerate(problem.simulated(member, problem.parameters(x[0]))):
        record, settings = member.records[index], problem.series[index].settings
        if settings.kind == LOG:
            drawn = simulated + record.noise_sd / record.weight * jax.random.normal(
                key, simulated.shape
            )
        else:
            own = own_draws(seen, index, positions)
            drawn = new_readings(seen, index, seen.models[index], simulated[None], own, key)[0][0]
        records.append(
            record._replace(observed=settings.transform.restore(drawn, jnp) + 0 * record.observed)
        )
    return member._replace(records=tuple(records))


def _effective_size(
    plan: Plan, problem: Problem, effort: Effort, member: Member, seed: Array
) -> Array:
    return (
        posterior(plan, problem, effort, member, Guide.unpooled(problem), jax.random.key(seed))
        .draws[0]
        .ess
    )


def tune(problem: Problem, member: Member, seed: int) -> tuple[Plan, Effort]:
    """As many direct draws as nearly all records need. Where even the most would not do, annealing is tried."""
    seeds = np.random.default_rng(seed).integers(2**31, size=_TRIALS)
    trials = for_each(_trial_record, None, problem, None, for_all(member, _TRIALS), seeds)
    effort = first_effort(problem, member, _TRIAL_BLOCKS)

    def blocks_needed(effort: Effort, temperatures: int = 1) -> int:
        sizes = for_each(
            _effective_size, Plan(_TRIAL_BLOCKS, 1, temperatures), problem, effort, trials, seeds
        )
        return int(
            np.ceil(_TRIAL_BLOCKS * _WANTED_ESS / np.quantile(np.nan_to_num(sizes, nan=1), 0.1))
        )

    efforts, temperatures = [effort, effort._replace(pilots=3 * effort.pilots)], 1
    blocks, effort = min(
        ((blocks_needed(each), each) for each in efforts), key=lambda pair: pair[0] + pair[1].pilots
    )
    if (
        blocks > _MOST_BLOCKS * _WANTED_ESS / LEAST_ESS / 2
        and (fewer := blocks_needed(effort, TEMPERATURES)) < blocks / 2
    ):
        blocks, temperatures = fewer, TEMPERATURES
    blocks = int(np.clip(blocks, _TRIAL_BLOCKS, _MOST_BLOCKS))
    bills = any(problem.series[index].settings.kind != LOG for index in problem.automatic)
    return Plan(blocks, 1 + bills, temperatures), effort._replace(blocks=blocks)
