"""The correlation function of the emulator and of the discrepancy."""

import jax.numpy as jnp

from calibro_jax._runtime.arrays import Array

# The paper's kernel is infinitely smooth. Matérn's follow a kink, a threshold or a sharp front.
SMOOTH = "gaussian"
KERNELS = (SMOOTH, "matern52", "matern32")
_LEAST_SQUARE = 1e-30  # keeps the gradient of a square root finite


def correlation(
    left: Array, right: Array, roughness: Array, xp: Array = jnp, kernel: str = SMOOTH
) -> Array:
    """``Π β^(4 d²)`` between points (n, P) and (m, P), as (n, m).

    Monari, section 2.2, Covariance functions and hyper parameters, equations 7 and 8.
    ``roughness`` is ``-ln β`` (``-ln α`` for the discrepancy): β itself would round to 1.
    ``xp`` is ``jax.numpy`` or ``numpy``. Another ``kernel`` is a function of the same distance.
    """
    if kernel != SMOOTH:
        return profile(squared_distances(left, right, roughness, xp), kernel, xp)[0]
    weights = 4 * roughness[None, :]
    exponent = (2 * left * weights) @ right.T
    exponent -= (weights * left**2).sum(1)[:, None]
    exponent -= (weights * right**2).sum(1)[None, :]
    return xp.exp(exponent) if xp is jnp else xp.exp(exponent, out=exponent)


def squared_distances(left: Array, right: Array, roughness: Array, xp: Array = jnp) -> Array:
    """``4 Σ roughness d²`` between points (n, P) and (m, P): minus the exponent of `correlation`."""
    weights = 4 * roughness[None, :]
    squares = (weights * left**2).sum(1)[:, None] - (2 * left * weights) @ right.T
    return squares + (weights * right**2).sum(1)[None, :]


def profile(squares: Array, kernel: str, xp: Array = jnp) -> tuple[Array, Array]:
    """The correlation at these `squared_distances`, and its derivative by them."""
    if kernel == SMOOTH:
        value = xp.exp(-squares)
        return value, -value
    distance = xp.sqrt(xp.maximum(squares, _LEAST_SQUARE) * (6 if kernel == "matern32" else 10))
    decay = xp.exp(-distance)
    if kernel == "matern32":
        return (1 + distance) * decay, -3 * decay
    return (1 + distance + distance**2 / 3) * decay, -5 / 3 * (1 + distance) * decay
