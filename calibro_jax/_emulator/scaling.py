"""The scales on which the processes see parameters and coefficients."""

from dataclasses import dataclass

import jax
import numpy as np

from calibro_jax._runtime.arrays import Array, spread_over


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Combination:
    """Inputs that level off at either end, and are then combined linearly.

    A rate stops mattering once it is far faster or slower than the others, and often only a product of
    rates matters. Of logarithms, these are a soft clip and a sum. A kernel with a length for each
    combination then follows a ridge that lies askew to the parameters (an active subspace).
    """

    low: Array  # (P,), the warped input below which it levels off
    high: Array  # (P,)
    sharpness: Array  # (P,), of both corners; 0 leaves an input as it is
    turn: Array  # (P, P), a column per combination

    def clipped(self, warped: Array, xp: Array = np) -> Array:
        """Warped inputs (..., P), levelled off."""
        k = xp.where(self.sharpness > 0, self.sharpness, 1.0)
        above, beyond = (xp.logaddexp(0, k * (warped - edge)) for edge in (self.low, self.high))
        return xp.where(self.sharpness > 0, (above - beyond) / k, warped)

    def only(self, active: np.ndarray) -> "Combination":
        """Of the inputs that are true in ``active``."""
        low, high, sharpness = (each[active] for each in (self.low, self.high, self.sharpness))
        return Combination(low, high, sharpness, self.turn[np.ix_(active, active)])

    def spread_over(self, active: np.ndarray) -> "Combination":
        """The inverse of `only`: the other inputs pass through."""
        turn = np.eye(len(active))
        turn[np.ix_(active, active)] = self.turn
        low, high, sharpness = (
            spread_over(e, active) for e in (self.low, self.high, self.sharpness)
        )
        return Combination(low, high, sharpness, turn)


def features(
    z: Array, bend: Array | None, combination: Combination | None, xp: Array = np
) -> Array:
    """Parameters (..., P) as a kernel takes them, but for their centre and scale."""
    warped = z if bend is None or not len(bend) else warp(z, bend, xp)
    return warped if combination is None else combination.clipped(warped, xp) @ combination.turn
