"""The search for a record's mode, in a fixed number of steps that can be vmapped and differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import Normal, cholesky
from calibro_jax._sampling.proposal import points

_STARTS = 4  # the best of a block of prior draws; further modes show up among their ends
_STEPS, _LONGEST_STEP = 12, 1.5  # the second in prior sds, beyond which a bound flattens the slope
_LENGTHS = np.array([1.0, 0.4, 0.1, 0.02, 0.0])  # of a Gauss-Newton step, tried at once
_DAMPINGS = np.array([0.0, 1e-4, 1e-2, 0.2, 3.0, 100.0])  # of the curvature's diagonal, likewise
_NEWTON_STEPS = 10

# From scores (P,) to each series' weighted misses (N,)
Misses = Callable[[Array], list[Array]]


def capped(step: Array) -> Array:
    """A step, shortened to the longest that a linear model is trusted for."""
    return step * _LONGEST_STEP / jnp.maximum(jnp.abs(step).max(), _LONGEST_STEP)


def _least(values: Array) -> Array:
    return jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))


def prior_points(prior: Normal) -> Array:
    """A fixed block of draws (n, D)."""
    uniforms = points(1, len(prior.mean))[0]
    return prior.mean + ndtri(jnp.clip(uniforms, 1e-3, 1 - 1e-3)) @ prior.root.T


def least_squares(misses: Misses, priors: list[tuple[Array, Array]], count: int) -> Array:
    """The ends (S, P) of searches under standard normal priors, the best first.

    Each series' noise level is unknown: with it integrated out, the cost of its squared misses is
    ``power × ln(floor + squares)``. ``priors`` has those two numbers.
    """

    def cost(x: Array) -> Array:
        own = (power * jnp.log(floor + r @ r) for r, (power, floor) in zip(misses(x), priors))
        return sum(own) + x @ x / 2

    def step(x: Array, _: None) -> tuple[Array, Array]:
        slope, curvature = x, jnp.eye(count)
        jacobians, found = jax.jacfwd(lambda x: (misses(x),) * 2, has_aux=True)(x)
        for jacobian, r, (power, floor) in zip(jacobians, found, priors):
            precision = 2 * power / (floor + r @ r)
            slope += precision * r @ jacobian
            curvature += precision * jacobian.T @ jacobian
        inverse = cholesky(curvature)[1]
        move = jnp.nan_to_num(capped(-inverse.T @ (inverse @ slope)))
        costs = jax.vmap(cost)(jax.lax.stop_gradient(x + _LENGTHS[:, None] * move))
        best = _least(costs)
        return x + jnp.asarray(_LENGTHS)[best] * move, costs[best]

    drawn = prior_points(Normal(jnp.zeros(count), jnp.eye(count)))
    starts = drawn[jnp.argsort(jax.vmap(cost)(drawn))[:_STARTS]]
    ends, costs = jax.vmap(lambda x: jax.lax.scan(step, x, length=_STEPS))(starts)
    return ends[jnp.argsort(costs[:, -1])]


def either(fresh: Any, search: Callable[[], Array], known: Array) -> Array:
    """The ends (S, P) of a search if it is ``fresh``, and else as many copies of a known mode."""
    if fresh is True:
        return search()
    return jax.lax.cond(fresh, search, lambda: jnp.tile(known, (_STARTS, 1)))


def laplace(
    density: Callable[[Array], Array],
    expanded: Callable[[Array], Callable[[Array], Array]],
    starts: Array,
) -> Normal:
    """Damped Newton steps from the best of ``starts`` (n, D), and the normal distribution where they end.

    ``expanded(x)`` is the density with the simulator taken as linear at x, whose curvature is cheaper
    and nearer to being definite.
    """

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        x = state[0]
        hessian, slope = jax.jacfwd(lambda y: (jax.grad(expanded(x))(y),) * 2, has_aux=True)(x)

        def damped(damping: Array, hessian: Array, slope: Array) -> tuple[Array, Array]:
            diagonal = damping * (1 + jnp.abs(hessian).sum(1))
            inverse = cholesky(jnp.diag(diagonal) - hessian)[1]
            return capped(inverse.T @ (inverse @ slope)), inverse.T

        # What is not definite gives NaN, so the choice is made where no gradient can meet that.
        moves = jax.vmap(damped, (0, None, None))(
            _DAMPINGS, *jax.lax.stop_gradient((hessian, slope))
        )[0]
        values = jax.vmap(density)(jax.lax.stop_gradient(x + jnp.vstack([moves, 0 * x])))
        best, definite = _least(-values[:-1]), jnp.argmax(jnp.isfinite(moves).all(1))
        chosen = jnp.asarray(_DAMPINGS)[jnp.stack([best, definite])]
        moves, roots = jax.vmap(damped, (0, None, None))(chosen, hessian, slope)
        return (jnp.where(values[best] >= values[-1], x + moves[0], x), roots[1]), None

    start = starts[_least(-jax.vmap(density)(jax.lax.stop_gradient(starts)))]
    return Normal(*jax.lax.scan(step, (start, jnp.eye(len(start))), length=_NEWTON_STEPS)[0])
