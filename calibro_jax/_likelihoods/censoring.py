"""The probability of a reading at or beyond a limit, in forms that JAX can differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from numpyro import distributions as dist

from calibro_jax._likelihoods.interface import Limits
from calibro_jax._runtime.arrays import Array

_NODES = 48  # of Gauss and Legendre; they give a t tail to 1e-4 nat from 0.7 degrees of freedom up
# Counts beyond an upper limit, summed where one less the rest would round to zero
_SUMMED_TAIL = 64


def _log_t_tail(df: Array, x: Array) -> Array:
    """``ln P(T > x)``. The usual incomplete beta function has no derivative by ``df``."""
    nodes, weights = (each[:, None].tolist() for each in np.polynomial.legendre.leggauss(_NODES))
    u = (jnp.array(nodes) + 1) / 2
    far = jnp.where(x < 0, -x, x)[None]
    width = (df[None] + far**2) / (df[None] + 1) / (1 + far) + far / (df[None] + 1) + 1 / (1 + far)
    t, slope = far + width * (u**-2 - 1), width * u**-3
    tail = logsumexp(
        dist.StudentT(df[None]).log_prob(t) + jnp.log(jnp.array(weights) * slope), axis=0
    )
    return jnp.where(x < 0, jnp.log1p(-jnp.exp(tail)), tail)


def _log_mass(distribution: dist.Distribution, first: int, last: int) -> Array:
    counts = jnp.arange(first, last + 1, dtype=float)
    terms = jax.vmap(distribution.log_prob)(counts)
    return logsumexp(jnp.maximum(jnp.nan_to_num(terms, nan=-jnp.inf), -1e30), axis=0)


def _log_beyond(distribution: dist.Distribution, limit: float, side: int, steps: int) -> Array:
    """``side`` is -1 for a lower limit, and 1 for an upper one."""
    if isinstance(distribution, dist.Normal | dist.StudentT):
        x = jnp.broadcast_to(side * (limit - distribution.loc) / distribution.scale, (steps,))
        if isinstance(distribution, dist.Normal):
            return log_ndtr(-x)
        return _log_t_tail(jnp.broadcast_to(distribution.df, (steps,)), x)
    if not distribution.support.is_discrete:
        below = distribution.cdf(limit)
        return jnp.log(jnp.maximum(below if side < 0 else 1 - below, 1e-30))
    if side < 0:
        return _log_mass(distribution, 0, int(limit))
    first = int(np.ceil(limit))
    rest = -jnp.expm1(_log_mass(distribution, 0, first - 1))
    resolved = rest > jnp.finfo(rest.dtype).eps ** 0.5
    summed = _log_mass(distribution, first, first + _SUMMED_TAIL)
    return jnp.where(resolved, jnp.log(jnp.where(resolved, rest, 1)), summed)


def censored_log_prob(distribution: dist.Distribution, observed: Array, limits: Limits) -> Array:
    """Of each reading (N,). One at a limit stands for any value at or beyond it."""
    terms = distribution.log_prob(observed)
    for side, limit in zip((-1, 1), limits):
        if limit is not None:
            beyond = _log_beyond(distribution, limit, side, len(observed))
            terms = jnp.where(side * (observed - limit) >= 0, beyond, terms)
    return terms
