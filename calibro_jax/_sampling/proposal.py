"""A start for annealing that is fitted inside a compiled program, so that each record has its own.

Coordinates have standard normal priors. Between bounds, a simulator is far nearer to linear in a
parameter's quantile than in that coordinate, so a ridge is straight there and ends at the bounds. Most
draws are made in the quantiles, one after the other and each cut off at its bounds (as in the GHK
simulator). The rest are made in the coordinates, which suit a narrow prior better.

The loosest coordinates are drawn first, and the others are regressed on their squares and products too,
so that the draws follow a ridge that bends.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import qmc

from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.small_matrices import Normal, cholesky

BLOCK = 128  # draws at a time: a power of two, so that Sobol points fill each component evenly
# The components: whether each lives in the quantiles, its width in sds, and its draws in eight.
_IN_QUANTILES, _WIDTHS, _EIGHTHS = np.array([[0, 1, 0, 1], [1, 1, 2, 2], [2, 4, 1, 1]])
_LOOSE = 2  # coordinates that a ridge may bend along: a block of draws can fit no more
_LOGISTIC_SCALE = 0.58  # per sd: a little wider than the logistic with that sd, which is 0.55
_FARTHEST_CENTRE = 12.0  # scales beyond a bound: from there on, the mass inside is hard to compute
_EDGE = 1e-15  # of a quantile, which is 7.9 prior sds
# Weights are tempered until one draw in so many counts, so that no few draws shape the next start.
_DRAWS_PER_EFFECTIVE, _POWERS = 5, np.append(0.4 ** np.arange(11), 0)


@functools.cache
def _terms(dimension: int) -> np.ndarray:
    """Each row (T, 2) is a coordinate and -1, or two that are multiplied. Each follows those that it needs."""
    rows = []
    for j in range(dimension):
        rows += [(j, -1), *((k, j) for k in range(j + 1) if j < min(_LOOSE, dimension - 1))]
    return np.array(rows)


def _with_products(offsets: Array) -> Array:
    """Values (..., D, n) about their origin, as the `_terms` (..., T, n)."""
    first, second = _terms(offsets.shape[-2]).T
    return offsets[..., first, :] * jnp.where(second[:, None] < 0, 1, offsets[..., second, :])


class Proposal(NamedTuple):
    """Moments of the `_terms`. The first axis has those of the coordinates, and then those of the quantiles."""

    order: Array  # (D,), the loosest coordinate first; all the rest are in this order
    cut: Array  # (2, D), true for a quantile
    origins: Array  # (2, D)
    means: Array  # (2, T)
    covariances: Array  # (2, T, T)

    @classmethod
    def near(cls, normal: Normal, bounded: Array) -> "Proposal":
        """From a normal distribution of the coordinates. ``bounded`` (D,) is true where there are quantiles."""
        variances = jnp.sum(normal.root**2, axis=1)
        order = jnp.argsort(-variances)
        cut = jnp.stack([np.zeros(len(order), bool), jnp.asarray(bounded)[order]])
        mean, spread = normal.mean[order], jnp.sqrt(1 + variances[order])
        slopes = jnp.exp(-((mean / spread) ** 2) / 2 - LOG_ROOT_TWO_PI) / spread + _EDGE
        roots = jnp.where(cut, slopes, 1)[:, :, None] * normal.root[order]
        first, second = _terms(len(order)).T
        plain, squares = second < 0, jnp.sum(roots**2, axis=2)
        rows = roots[:, first] * plain[:, None]
        products = 2 * ~plain * squares[:, first] * squares[:, second]
        covariances = rows @ rows.transpose(0, 2, 1) + products[:, :, None] * np.eye(len(first))
        means = (first == second) * squares[:, first]
        return cls(order, cut, jnp.where(cut, ndtr(mean), mean), means, covariances)

    def terms(self, positions: Array) -> Array:
        """(2, T, n), of positions (n, D)."""
        x = positions.T[self.order]
        return _with_products(
            jnp.where(self.cut[:, :, None], ndtr(x), x) - self.origins[:, :, None]
        )

    def refitted(self, positions: Array, log_weights: Array) -> "Proposal":
        """Moved towards the moments of weighted draws (n, D), as far as their effective number warrants."""
        log_weights = jnp.maximum(log_weights - log_weights.max(), -1e30)
        sizes = 1 / jnp.sum(jax.nn.softmax(_POWERS[:, None] * log_weights) ** 2, axis=1)
        power = jnp.interp(len(positions) / _DRAWS_PER_EFFECTIVE, sizes, _POWERS)
        weights, terms = jax.nn.softmax(power * log_weights), self.terms(positions)
        means, size = terms @ weights, terms.shape[1]
        centred = terms - means[:, :, None]
        covariances = (centred * weights) @ centred.transpose(0, 2, 1)
        trust = 1 / (1 + (size + size**2 / 8) * (weights @ weights))
        return self._replace(
            means=self.means + trust * (means - self.means),
            covariances=self.covariances + trust * (covariances - self.covariances),
        )

    def normal(self) -> Normal:
        """With the moments of the coordinates."""
        plain, back = np.flatnonzero(_terms(len(self.order))[:, 1] < 0), jnp.argsort(self.order)
        rows = jnp.asarray(plain)[back]
        covariance = self.covariances[0][rows][:, rows]
        return Normal(self.origins[0, back] + self.means[0, rows], cholesky(covariance)[0])


class Start(NamedTuple):
    """A `Proposal` with its covariances factorised."""

    proposal: Proposal
    roots: Array  # (2, T, T)
    inverses: Array

    @classmethod
    def of(cls, proposal: Proposal) -> "Start":
        """Ready to draw from."""
        return cls(proposal, *jax.vmap(cholesky)(proposal.covariances))

    def draw(self, uniforms: Array) -> Array:
        """Positions (BLOCK, D), from as many uniform numbers. A draw's row decides its component."""
        p, (first, second) = self.proposal, _terms(uniforms.shape[1]).T
        place, owner = np.flatnonzero(second < 0), np.repeat(range(4), _EIGHTHS * BLOCK // 8)
        family, width = _IN_QUANTILES[owner] > 0, _LOGISTIC_SCALE * _WIDTHS[owner]

        def of_each(pair: Array) -> Array:
            return jnp.where(family, pair[1][..., None], pair[0][..., None])

        def next_term(values: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            """Terms that are yet to come hold their conditional means."""
            t, left, right, plain, uniform, column, origin, cut = row
            column, origin = of_each(column), of_each(origin)
            centre, low, mass = _cut_off(origin + values[t], width * column[t], of_each(cut))
            chance = jnp.clip(low + mass * uniform, _EDGE, 1 - _EDGE)
            drawn = centre - origin + width * column[t] * jnp.log(chance / (1 - chance))
            value = jnp.where(plain, drawn, values[left] * values[right])
            return values + column * ((value - values[t]) / column[t]), None

        terms = np.arange(len(first)), place[first], place[second], second < 0, uniforms.T[first]
        rows = *terms, self.roots.transpose(2, 0, 1), p.origins.T[first], p.cut.T[first]
        values = jax.lax.scan(next_term, of_each(p.means), rows)[0][place] + of_each(p.origins)
        values = jnp.where(of_each(p.cut), ndtri(jnp.clip(values, _EDGE, 1 - _EDGE)), values)
        return values[jnp.argsort(p.order)].T

    def log_density(self, positions: Array) -> Array:
        """(n,), at positions (n, D)."""
        p, place = self.proposal, np.flatnonzero(_terms(positions.shape[1])[:, 1] < 0)
        terms, sds = p.terms(positions), self.roots[:, place, place, None]
        values = terms[:, place] + p.origins[:, :, None]
        centre = values - sds * (self.inverses[:, place] @ (terms - p.means[:, :, None]))
        scale, cut = (
            sds * _LOGISTIC_SCALE * np.array([1, 2])[:, None, None, None],
            p.cut[:, :, None],
        )
        centre, _, mass = _cut_off(centre, scale, cut)
        distance = jnp.abs(values - centre) / scale
        logs = -distance - cut * (positions.T[p.order] ** 2 / 2 + LOG_ROOT_TWO_PI)
        volume = jnp.prod((1 + jnp.exp(-distance)) ** 2 * mass * scale, axis=2)
        each = logs.sum(2) + jnp.log(_EIGHTHS.reshape(2, 2, 1) / 8 / volume)
        return logsumexp(each, axis=(0, 1))


def _cut_off(centre: Array, scale: Array, cut: Array) -> tuple[Array, Array, Array]:
    """Of a logistic distribution that is ``cut`` to (0, 1): its centre, and its mass below and inside."""
    reach = _FARTHEST_CENTRE * scale
    centre = jnp.where(cut, jnp.clip(centre, -reach, 1 + reach), centre)
    low, high = jax.nn.sigmoid(-centre / scale), jax.nn.sigmoid((1 - centre) / scale)
    return centre, jnp.where(cut, low, 0), jnp.where(cut, high - low, 1)


@functools.cache
def points(blocks: int, dimension: int) -> np.ndarray:
    """Sobol points (blocks, BLOCK, dimension). A random shift makes each of them uniform."""
    power = int(blocks * BLOCK - 1).bit_length()
    every = qmc.Sobol(dimension + 1, rng=0).random_base2(power)[: blocks * BLOCK]
    every = every.reshape(blocks, BLOCK, -1)
    return np.take_along_axis(every, every[:, :, :1].argsort(1), 1)[:, :, 1:]
