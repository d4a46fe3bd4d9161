"""Least-squares searches from several starts in one program, for a device on which calls are dear."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._diagnosis.errors_in_time import weighted_span
from calibro_jax._model.observation import Observation
from calibro_jax._runtime.arrays import Array, pad, padded_size
from calibro_jax._runtime.programs import Program

_MOST_STEPS, _SETTLED = 80, 1e-6  # The second is a share of the squared error.
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e6


def _levenberg_marquardt(series: list[Any], low: Array, extent: Array, start: Array) -> Any:
    """Within the unit cube. A parameter that is pressed against a face stays out of the step."""

    def misses(unit: Array) -> tuple[Array, Array]:
        parts = []
        for surrogate, observed, weight, frame in series:
            miss = weight * (observed - surrogate.mean(low + extent * unit))
            parts.append(miss - frame @ (frame.T @ miss))
        return jnp.concatenate(parts), jnp.concatenate(parts)

    def step(state: dict[str, Array]) -> dict[str, Array]:
        jacobian, miss = jax.jacfwd(misses, has_aux=True)(state["trial"])
        jacobian, cost = jnp.nan_to_num(jacobian), miss @ miss
        found = (state["trial"], cost, jacobian.T @ miss, jacobian.T @ jacobian)
        better = cost < state["best"][1]
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, state["best"])
        (unit, _, slope, curvature), damping = best, state["damping"] * jnp.where(better, 0.2, 8)
        free = ~jnp.where(slope > 0, unit <= 0, unit >= 1)
        diagonal = damping * (jnp.diag(curvature) + 1e-9 * jnp.trace(curvature)) + 1e-300
        system = curvature * jnp.outer(free, free) + jnp.diag(diagonal)
        settled = better & (state["best"][1] - cost < _SETTLED * cost) & (damping < 1)
        return {
            "trial": jnp.clip(unit - jnp.linalg.solve(system, slope * free), 0, 1),
            "best": best,
            "damping": jnp.where(settled, jnp.inf, damping),
            "count": state["count"] + 1,
        }

    nothing = start, jnp.inf, 0 * start, jnp.eye(len(start))
    end = jax.lax.while_loop(
        lambda state: (state["count"] < _MOST_STEPS) & (state["damping"] < _MOST_DAMPING),
        step,
        {"trial": start, "best": nothing, "damping": _FIRST_DAMPING, "count": 0},
    )
    return end["best"][:2]


def from_each(series: list[Any], low: Array, extent: Array, starts: Array) -> Any:
    """The ends of the searches, and their squared errors."""
    return jax.vmap(lambda start: _levenberg_marquardt(series, low, extent, start))(starts)


def best_end(
    observations: list[Observation], free: list[np.ndarray], ranges: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Where the best of the searches from ``starts`` (n, P) ends, all as shares of the ranges (2, P)."""
    series = []
    for o, columns in zip(observations, free):
        frame = weighted_span(o.weight, columns)
        frame = pad(frame, len(frame), padded_size(frame.shape[1], 4))
        series.append((o.surrogate, o.observed, o.weight / o.noise_sd, frame))
    width, size = observations[0].surrogate.width, padded_size(len(starts), 8)
    filled = pad(starts[np.arange(size) % len(starts)], size, width)
    limits = pad(ranges[0], width), pad(ranges[1] - ranges[0], width)
    ends, costs = jax.device_get(Program(from_each)(series, *limits, filled))
    return ends[np.argmin(costs), : starts.shape[1]]
