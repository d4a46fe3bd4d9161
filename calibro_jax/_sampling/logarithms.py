"""Positive, bounded parameters on the scale of their logarithms.

Data often fix only a product or a ratio, such as a resistance times a capacity. On that scale the
ridge is a straight line however thin it is, where no polynomial would follow it.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._priors.prior_parts import Correlated, Options
from calibro_jax._priors.prior_table import BETWEEN, PriorTable
from calibro_jax._runtime.arrays import Array, pad

_TINY = 1e-200  # keeps the logarithm finite at a bound of zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Logarithms:
    """Where ``used``, the parameter is proportional to ``floor + 2 Φ(location + scale x)``."""

    used: Array  # (D,), 1 or 0
    floor: Array
    location: Array
    scale: Array

    @classmethod
    def none(cls, dimension: int) -> "Logarithms":
        """Of no coordinate."""
        return cls(np.zeros(dimension), np.ones(dimension), np.zeros(dimension), np.ones(dimension))

    @classmethod
    def of_priors(cls, priors: PriorTable) -> "Logarithms":
        """Of the parameters that are bounded and positive."""
        used = (priors.kind == BETWEEN) & (priors.low >= 0) & ~priors.within(Correlated, Options)
        floor = np.where(used, 2 * priors.low / np.where(used, priors.high - priors.low, 1), 1)
        return cls(1.0 * used, floor, priors.location, priors.scale)

    def padded(self, width: int) -> "Logarithms":
        """With unused coordinates added at the end."""
        return Logarithms(
            pad(self.used, width),
            pad(self.floor, width, fill=1.0),
            pad(self.location, width),
            pad(self.scale, width, fill=1.0),
        )

    def after(self, count: int) -> "Logarithms":
        """With unused coordinates added at the start."""
        return jax.tree.map(np.append, Logarithms.none(count), self)

    def only(self, kept: np.ndarray) -> "Logarithms":
        """Of those coordinates alone."""
        return replace(self, used=self.used * kept)

    def of(self, positions: Array, xp: Array = np) -> Array:
        """The logarithms, whether used or not."""
        erfc = jax.lax.erfc if xp is jnp else special.erfc
        return xp.log(
            self.floor + _TINY + erfc(-(self.location + self.scale * positions) * 0.5**0.5)
        )

    def log_slopes(self, positions: Array, xp: Array = np) -> Array:
        """ln of the derivative of `of`."""
        square = (self.location + self.scale * positions) ** 2
        return (np.log(2 / np.pi) - square) / 2 + xp.log(self.scale) - self.of(positions, xp)

    def within_bounds(self, logarithms: Array, xp: Array = np) -> Array:
        """The parameters, with their bounds at -1 and 1."""
        return xp.exp(xp.minimum(logarithms, xp.log(self.floor + 4))) - self.floor - 1

    def positions(self, logarithms: np.ndarray) -> np.ndarray:
        """The inverse of `of`; not finite beyond a bound."""
        share = (np.exp(np.minimum(logarithms, np.log(self.floor + 4))) - self.floor) / 2
        inside, normal = (self.used > 0) & (share > 0) & (share < 1), np.full(share.shape, np.nan)
        normal[inside] = special.ndtri(share[inside])
        return (normal - self.location) / self.scale
