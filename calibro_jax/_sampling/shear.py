"""A change of coordinates that straightens curved ridges, and preserves volume.

Parameters that trade off lie along a thin ridge, which bounds and nonlinearity bend. No small
mixture follows such a ridge into its tails. So each coordinate is shifted by a fitted function of
those before it, the least constrained coming first, and the mixture is fitted to what is left.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._runtime import Array, pad
from calibro_jax._sampling.weights import moments

_KINDS = 6
_PAIRS = np.triu_indices(4, 1)  # products among the four least constrained coordinates


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Shear:
    """``straightened = x - shift(x)``, where each shift depends on earlier coordinates only."""

    centre: Array  # (D,)
    spread: Array  # (D,)
    leaders: Array  # (4, D), picks the coordinates whose products are features
    separate: Array  # (kinds, D, D)
    paired: Array  # (pairs, D)

    @classmethod
    def none(cls, dimension: int) -> "Shear":
        """The identity."""
        zeros = np.zeros((_KINDS, dimension, dimension)), np.zeros((len(_PAIRS[0]), dimension))
        return cls(np.zeros(dimension), np.ones(dimension), np.zeros((4, dimension)), *zeros)

    def padded(self, width: int) -> "Shear":
        """The same map, leaving the added coordinates alone."""
        return Shear(
            pad(self.centre, width),
            pad(self.spread, width, fill=1.0),
            pad(self.leaders, 4, width),
            pad(self.separate, _KINDS, width, width),
            pad(self.paired, len(self.paired), width),
        )

    def features(self, positions: Array, xp: Array = np) -> tuple[Array, Array]:
        """Functions of single coordinates (kinds, n, D), and of pairs (n, pairs)."""
        # Clipping keeps far tails from being flung further by a polynomial.
        standard = xp.clip((positions - self.centre) / self.spread, -8, 8)
        # A bounded parameter is this function of its coordinate.
        bounded = (jax.lax.erf if xp is jnp else special.erf)(positions * 0.5**0.5)
        square = bounded * bounded
        single = [xp.ones_like(standard), standard, bounded, square, square * bounded, standard**2]
        leading = bounded @ self.leaders.T
        return xp.stack(single), leading[:, _PAIRS[0]] * leading[:, _PAIRS[1]]

    def shift(self, positions: Array, xp: Array = np) -> Array:
        """The shift (n, D) of each coordinate."""
        single, products = self.features(positions, xp)
        return (single @ self.separate).sum(0) + products @ self.paired

    def bend(self, straightened: np.ndarray) -> np.ndarray:
        """The inverse map. Each pass settles one more coordinate."""
        positions = straightened
        for _ in range(1 + np.count_nonzero(self.separate.any(axis=(0, 1)))):
            positions = straightened + self.shift(positions)
        return positions


def fit_shear(
    positions: np.ndarray, weights: np.ndarray, size: float, prior_spread: np.ndarray
) -> Shear:
    """Regress each coordinate on those before it, keeping the terms that ``size`` draws justify."""
    dimension = positions.shape[1]
    centre, covariance = moments(positions, weights)
    spread = np.sqrt(np.diag(covariance)) + 1e-12 * prior_spread
    order = np.argsort(-spread / prior_spread)
    blank = Shear.none(dimension)
    leaders = pad(np.eye(dimension)[order[:4]], 4, dimension)
    single, products = Shear(centre, spread, leaders, blank.separate, blank.paired).features(positions)
    columns = np.hstack([*single, products]) * np.sqrt(weights)[:, None]
    gram = columns.T @ columns
    # Feature f of coordinate j is column f * D + j; the first kind is the constant.
    needs = np.concatenate([np.tile(np.argsort(order), _KINDS), _PAIRS[1]])
    needs[:dimension] = dimension
    coefficients = np.zeros((len(gram), dimension))
    for place, coordinate in enumerate(order[1:], start=1):
        target = dimension + coordinate

        def regress(terms: list[int], target: int = target) -> tuple[np.ndarray, np.ndarray]:
            inner = gram[np.ix_(terms, terms)] + 1e-10 * np.eye(len(terms))
            solved = np.linalg.solve(inner, gram[terms])
            return solved[:, target], gram - gram[:, terms] @ solved

        linear = [0, *(dimension + order[:place])]
        terms = list(linear)
        plain, left = regress(linear)
        full = plain
        while len(terms) - len(linear) < min(10, size / 12 - place):
            gains = (needs < place) * left[target] ** 2 / (np.abs(np.diag(left)) + 1e-7)
            if gains.max() < max(0.03, 25 / size) * left[target, target]:
                break
            terms.append(int(gains.argmax()))
            full, left = regress(terms)
        if len(terms) > len(linear):  # The linear part stays with the mixture's covariances.
            coefficients[terms, coordinate] = full * spread[coordinate]
            coefficients[linear, coordinate] -= plain * spread[coordinate]
    separate = coefficients[: _KINDS * dimension].reshape(_KINDS, dimension, dimension)
    return Shear(centre, spread, leaders, separate, coefficients[_KINDS * dimension :])
