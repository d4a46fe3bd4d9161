"""One annealed chain (Neal, 2001), as a pure function to be vmapped."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from calibro_jax._runtime.arrays import Array
from calibro_jax._sampling.mixture import Mixture
from calibro_jax._sampling.target import Density

MOST_TEMPERATURES = 512  # The schedule is padded to this, so its length is data.
# The acceptance rates at which each kind of move mixes fastest.
_HAMILTONIAN_ACCEPTANCE, _RANDOM_WALK_ACCEPTANCE = 0.75, 0.3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Schedule:
    """The path from the start to the target. Rows past the last temperature repeat 1."""

    start: Mixture
    temperatures: Array  # (T + 1,), from 0 to 1
    scales: Array  # (T, D, D), square roots of the inverse mass matrices
    step_sizes: Array  # (T,)
    leapfrogs: Array
    adaptation: Array  # 0 once the tuning is frozen; only then are the weights valid
    differentiable: bool = field(metadata={"static": True})


class Trace(NamedTuple):
    """What happened at each temperature."""

    gap: Array  # log target - log start, on arrival
    step_size: Array
    acceptance: Array


def _move(
    tempered: Any, position: Array, scale: Array, step_size: Array, leapfrogs: Array, key: Array
) -> tuple[Array, Array, Array]:
    """A Hamiltonian move: the new position, the gap at the old one, and the acceptance chance.

    Leapfrog 0 has no length and only evaluates, so the density is compiled once. With a zero
    gradient this is a random-walk Metropolis move.
    """
    noise = jax.random.normal(key, (len(position) + 2,))
    momentum, (jitter, threshold) = noise[2:], 0.5 * jax.lax.erfc(noise[:2] * 0.5**0.5)

    def leapfrog(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, p, force, first, _ = state
        # The jitter stops a trajectory from returning to its start, and frees stuck chains.
        length = jnp.where(index == 0, 0.0, step_size * (0.2 + 1.3 * jitter))
        p += length / 2 * force
        x += length * scale @ p
        (value, gap), gradient = tempered(x)
        force = jnp.nan_to_num(gradient, posinf=0.0, neginf=0.0) @ scale
        p += length / 2 * force
        energy = p @ p / 2 - value
        return x, p, force, jnp.where(index == 0, jnp.stack([energy, gap]), first), energy

    state = position, momentum, jnp.zeros_like(position), jnp.zeros(2), jnp.zeros(())
    proposal, _, _, (before, gap), after = jax.lax.fori_loop(0, leapfrogs + 1, leapfrog, state)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(before - after, 0.0)))
    return jnp.where(threshold < chance, proposal, position), gap, chance


def anneal(
    density: Density, data: Any, schedule: Schedule, position: Array, seed: Array
) -> tuple[Array, Array, Trace]:
    """Carry a draw of the start to the target: its position, log weight and trace."""
    key = jax.random.key(seed)
    wanted = _HAMILTONIAN_ACCEPTANCE if schedule.differentiable else _RANDOM_WALK_ACCEPTANCE

    def visit(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, Trace]:
        (x, log_weight, boost), (index, previous, temperature, scale, step_size) = state, row

        def tempered(x: Array) -> tuple[Array, Array]:
            log_prior, log_target = density(data, x)
            log_start = schedule.start.log_density(x[None], log_prior[None], jnp)[0]
            gap = log_target - log_start
            return log_start + temperature * gap, jnp.where(jnp.isnan(gap), -jnp.inf, gap)

        def without_gradient(x: Array) -> tuple[Any, Array]:
            return tempered(x), jnp.zeros_like(x)

        with_gradient = jax.value_and_grad(tempered, has_aux=True)
        x, gap, chance = _move(
            with_gradient if schedule.differentiable else without_gradient,
            x,
            scale,
            step_size * boost,
            schedule.leapfrogs,
            jax.random.fold_in(key, index),
        )
        boost *= jnp.exp(schedule.adaptation * (chance - wanted))
        log_weight += (temperature - previous) * gap
        return (x, log_weight, boost), Trace(gap, step_size * boost, chance)

    def skip(state: tuple[Array, ...], _: tuple[Array, ...]) -> tuple[Any, Trace]:
        return state, Trace(*jnp.zeros(3))

    # The number of temperatures is data, not a shape: a longer path compiles nothing.
    ladder = schedule.temperatures
    rows = (
        jnp.arange(len(ladder) - 1),
        ladder[:-1],
        ladder[1:],
        schedule.scales,
        schedule.step_sizes,
    )
    (position, log_weight, _), trace = jax.lax.scan(
        lambda state, row: jax.lax.cond(row[2] > row[1], visit, skip, state, row),
        (position, jnp.zeros(()), jnp.ones(())),
        rows,
    )
    return position, log_weight, trace
