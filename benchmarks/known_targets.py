"""Densities whose integral is known, each as (log density, prior, ln integral)."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr

_COVARIANCE = 0.9 ** abs(np.subtract.outer(np.arange(20), np.arange(20))) * 0.25
_PRECISION = np.linalg.inv(_COVARIANCE)


def gaussian(x):
    return -(x - 1) @ _PRECISION @ (x - 1) / 2


def skewed(x):
    return jnp.sum(-(x**2) / 2 + log_ndtr(8 * x))


def banana(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / (2 * 0.2**2)


def two_modes(x):
    narrow = np.log(0.2) - jnp.sum((x - 4) ** 2) / (2 * 0.3**2) - 4 * np.log(0.3)
    return jnp.logaddexp(
        narrow, np.log(0.8) - jnp.sum((x + 3) ** 2) / (2 * 0.6**2) - 4 * np.log(0.6)
    )


def narrow_mode(x):
    narrow = np.log(0.3) - jnp.sum((x - 4) ** 2) / (2 * 0.2**2) - 6 * np.log(0.2)
    wide = np.log(0.7) - jnp.sum((x + 3) ** 2) / (2 * 0.7**2) - 6 * np.log(0.7)
    return jnp.logaddexp(narrow, wide)


def known_targets() -> dict:
    def wide(dimension, sd):
        return dist.Normal(np.zeros(dimension), sd)

    return {
        "correlated Gaussian, 20-D": (
            gaussian,
            wide(20, 2.0),
            np.linalg.slogdet(2 * np.pi * _COVARIANCE)[1] / 2,
        ),
        "skewed, 5-D": (skewed, wide(5, 2.0), 5 * np.log(np.sqrt(2 * np.pi) / 2)),
        "banana": (banana, wide(2, 4.0), np.log(2 * np.pi * 0.2)),
        "two modes, 4-D": (two_modes, wide(4, 4.0), 2 * np.log(2 * np.pi)),
        "a narrow second mode, 6-D": (narrow_mode, wide(6, 4.0), 3 * np.log(2 * np.pi)),
    }
