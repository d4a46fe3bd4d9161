"""One pass over the members: each is sampled under a prior of its own, and reduced to a few moments."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._calibrator.batches import for_each, joined
from calibro_jax._calibrator.members import Batch
from calibro_jax._calibrator.posterior import Effort, Guide, Plan, posterior
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._calibrator.tuning import Doubts, doubts, first_effort
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import cholesky
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.compiled import Draws

KEPT_DRAWS, KEPT_ERROR_DRAWS = 512, 64  # of each member, equally weighted
_SHARD = 256  # members: about a second's work, which repays sending it to a worker or to the disk


class MemberFits(NamedTuple):
    """A row for each member. The tuples have an entry for each block of the coordinates."""

    means: tuple[Array, ...]
    covariances: tuple[Array, ...]
    log_evidences: Array  # (n, blocks)
    variances: Array  # (n, blocks), of those
    ess: Array  # of the parameters
    log_integral: (
        Array  # of the parameters' own likelihood, which under "auto" is not the evidence's
    )
    emulator_error: Array
    misfit: Array
    doubts: Doubts
    positions: tuple[Array, ...]  # (n, draws, D), where they are kept
    errors: Any  # each series' likelihood, likewise


def stein_moments(draws: Draws) -> tuple[Array, Array]:
    """The mean and the covariance, with the scores as control variates.

    By Stein's identity the scores have mean zero, and a covariance of minus one with the positions. So only
    what a regression on them leaves is sampled: nothing of a normal posterior, and next to nothing along a
    direction that the readings hardly inform. Summed over a fleet, plain moments would drown those directions.
    """
    weights, size = draws.weights, draws.positions.shape[1]
    both = jnp.hstack([draws.positions, draws.scores])
    means = weights @ both
    covariance = (both - means).T @ (weights[:, None] * (both - means))
    inverse = cholesky(covariance[size:, size:])[1]
    inverse = inverse.T @ inverse
    slopes = -inverse @ covariance[size:, :size]
    left = covariance[:size, :size] + covariance[:size, size:] @ slopes
    # Each entry has two estimates, which count by their precisions.
    errors = jnp.outer(jnp.diagonal(inverse), jnp.abs(jnp.diagonal(left))) + 1e-300
    whole = left + (slopes * errors.T + slopes.T * errors) / (errors + errors.T)
    sound = jnp.isfinite(cholesky(whole)[0]).all()
    mean = jnp.where(sound, means[:size] + means[size:] @ slopes, means[:size])
    return mean, jnp.where(sound, whole, covariance[:size, :size])


def fit_member(
    static: tuple[Plan, bool],
    problem: Problem,
    effort: Effort,
    member: Member,
    guide: Guide,
    seed: Array,
) -> MemberFits:
    """``static`` also says whether to give the likelihoods."""
    plan, with_errors = static
    found = posterior(plan, problem, effort, member, guide, jax.random.key(seed))
    means, covariances = zip(*map(stein_moments, found.draws))
    counts = [KEPT_DRAWS] + [KEPT_ERROR_DRAWS] * len(found.draws[1:])
    return MemberFits(
        means=means,
        covariances=covariances,
        log_evidences=found.log_evidences,
        variances=jnp.stack(
            [1 / each.ess - 1 / jnp.isfinite(each.log_weights).sum() for each in found.draws]
        ),
        ess=found.draws[0].ess,
        log_integral=found.draws[0].log_integral,
        emulator_error=found.emulator_error,
        misfit=found.misfit,
        doubts=doubts(problem, found),
        positions=tuple(
            each.positions[each.resampled(count)].astype(np.float32)
            for each, count in zip(found.draws, counts)
        ),
        errors=found.errors if with_errors else (),
    )


@dataclass(frozen=True, eq=False)
class Shard:
    """Some members of one batch, with all that is needed to fit them elsewhere."""

    static: tuple[Plan, bool]
    problem: Problem
    effort: Effort
    members: Member
    guides: Guide
    seeds: np.ndarray
    keeps_draws: bool

    @property
    def gives_errors(self) -> bool:
        """Whether its result has the members' likelihoods."""
        return self.keeps_draws and self.static[1]

    def run(self) -> MemberFits:
        """On this machine."""
        with fitting():
            found = for_each(
                fit_member,
                self.static,
                self.problem,
                self.effort,
                self.members,
                self.guides,
                self.seeds,
            )
        return found if self.keeps_draws else found._replace(positions=(), errors=())


# Gives the result of each shard, in their order.
Executor = Callable[[Sequence[Shard]], Iterable[MemberFits]]


def run_here(shards: Sequence[Shard]) -> Iterable[MemberFits]:
    """The plain `Executor`."""
    return map(Shard.run, shards)


@dataclass(frozen=True, eq=False)
class Passes:
    """The members that are fitted, in the order of their batches."""

    batches: Sequence[Batch]
    seeds: np.ndarray  # (n,)
    executor: Executor = run_here
    with_errors: bool = False
    on_shard: Callable[[int], object] = lambda members: None

    @property
    def problem(self) -> Problem:
        """That of any batch, for what they have in common."""
        return self.batches[0].problem

    def run(
        self,
        plan: Plan,
        guides: Guide,
        chosen: np.ndarray,
        stream: int,
        keeps_draws: bool = False,
        **effort: Any,
    ) -> tuple[MemberFits, list[Any]]:
        """Of the members that are true in ``chosen`` (n,), and their likelihoods by batch.

        ``effort`` changes `first_effort`. Passes of one ``stream`` have the same random numbers.
        """
        shards, owners, first = [], [], 0
        for index, batch in enumerate(self.batches):
            own = np.flatnonzero(chosen[first : first + len(batch.rows)])
            usual = first_effort(batch.problem, batch.members, plan.most_blocks)
            for part in np.split(own, range(_SHARD, len(own), _SHARD)) if len(own) else ():
                shard = Shard(
                    static=(plan, self.with_errors),
                    problem=batch.problem,
                    effort=usual._replace(**effort),
                    members=batch[part].members,
                    guides=rows_of(guides, first + part),
                    seeds=self.seeds[first + part] + (stream << 40),
                    keeps_draws=keeps_draws,
                )
                shards.append(shard)
                owners.append(index)
            first += len(batch.rows)
        parts = []
        for found in self.executor(shards):
            parts.append(found)
            self.on_shard(len(found.ess))
        errors = [
            joined([each.errors for each, owner in zip(parts, owners) if owner == index])
            for index in dict.fromkeys(owners)
        ]
        return joined([each._replace(errors=()) for each in parts]), errors


def rows_of(tree: Any, rows: Any) -> Any:
    """Of a pytree with a row per member."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def with_rows(tree: Any, rows: np.ndarray, new: Any) -> Any:
    """A copy in which those rows are ``new``."""

    def changed(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[rows] = part
        return leaf

    return jax.tree.map(changed, tree, new)
