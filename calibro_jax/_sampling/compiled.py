"""Annealed importance sampling as one pure function: pilots that fit the start, and then the chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import cholesky, log_diagonal
from calibro_jax._sampling.kernel import Schedule, anneal
from calibro_jax._sampling.proposal import BLOCK, Proposal, Start, points

_LEAPFROGS, _STEP_SIZE = 4, 0.35  # in the start's sds; the kernel jitters it down to a fifth


class Draws(NamedTuple):
    """Weighted draws, of which any that were not made have no weight."""

    positions: Array  # (n, D)
    log_weights: Array  # (n,), whose summed exponential is the integral
    log_densities: Array  # (n,)
    scores: Array  # (n, D), the gradients of the log density; (n, 0) unless they were asked for

    @property
    def weights(self) -> Array:
        """They sum to one."""
        return jax.nn.softmax(self.log_weights)

    @property
    def log_integral(self) -> Array:
        """ln of the integral of the density."""
        return logsumexp(self.log_weights)

    @property
    def ess(self) -> Array:
        """Kish's effective sample size."""
        return 1 / jnp.sum(self.weights**2)

    def resampled(self, count: int) -> Array:
        """Indices of equally weighted draws, by systematic resampling, in an order with no trend."""
        ticks = (np.random.default_rng(0).permutation(count) + 0.5) / count
        chosen = jnp.searchsorted(jnp.cumsum(self.weights), ticks)
        return jnp.minimum(chosen, len(self.log_weights) - 1)


def _finite(log_weights: Array) -> Array:
    return jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)


def fit_start(
    density: Callable[[Any, Array], tuple[Array, Any]],
    data: Any,
    proposal: Proposal,
    key: Array,
    pilots: Any,
    adjust: Callable[[Any, Any, Array, Array], Any] = lambda data, *_: data,
) -> tuple[Proposal, Any]:
    """Adaptive importance sampling of ``density(data, x)``, which also gives what ``adjust`` needs.

    After each pilot, ``adjust(data, those, weights, pilots left)`` gives the data for the next.
    """
    uniforms = points(1, len(proposal.order))[0]

    def pilot(index: Array, state: tuple[Proposal, Any]) -> tuple[Proposal, Any]:
        proposal, data = state
        start = Start.of(proposal)
        shift = jax.random.uniform(jax.random.fold_in(key, index), (len(proposal.order),))
        positions = start.draw((uniforms + shift) % 1)
        log_target, extra = jax.vmap(density, (None, 0))(data, positions)
        log_weights = _finite(log_target - start.log_density(positions))
        data = adjust(data, extra, jax.nn.softmax(log_weights), pilots - 1 - index)
        return proposal.refitted(positions, log_weights), data

    return jax.lax.fori_loop(0, pilots, pilot, (proposal, data))


class _FromPrior(NamedTuple):
    """Stands for a `Mixture` that is all prior, since the kernel is given the start as its prior."""

    def log_density(self, positions: Array, log_prior: Array, xp: Any) -> Array:
        return log_prior


def _annealed(
    density: Callable[[Array], Array], start: Start, positions: Array, key: Array, length: int
) -> tuple[Array, Array]:
    """The chains' ends and log weights.

    A move that is accepted or refused has no derivative. So the ends are held in the start's standardised
    coordinates, and whatever else the density depends on acts through their weights.
    """
    mean, root = start.proposal.normal()
    inverse = cholesky(root @ root.T)[1]
    steady, constants = jax.closure_convert(
        lambda x: (start.log_density(x[None])[0], density(x)), mean
    )
    schedule = Schedule(
        _FromPrior(),  # type: ignore[arg-type]
        np.linspace(0, 1, length + 1) ** 2,
        jnp.broadcast_to(jax.lax.stop_gradient(root), (length, *root.shape)),
        np.full(length, _STEP_SIZE),
        _LEAPFROGS,
        0.0,
        True,
    )
    ends, log_weights, _ = jax.vmap(anneal, (None, None, None, 0, 0))(
        lambda held, x: steady(x, *held),
        jax.lax.stop_gradient(constants),
        schedule,
        jax.lax.stop_gradient(positions),
        jax.random.bits(key, (len(positions),), np.uint32),
    )
    ends = mean + jax.lax.stop_gradient((ends - mean) @ inverse.T) @ root.T
    tilt = jax.vmap(density)(ends) + log_diagonal(root)
    return ends, log_weights + tilt - jax.lax.stop_gradient(tilt)


def weighted_draws(
    density: Callable[[Array], Array],
    proposal: Proposal,
    key: Array,
    most_blocks: int,
    blocks: Any,
    temperatures: int = 1,
    scored: bool = False,
) -> Draws:
    """Run ``blocks`` of chains, which may be traced, in arrays with room for ``most_blocks``.

    With one temperature nothing moves, and the result is a smooth function of whatever the density reads.
    """
    start, dimension = Start.of(proposal), len(proposal.order)
    shift, moves = jax.random.split(key)
    uniforms, shift = (
        jnp.asarray(points(most_blocks, dimension)),
        jax.random.uniform(shift, (dimension,)),
    )

    def block(index: Array, found: Draws) -> Draws:
        positions = start.draw((uniforms[index] + shift) % 1)
        if temperatures > 1:
            own = jax.random.fold_in(moves, index)
            positions, log_weights = _annealed(density, start, positions, own, temperatures)
        if scored:
            log_target, scores = jax.vmap(jax.value_and_grad(density))(positions)
        else:
            log_target, scores = jax.vmap(density)(positions), positions[:, :0]
        if temperatures == 1:
            log_weights = log_target - start.log_density(positions)
        scores = jnp.where(jnp.isfinite(scores), scores, 0)
        new = Draws(positions, _finite(log_weights), _finite(log_target), scores)
        return jax.tree.map(lambda every, part: every.at[index].set(part), found, new)

    shape = most_blocks, BLOCK
    empty = Draws(
        jnp.zeros((*shape, dimension)),
        jnp.full(shape, -jnp.inf, float),
        jnp.full(shape, -jnp.inf, float),
        jnp.zeros((*shape, dimension * scored)),
    )
    positions, log_weights, log_densities, scores = jax.lax.fori_loop(0, blocks, block, empty)
    count = most_blocks * BLOCK
    return Draws(
        positions.reshape(count, dimension),
        log_weights.ravel() - jnp.log(blocks * BLOCK),
        log_densities.ravel(),
        scores.reshape(count, dimension * scored),
    )
