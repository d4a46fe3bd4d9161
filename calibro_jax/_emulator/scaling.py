"""The scales on which the processes see parameters and coefficients."""

import numpy as np

from calibro_jax._runtime.arrays import Array


def centre_and_span(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What maps a design onto [-0.5, 0.5]."""
    low, high = design.min(0), design.max(0)
    return (low + high) / 2, np.where(high > low, high - low, 1.0)


def standardise(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients with zero mean and unit variance, their means and their sds."""
    mean, sd = coefficients.mean(0), coefficients.std(0)
    varies = sd > 1e-12 * np.abs(coefficients).max()
    return varies * (coefficients - mean) / np.where(varies, sd, 1.0), mean, varies * sd


def warp(z: Array, bend: Array, xp: Array = np) -> Array:
    """``asinh(bend z)``: a logarithm where ``|z|`` is well above ``1 / bend``, and z if bend is 0.

    Unlike a logarithm it is finite at zero and beyond, wherever a prior may reach.
    """
    return xp.where(bend > 0, xp.arcsinh(bend * z), z)
