"""The linear algebra of a Gaussian density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from scipy import linalg

from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import with_exact_products


def _factorise(covariance: Array, columns: Array) -> tuple[Array, Array, Array]:
    # LAPACK is column-major: handing it the transpose of a symmetric matrix saves a copy.
    factor = jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)
    whitened = solve_triangular(factor, columns, lower=True)
    return factor, whitened, 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
@with_exact_products
def gaussian_terms(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """``log|C|`` and ``BᵀC⁻¹B`` for a covariance C (n, n) and columns B (n, k).

    A NaN means that C is not positive definite at this precision: add to its diagonal.
    """
    _, whitened, log_determinant = _factorise(covariance, columns)
    return log_determinant, whitened.T @ whitened


@gaussian_terms.defjvp
@with_exact_products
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


def gaussian_terms_on_host(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """`gaussian_terms` in NumPy, for too few evaluations to repay compiling."""
    factor, failed = linalg.lapack.dpotrf(covariance.T, lower=1, clean=0)
    if failed:
        return np.nan, np.full((columns.shape[1],) * 2, np.nan)
    whitened = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
    return 2 * np.log(np.diagonal(factor)).sum(), whitened.T @ whitened


def stable_cholesky(matrix: np.ndarray, diagonal: float) -> np.ndarray:
    """The factor of ``matrix + diagonal I``, with the diagonal raised if rounding demands it."""
    for boost in 10.0 ** np.arange(12):
        raised = matrix.T.copy(order="F")
        raised[np.diag_indices(len(matrix))] += boost * diagonal
        factor, failed = linalg.lapack.dpotrf(raised, lower=1, overwrite_a=1)
        if not failed:
            return factor
    raise FloatingPointError("A covariance matrix of the emulator is not positive definite.")


def log_gamma_density(log_value: Array, shape: Array, rate: Array) -> Array:
    """The density of ``ln x`` for a precision ``x ~ Gamma(shape, rate)``."""
    scaled = log_value + jnp.log(rate)
    return shape * scaled - jnp.exp(scaled) - gammaln(shape)
