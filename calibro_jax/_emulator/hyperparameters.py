"""Fitting one Gaussian process: its inputs by forward selection, the rest by L-BFGS."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from calibro_jax._emulator.gaussian import gaussian_terms, stable_cholesky
from calibro_jax._emulator.kernels import SMOOTH, correlation
from calibro_jax._runtime.arrays import Array, pad, padded_size
from calibro_jax._runtime.programs import Program

# The paper's priors on σ², η² and β are uniform, so the posterior mode is the maximum of the
# likelihood. These ranges only keep the factorisation sound.
_AMPLITUDE, _NUGGET, _ROUGHNESS = (1e-4, 1e5), (1e-12, 1e1), (1e-7, 1e2)
_JITTER = 2e-13  # of the amplitude: the least that keeps a float64 factorisation sound
# Larger ensembles are searched on this many runs, and then polished on all of them.
_SEARCH_RUNS, _POLISH_RUNS = 320, 1280
_SEARCH_STEPS, _POLISH_STEPS = 60, 10
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the gain that the slope promises
_LONGEST_STEP = 2.0  # in the logarithm of any hyperparameter
# The search ends after about four steps in a row that gain less than this in log likelihood. A
# rejected step counts for half of one.
_STALLED_GAIN, _STALLED_COUNT = 2e-3, 7
# Starts, as (amplitude, nugget, roughness summed over the inputs). The rough one is tried when the
# smooth one puts this share of the variance down to noise, which may be fine structure instead.
_SMOOTH_START, _ROUGH_START, _SUSPECT_NUGGET = (5.0, 1e-3, 0.5), (1.0, 1e-3, 6.0), 0.02


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The kernel of one standardised coefficient (Monari, section 2.2, equation 7)."""

    amplitude: float  # (1 - σ²) / σ²
    nugget: float  # (1 - η²) / η²
    floor: float  # 1 / λ: enters the training covariance, but no prediction
    roughness: np.ndarray  # (P,) -ln β, zero for an input that was not selected
    kernel: str = SMOOTH

    @property
    def diagonal(self) -> float:
        """What is added to the diagonal of the training covariance."""
        return self.nugget + self.floor + _JITTER * self.amplitude

    def solve(self, design: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``K⁻¹ target`` and the leave-one-out variances ``1 / diag(K⁻¹)``."""
        covariance = self.amplitude * correlation(design, design, self.roughness, np, self.kernel)
        factor = stable_cholesky(covariance, self.diagonal)
        root, _ = linalg.lapack.dtrtri(factor, lower=1)
        return linalg.cho_solve((factor, True), target), 1 / np.sum(root**2, axis=0)


def _log_ranges(width: int) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.log([_AMPLITUDE, _NUGGET, *[_ROUGHNESS] * width]).T
    return low, high - low


def _encode(values: np.ndarray) -> np.ndarray:
    low, span = _log_ranges(len(values) - 2)
    # The factor makes a unit step of the optimiser about a unit step of the logarithm.
    return span / 4 * special.logit((np.log(values) - low) / span)


def _decode(free: Array, xp: Array = jnp) -> Array:
    low, span = _log_ranges(len(free) - 2)
    return xp.exp(low + span * (1 + xp.tanh(2 * free / span)) / 2)


def loss(
    free: Array, design: Array, target: Array, rows: Array, mask: Array, floor: Array
) -> Array:
    """Minus ln of one factor of the posterior (Monari, section 2.1.1, Simulation model, equation 3).

    ``rows`` (M,) hides padding, and ``mask`` (P,) the inputs that are not selected.
    """
    values = _decode(free)
    amplitude, nugget = values[0], values[1]
    covariance = amplitude * jnp.outer(rows, rows) * correlation(design, design, values[2:] * mask)
    diagonal = jnp.where(rows > 0, nugget + floor + _JITTER * amplitude, 1.0)
    log_determinant, square = gaussian_terms(covariance + jnp.diag(diagonal), target[:, None])
    value = (log_determinant + square[0, 0]) / 2
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def minimise(free: Array, steps: Array, *data: Array) -> tuple[Array, Array]:
    """Up to ``steps`` of L-BFGS on `loss`, giving the best point seen and its loss.

    The line search backtracks inside the one loop, so the loss is compiled once.
    """
    import optax  # slow to import, and needed only to compile

    directions = optax.scale_by_lbfgs(memory_size=12)

    def advance(state: dict[str, Array]) -> dict[str, Array]:
        trial = state["point"] - state["length"] * state["direction"]
        value, gradient = jax.value_and_grad(loss)(trial, *data)
        promised = _SUFFICIENT_DECREASE * state["length"] * (state["gradient"] @ state["direction"])
        better = (value < state["value"] - promised) & jnp.isfinite(gradient).all()
        direction, memory = directions.update(gradient, state["memory"], trial)
        # Where the curvature is negative the estimate points uphill.
        direction = jnp.where(direction @ gradient > 0, direction, -direction)
        accepted = {
            "point": trial,
            "value": value,
            "gradient": gradient,
            "direction": direction,
            "memory": memory,
            "length": jnp.minimum(1.0, _LONGEST_STEP / jnp.abs(direction).max()),
            "stalls": jnp.where(state["value"] - value < _STALLED_GAIN, state["stalls"] + 2, 0),
        }
        rejected = {name: state[name] for name in accepted}
        rejected |= {"length": state["length"] / 4, "stalls": state["stalls"] + 1}
        chosen = jax.tree.map(lambda new, old: jnp.where(better, new, old), accepted, rejected)
        return chosen | {"count": state["count"] + 1}

    zero = jnp.zeros_like(free)
    start = {"point": free, "value": jnp.inf, "gradient": zero, "direction": zero, "length": 0.0}
    start |= {"memory": directions.init(free), "stalls": 0, "count": 0}
    end = jax.lax.while_loop(
        lambda s: (s["count"] <= steps) & (s["stalls"] < _STALLED_COUNT), advance, start
    )
    return end["point"], end["value"]


class _Likelihood:
    """One coefficient on some of the runs, padded to a shape that other fits share."""

    def __init__(self, design: np.ndarray, target: np.ndarray, floor: float) -> None:
        runs, width = padded_size(len(design), 8), padded_size(design.shape[1], 8)
        self.data = jax.device_put(
            (pad(design, runs, width), pad(target, runs), pad(np.ones(len(design)), runs))
        )
        self.floor = np.float64(floor)

    def fit(self, free: np.ndarray, mask: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        point, value = Program(minimise)(free, np.int64(steps), *self.data, mask, self.floor)
        return np.asarray(point), float(value)


def _select_inputs(
    likelihood: _Likelihood, free: np.ndarray, full: float, count: int
) -> np.ndarray:
    """Forward selection: add inputs, most relevant first, until the rest are worth a nat each.

    The order comes from a fit to all inputs. A search that starts from none would never find a
    pair that acts only through its product, as most of the higher components do.
    """
    mask = np.zeros(len(free) - 2)
    for taken, column in enumerate(np.argsort(-free[2 : 2 + count], kind="stable"), start=1):
        mask[column] = 1
        if taken == count or likelihood.fit(free, mask, 0)[1] <= full + (count - taken):
            break
    return mask


def fit_hyperparameters(
    design: np.ndarray, target: np.ndarray, floor: float, negligible: float = 0.0
) -> Hyperparameters:
    """Fit a standardised coefficient (M,) over a design (M, P) scaled to [-0.5, 0.5].

    A large ensemble is not polished if its leave-one-out error is already ``negligible``.
    """
    runs, count = design.shape
    width = padded_size(count, 8)
    some = np.random.default_rng(0).permutation(runs)
    likelihood = _Likelihood(design[some[:_SEARCH_RUNS]], target[some[:_SEARCH_RUNS]], floor)
    every = pad(np.ones(count), width)

    def search(amplitude: float, nugget: float, roughness: float) -> tuple[np.ndarray, float]:
        start = _encode(np.array([amplitude, nugget, *[roughness / count] * width]))
        return likelihood.fit(start, every, _SEARCH_STEPS)

    free, value = search(*_SMOOTH_START)
    if _decode(free, np)[1] > _SUSPECT_NUGGET:
        free, value = min((free, value), search(*_ROUGH_START), key=lambda found: found[1])
    mask = _select_inputs(likelihood, free, value, count)
    if mask.sum() < count:
        free, _ = likelihood.fit(free, mask, _POLISH_STEPS)

    def kernel(free: np.ndarray) -> Hyperparameters:
        values = _decode(free, np)
        return Hyperparameters(values[0], values[1], floor, (values[2:] * mask)[:count])

    if runs > _SEARCH_RUNS:
        data = design[some[:_POLISH_RUNS]], target[some[:_POLISH_RUNS]]
        weights, variance = kernel(free).solve(*data)
        if np.sqrt(np.mean((weights * variance) ** 2)) > negligible:
            free, _ = _Likelihood(*data, floor).fit(free, mask, _POLISH_STEPS)
    return kernel(free)
