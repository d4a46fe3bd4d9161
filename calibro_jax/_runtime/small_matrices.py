"""Factorisations of small matrices in plain ``jax.numpy``, for programs that are vmapped widely.

LAPACK takes such a batch one matrix at a time, and before JAX 0.12 it can deadlock on a CPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from calibro_jax._runtime.arrays import Array

_LOST = 1e-6  # of a column's length: what is left of it beside the others is then mostly rounding


class Normal(NamedTuple):
    """A normal distribution, whose covariance is ``root @ root.T``."""

    mean: Array  # (D,)
    root: Array  # (D, D)


@jax.jit
def whiten(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of a covariance (n, n), and ``L⁻¹ columns``. NaN unless it is positive definite."""
    size = len(covariance)
    index = jnp.arange(size)

    def eliminate(rows: Array, j: Array) -> tuple[Array, None]:
        scale = jax.lax.rsqrt(rows[j, j])
        row = rows[j] * scale
        rest = rows - jnp.where(index > j, rows[:, j] * scale, 0)[:, None] * row[None]
        return jnp.where((index == j)[:, None], row[None], rest), None

    rows = jax.lax.scan(eliminate, jnp.hstack([covariance, columns]), index)[0]
    return jnp.triu(rows[:, :size]).T, rows[:, size:]


def cholesky(covariance: Array) -> tuple[Array, Array]:
    """The factor and its inverse."""
    return whiten(covariance, jnp.eye(len(covariance)))


def log_diagonal(factor: Array) -> Array:
    """ln of the determinant of a triangular matrix."""
    return jnp.log(jnp.diagonal(factor)).sum()


def small_gaussian_terms(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """``log|C|`` and ``BᵀC⁻¹B``, as `gaussian_terms` gives them."""
    factor, whitened = whiten(covariance, columns)
    return 2 * log_diagonal(factor), whitened.T @ whitened


def span(columns: Array) -> Array:
    """Columns F with that span, such that ``F @ F.T`` projects onto it. What is all but dependent fades out."""
    units = columns * jax.lax.rsqrt(jnp.sum(columns**2, axis=0) + 1e-200)
    return whiten(units.T @ units + _LOST**1.5 * jnp.eye(units.shape[1]), units.T)[1].T


@jax.jit
def orthonormal(columns: Array) -> Array:
    """By Gram and Schmidt. A column that adds nothing to those before it fades to zero."""
    floors = _LOST**2 * jnp.sum(columns**2, axis=0) + 1e-200
    index = jnp.arange(columns.shape[1])

    def step(rest: Array, j: Array) -> tuple[Array, None]:
        unit = rest[:, j] * jax.lax.rsqrt(rest[:, j] @ rest[:, j] + floors[j])
        rest -= unit[:, None] * jnp.where(index > j, unit @ rest, 0)
        return jnp.where(index == j, unit[:, None], rest), None

    return jax.lax.scan(step, columns, index)[0]
