"""The correlation function of the emulator and of the discrepancy."""

import jax.numpy as jnp

from calibro_jax._runtime.arrays import Array


def correlation(left: Array, right: Array, roughness: Array, xp: Array = jnp) -> Array:
    """``Π β^(4 d²)`` between points (n, P) and (m, P), as (n, m).

    Monari, section 2.2, Covariance functions and hyper parameters, equations 7 and 8.
    ``roughness`` is ``-ln β`` (``-ln α`` for the discrepancy): β itself would round to 1.
    ``xp`` is ``jax.numpy`` or ``numpy``.
    """
    weights = 4 * roughness[None, :]
    exponent = (2 * left * weights) @ right.T
    exponent -= (weights * left**2).sum(1)[:, None]
    exponent -= (weights * right**2).sum(1)[None, :]
    return xp.exp(exponent)
