"""Minimising by L-BFGS: optax's inside a compiled program, and SciPy's on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from calibro_jax._runtime.arrays import Array

# Pairs of gradients that are kept; and the line search's steps, which reach down to about 1e-4.
_MEMORY, _BACKTRACKS, _SHORTENING = 12, 7, 0.25
_STALLED_STEPS = 4  # One or two may stall while the curvature is learnt.


def descend(
    loss: Callable[[Array], Array], start: Array, evaluations: Array, longest: float, least: float
) -> tuple[Array, Array]:
    """The best point that about so many ``evaluations`` lead to, and its loss. It can be vmapped.

    No step is ``longest`` in any coordinate, and a few in a row that gain under ``least`` end the search.
    """
    import optax  # slow to import, and needed only to compile

    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    line_search = optax.scale_by_backtracking_linesearch(
        _BACKTRACKS, decrease_factor=_SHORTENING, store_grad=True
    )

    def step(state: dict[str, Any]) -> dict[str, Any]:
        point, value, gradient = state["point"], state["value"], state["gradient"]
        update, line = line_search.update(
            state["direction"], fresh, point, value=value, grad=gradient, value_fn=loss
        )
        better = (line.value < value) & jnp.isfinite(line.grad).all()
        point, gain = jnp.where(better, point + update, point), value - line.value
        direction, memory = lbfgs.update(line.grad, state["memory"], point)
        # Where the curvature is negative the estimate points uphill.
        direction = jnp.where(direction @ line.grad > 0, -direction, direction)
        return {
            "point": point,
            "value": jnp.where(better, line.value, value),
            "gradient": line.grad,
            "direction": direction * jnp.minimum(1.0, longest / jnp.abs(direction).max()),
            "memory": memory,
            "stalls": jnp.where(better, (gain < least) * (state["stalls"] + 1), _STALLED_STEPS),
            "spent": state["spent"] + line.info.num_linesearch_steps,
        }

    # The first step has no length and only evaluates, so the loss is compiled once.
    fresh, zero = line_search.init(start), jnp.zeros_like(start)
    first = {"point": start, "value": jnp.inf, "gradient": zero, "direction": zero}
    end = jax.lax.while_loop(
        lambda state: (state["spent"] <= evaluations) & (state["stalls"] < _STALLED_STEPS),
        step,
        first | {"memory": lbfgs.init(start), "stalls": 0, "spent": 0},
    )
    return end["point"], end["value"]


def descend_on_host(
    loss: Callable[[np.ndarray], tuple[Any, Any]],
    start: np.ndarray,
    evaluations: int = 200,
    least: float = 0.01,
    bounds: np.ndarray | None = None,
    **options: Any,
) -> np.ndarray:
    """The same for a ``loss`` that gives its gradient too, within any ``bounds`` (P, 2).

    SciPy's own tolerance is relative, and a log density has no natural zero. So the search ends when
    a few steps together gain under ``least``, unless the ``options`` set ``ftol``.
    """
    worst, history = [0.0], []

    def finite(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, loss(point))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A finite wall makes the line search step back, where infinity would end it.
            return worst[0] + 1e3, np.zeros_like(point)
        worst[0] = max(worst[0], float(value))
        return float(value), gradient

    def stop_if_stalled(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _STALLED_STEPS + 1 and history[-_STALLED_STEPS - 2] - history[-1] < least:
            raise StopIteration

    options = {"maxfun": evaluations, "maxcor": 30, "ftol": 0, "gtol": 1e-3} | options
    return optimize.minimize(
        finite,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
        callback=stop_if_stalled,
    ).x
