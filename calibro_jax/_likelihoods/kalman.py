"""The Kalman filter of an Ornstein-Uhlenbeck process under white noise, step by step or in parallel.

The noise of a step has the sd ``1 / weight``, so one with a ``weight`` of 0 is a gap.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.devices import on_accelerator
from calibro_jax._runtime.gaussian import gaussian_terms


def in_sequence(ratio: Array, decays: Array, weight: Array, columns: Array) -> tuple[Array, Array]:
    """The predicted variances (N,) over each step's noise, and the predictions of columns (N, k)."""

    # Two loops, since the compiler makes one kernel of a loop only if its body is very small.
    def next_spread(spread: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, weight = row
        spread = ratio + decay**2 * (spread - ratio)
        return spread / (1 + weight**2 * spread), spread

    def next_estimate(estimate: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        decay, gain, values = row
        estimate = decay * estimate
        return estimate + gain * (values - estimate), estimate

    excess = weight**2 * jax.lax.scan(next_spread, ratio, (decays, weight))[1]
    start, gains = jnp.zeros(columns.shape[1]), excess / (1 + excess)
    return excess, jax.lax.scan(next_estimate, start, (decays, gains, columns))[1]


def _compose_fractions(first: tuple[Array, ...], then: tuple[Array, ...]) -> tuple[Array, ...]:
    """Of maps ``s -> (a s + b) / (c s + 1)``. No number is negative, so nothing cancels."""
    (a, b, c), (next_a, next_b, next_c) = first, then
    scale = next_c * b + 1
    return (
        (next_a * a + next_b * c) / scale,
        (next_a * b + next_b) / scale,
        (next_c * a + c) / scale,
    )


def _compose_lines(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
    return then[0] * first[0], then[0] * first[1] + then[1]


def _running(compose: Callable[..., Any], maps: tuple[Array, ...]) -> tuple[Array, ...]:
    """Each map composed with all before it: an associative scan, by doubling the reach each round.

    ``jax.lax.associative_scan`` unrolls its rounds, and takes several times as long to compile.
    """
    steps = jnp.arange(len(maps[0]))

    def double(maps: tuple[Array, ...], reach: Array) -> tuple[tuple[Array, ...], None]:
        joined = compose(tuple(jnp.roll(each, reach, axis=0) for each in maps), maps)
        return tuple(
            jnp.where((steps >= reach)[:, None], *each) for each in zip(joined, maps)
        ), None

    return jax.lax.scan(double, maps, 2 ** jnp.arange(max(1, (len(steps) - 1).bit_length())))[0]


def in_parallel(ratio: Array, decays: Array, weight: Array, columns: Array) -> tuple[Array, Array]:
    """The same in log N rounds, where an accelerator would launch kernels for every step."""
    decays, squares = decays[:, None], weight[:, None] ** 2
    seen, fresh = jnp.pad(squares[:-1], ((1, 0), (0, 0))), ratio * (1 - decays**2)
    a, b, c = _running(_compose_fractions, (decays**2 + fresh * seen, fresh, seen))
    excess = squares * (a * ratio + b) / (c * ratio + 1)
    lines = decays / (1 + excess), excess / (1 + excess) * columns
    filtered = _running(_compose_lines, lines)[1]
    return excess[:, 0], decays * jnp.pad(filtered[:-1], ((1, 0), (0, 0)))


def gaussian_terms_of(
    ratio: Array,
    decays: Array,
    weight: Array,
    factors: Array,
    residual: Array,
    terms: Callable[[Array, Array], tuple[Array, Array]] = gaussian_terms,
) -> Array:
    """``ln|C| + rᵀC⁻¹r`` in O(N), less the log variances of the white noise.

    C is white noise of sd ``1 / weight``, plus the process with variance ``ratio``, plus ``factors``
    (N, k) times standard normal amounts, which the Woodbury identity integrates out.
    """
    columns = jnp.column_stack([factors, residual])
    excess, estimates = (in_parallel if on_accelerator() else in_sequence)(
        ratio, decays, weight, columns
    )
    whitened = (columns - estimates) * (weight * jax.lax.rsqrt(1 + excess))[:, None]
    gram = whitened.T @ whitened
    log_determinant, square = jnp.log1p(excess).sum(), gram[-1, -1]
    if factors.shape[1]:
        extra, explained = terms(jnp.eye(factors.shape[1]) + gram[:-1, :-1], gram[:-1, -1:])
        log_determinant, square = log_determinant + extra, square - explained[0, 0]
    # Rounding can only make the square negative absurdly far from the data.
    return log_determinant + jnp.where(square >= 0, square, jnp.inf)


def gaussian_terms_on_host(
    ratio: np.ndarray, decays: np.ndarray, weight: np.ndarray, columns: Callable[[int], np.ndarray]
) -> np.ndarray:
    """The same for n covariances at once, with ``decays`` and ``weight`` (n, N).

    ``columns(step)`` gives that step's factors and then its residual, (n, k + 1).
    """
    spread, estimate = ratio, 0 * columns(0)
    whitened, log_determinant = np.empty((weight.shape[1], *estimate.shape)), 0.0
    for step, (decay, own) in enumerate(zip(decays.T, weight.T)):
        spread = ratio + decay**2 * (spread - ratio)
        total, estimate = 1 + own**2 * spread, decay[:, None] * estimate
        surprise = columns(step) - estimate
        whitened[step] = surprise * (own / np.sqrt(total))[:, None]
        estimate, spread = estimate + (1 - 1 / total)[:, None] * surprise, spread / total
        log_determinant = log_determinant + np.log(total)
    gram = whitened.transpose(1, 2, 0) @ whitened.transpose(1, 0, 2)
    inner, cross = gram[:, :-1, :-1] + np.eye(gram.shape[1] - 1), gram[:, :-1, -1:]
    square = gram[:, -1, -1] - np.sum(cross * np.linalg.solve(inner, cross), axis=(1, 2))
    return log_determinant + np.linalg.slogdet(inner)[1] + square
