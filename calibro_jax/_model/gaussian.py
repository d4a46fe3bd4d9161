"""The two expensive terms of a Gaussian density, with a cheap derivative."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from calibro_jax._runtime import Array


def _factorise(covariance: Array, columns: Array) -> tuple[Array, Array, Array]:
    # LAPACK is column-major: handing it the transpose of a symmetric matrix saves a copy.
    factor = jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)
    whitened = solve_triangular(factor, columns, lower=True)
    return factor, whitened, 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
def gaussian_terms(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """``log|C|`` and ``BᵀC⁻¹B`` for a covariance C (n, n) and columns B (n, k).

    A NaN means that C is not positive definite at this precision: add to its diagonal.
    """
    _, whitened, log_determinant = _factorise(covariance, columns)
    return log_determinant, whitened.T @ whitened


@gaussian_terms.defjvp
def _gaussian_terms_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # One inverse is about half the cost of differentiating through the factorisation.
    (covariance, columns), (d_covariance, d_columns) = primals, tangents
    factor, whitened, log_determinant = _factorise(covariance, columns)
    root = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    solved = root.T @ whitened
    cross = solved.T @ d_columns
    return (log_determinant, whitened.T @ whitened), (
        jnp.sum((root.T @ root) * d_covariance),
        cross + cross.T - solved.T @ d_covariance @ solved,
    )


def correlation(left: Array, right: Array, roughness: Array, xp: Array = jnp) -> Array:
    """The paper's kernel ``Π β^(4 d²)`` between points (n, P) and (m, P), as (n, m).

    ``roughness`` is ``-ln β`` (``-ln α`` for the discrepancy): β itself would round to 1.
    ``xp`` is ``jax.numpy`` or ``numpy``.
    """
    weights = 4 * roughness[None, :]
    exponent = (2 * left * weights) @ right.T
    exponent -= (weights * left**2).sum(1)[:, None]
    exponent -= (weights * right**2).sum(1)[None, :]
    return xp.exp(exponent)
