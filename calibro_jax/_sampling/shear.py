"""Coordinates in which curved ridges are straight.

Parameters that trade off lie along a thin ridge, which bounds and nonlinearity bend. No small
mixture follows such a ridge into its tails. So a bounded parameter that the data pin down is first
taken back to its own scale, or to its logarithm if the ridge is straighter there.
Then each coordinate is shifted by a fitted function of those before it, and the mixture is fitted
to what is left. The least constrained come first, unless moving the bent ones last straightens more.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._sampling.weights import moments

LOOSE = 0.85  # the `looseness` below which a bounded parameter is nearer normal on its own scale
_KINDS = 6  # of feature: a constant, a line, a cubic of the bounded value, and a square
_CURVED_SHARE = 0.4  # A coordinate is bent if curves leave this share of the variance of lines.
_REORDERING_GAIN = 0.5  # in ln volume; a smaller one is within the pilot's noise
_RIDGE = 0.2  # of its sd: a parameter that the others' logarithms fix this well lies on a ridge
# Of each coordinate's polynomial, which would otherwise fit the pilot's chance.
_MOST_TERMS, _DRAWS_PER_TERM = 10, 6
# A term must explain this share of what is left, and pass a χ² of this size, as many are tried.
_LEAST_TERM_SHARE, _LEAST_TERM_CHI2 = 0.03, 15
_PAIRS = np.triu_indices(4, 1)  # products among the first four coordinates of the order


def looseness(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """1 for a bounded parameter that is flat or piled up, where a normal fits best; less for a peak."""
    return sd * np.sqrt(1 + mean**2)


def _bounded(x: Array, xp: Array) -> Array:
    """A bounded parameter, on (-1, 1), from its coordinate."""
    return (jax.lax.erf if xp is jnp else special.erf)(x * 0.5**0.5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Shear:
    """``straightened = y - shift(y)`` for ``y = warp(x)``. Shifts depend on earlier coordinates."""

    warped: Array  # (D,), 1 where y is the bounded parameter, and 0 where it is x
    centre: Array  # (D,)
    spread: Array  # (D,)
    leaders: Array  # (4, D), picks the coordinates whose products are features
    separate: Array  # (kinds, D, D)
    paired: Array  # (pairs, D)
    logarithms: Logarithms  # Where these are used, they are y.

    @classmethod
    def none(cls, dimension: int) -> "Shear":
        """The identity."""
        zeros = np.zeros((_KINDS, dimension, dimension)), np.zeros((len(_PAIRS[0]), dimension))
        return cls(
            np.zeros(dimension),
            np.zeros(dimension),
            np.ones(dimension),
            np.zeros((4, dimension)),
            *zeros,
            Logarithms.none(dimension),
        )

    def padded(self, width: int) -> "Shear":
        """The same map, leaving the added coordinates alone."""
        return Shear(
            pad(self.warped, width),
            pad(self.centre, width),
            pad(self.spread, width, fill=1.0),
            pad(self.leaders, 4, width),
            pad(self.separate, _KINDS, width, width),
            pad(self.paired, len(self.paired), width),
            self.logarithms.padded(width),
        )

    def _has_logarithms(self, xp: Array) -> bool:
        return xp is jnp or bool(self.logarithms.used.any())

    @property
    def confined(self) -> bool:
        """Whether some values of y lie beyond a bound."""
        return bool(self.warped.any()) or self._has_logarithms(np)

    def features(self, positions: Array, xp: Array = np) -> tuple[Array, Array]:
        """Functions of single coordinates (kinds, n, D), and of pairs (n, pairs)."""
        # Clipping keeps far tails from being flung further by a polynomial.
        standard = xp.clip((positions - self.centre) / self.spread, -8, 8)
        bounded = xp.where(self.warped > 0, positions, _bounded(positions, xp))
        if self._has_logarithms(xp):
            bounded = xp.where(
                self.logarithms.used > 0, self.logarithms.within_bounds(positions, xp), bounded
            )
        square = bounded * bounded
        single = [xp.ones_like(standard), standard, bounded, square, square * bounded, standard**2]
        leading = bounded @ self.leaders.T
        return xp.stack(single), leading[:, _PAIRS[0]] * leading[:, _PAIRS[1]]

    def _shift(self, positions: Array, xp: Array = np) -> Array:
        """The shift (n, D) of each coordinate."""
        single, products = self.features(positions, xp)
        return (single @ self.separate).sum(0) + products @ self.paired

    def warp(self, positions: Array, xp: Array = np) -> Array:
        """y."""
        warped = xp.where(self.warped > 0, _bounded(positions, xp), positions)
        if not self._has_logarithms(xp):
            return warped
        return xp.where(self.logarithms.used > 0, self.logarithms.of(positions, xp), warped)

    def straighten(self, positions: Array, xp: Array = np) -> Array:
        """Positions (n, D) in the straightened coordinates."""
        warped = self.warp(positions, xp)
        return warped - self._shift(warped, xp)

    def log_slopes(self, positions: Array, xp: Array = np) -> Array:
        """``ln dy/dx`` (n, D). The shift preserves volume."""
        slopes = self.warped * (np.log(2 / np.pi) - positions**2) / 2
        if not self._has_logarithms(xp):
            return slopes
        return xp.where(self.logarithms.used > 0, self.logarithms.log_slopes(positions, xp), slopes)

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """``dy/dx``, kept from underflowing."""
        return np.exp(self.log_slopes(np.clip(np.nan_to_num(positions), -7, 7)))

    def bend(self, straightened: np.ndarray) -> np.ndarray:
        """The inverse of `straighten`; not finite beyond a bound. Each pass settles a coordinate."""
        warped = straightened
        for _ in range(np.count_nonzero(self.separate.any(axis=(0, 1)))):
            warped, before = straightened + self._shift(warped), warped
            if np.array_equal(warped, before):
                break
        positions = np.where(self.warped > 0, np.nan, warped)
        inside = (self.warped > 0) & (np.abs(warped) < 1)  # SciPy is slow to refuse the others.
        positions[inside] = 2**0.5 * special.erfinv(warped[inside])
        if self._has_logarithms(np):
            return np.where(self.logarithms.used > 0, self.logarithms.positions(warped), positions)
        return positions


def fit_shear(
    positions: np.ndarray,
    weights: np.ndarray,
    size: float,
    prior_spread: np.ndarray,
    bounded: np.ndarray | None,
    logarithms: Logarithms | None = None,
) -> Shear:
    """Regress each coordinate on those before it, keeping the terms that ``size`` draws justify."""
    dimension = positions.shape[1]
    centre, covariance = moments(positions, weights)
    spread, shear = np.sqrt(np.diag(covariance)), Shear.none(dimension)
    order = np.argsort(-spread / prior_spread)
    if bounded is not None:
        shear = replace(shear, warped=1.0 * (bounded & (looseness(centre, spread) < LOOSE)))
    fitted, volume = _fit_on_scale(shear, order, positions, weights, size, prior_spread)
    if logarithms is None or not (ridge := _on_ridge(logarithms, positions, weights)).any():
        return fitted
    shear = replace(shear, warped=shear.warped * ~ridge, logarithms=logarithms.only(ridge))
    rival, rival_volume = _fit_on_scale(shear, order, positions, weights, size, prior_spread)
    return rival if rival_volume < volume - _REORDERING_GAIN else fitted


def _on_ridge(logarithms: Logarithms, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """True for each coordinate that has a logarithm, which the other coordinates all but fix."""
    used = logarithms.used > 0
    covariance = moments(np.where(used, logarithms.of(positions), positions), weights)[1]
    sd = np.sqrt(np.diag(covariance)) + 1e-150
    correlation = covariance / sd / sd[:, None] + 1e-12 * np.eye(len(sd))
    return used & (np.diag(np.linalg.inv(correlation)) > _RIDGE**-2)


def _fit_on_scale(
    shear: Shear,
    order: np.ndarray,
    positions: np.ndarray,
    weights: np.ndarray,
    size: float,
    prior_spread: np.ndarray,
) -> tuple[Shear, float]:
    """The shear under one warp, and ln of the volume that it leaves, measured in x."""
    stretch = weights @ shear.log_slopes(positions).sum(1)
    positions = shear.warp(positions)
    centre, covariance = moments(positions, weights)
    spread = np.sqrt(np.diag(covariance)) + 1e-12 * prior_spread
    shear = replace(shear, centre=centre, spread=spread)
    fitted, log_volume, gram = _fit_in_order(shear, order, positions, weights, size)
    # A bend can only be taken out of a coordinate that comes after the one that drives it.
    bent = _bent(gram, len(order))
    other = order[np.argsort(bent[order], kind="stable")]
    if not np.array_equal(other, order):
        rival, rival_volume, _ = _fit_in_order(shear, other, positions, weights, size)
        if rival_volume < log_volume - _REORDERING_GAIN:
            fitted, log_volume = rival, rival_volume
    return fitted, log_volume + np.log(spread).sum() - stretch


def _bent(gram: np.ndarray, dimension: int) -> np.ndarray:
    """True for each coordinate that the others predict far better by curves than by lines."""

    def left(target: int, terms: np.ndarray) -> float:
        inner, cross = gram[np.ix_(terms, terms)] + 1e-8 * np.eye(len(terms)), gram[terms, target]
        return gram[target, target] - cross @ np.linalg.solve(inner, cross)

    features = np.arange(dimension, _KINDS * dimension)
    others = [np.append(0, features[features % dimension != j]) for j in range(dimension)]
    return np.array(
        [
            left(dimension + j, terms) < _CURVED_SHARE * left(dimension + j, terms[:dimension])
            for j, terms in enumerate(others)
        ]
    )


def _fit_in_order(
    shear: Shear, order: np.ndarray, positions: np.ndarray, weights: np.ndarray, size: float
) -> tuple[Shear, float, np.ndarray]:
    """The shear, ln of the volume that it leaves the warped draws, and its features' Gram matrix."""
    dimension, spread, log_volume = len(order), shear.spread, 0.0
    shear = replace(shear, leaders=pad(np.eye(dimension)[order[:4]], 4, dimension))
    single, products = shear.features(positions)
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
        while len(terms) - len(linear) < min(_MOST_TERMS, size / _DRAWS_PER_TERM - place):
            gains = (needs < place) * left[target] ** 2 / (np.abs(np.diag(left)) + 1e-7)
            if gains.max() < max(_LEAST_TERM_SHARE, _LEAST_TERM_CHI2 / size) * left[target, target]:
                break
            terms.append(int(gains.argmax()))
            full, left = regress(terms)
        log_volume += np.log(max(left[target, target], 1e-12)) / 2
        if len(terms) > len(linear):  # The linear part stays with the mixture's covariances.
            coefficients[terms, coordinate] = full * spread[coordinate]
            coefficients[linear, coordinate] -= plain * spread[coordinate]
    separate = coefficients[: _KINDS * dimension].reshape(_KINDS, dimension, dimension)
    paired = coefficients[_KINDS * dimension :]
    return replace(shear, separate=separate, paired=paired), log_volume, gram
