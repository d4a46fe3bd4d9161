"""The population that the members' coordinates are drawn from, and its posterior given their sites.

A member's coordinates are normal, with the mean μ + B·covariates, the sds τ and the correlation R. The
priors are μ, B ~ N(0, 1), τ ~ HalfNormal(1) and R ~ LKJ(2). A coordinate that is shared has no τ.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from calibro_jax._fleet.sites import Sites, spectral
from calibro_jax._likelihoods.interface import STATIC
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array, pad, padded_size
from calibro_jax._runtime.programs import Program
from calibro_jax._sampling.costs import CALIBRATION
from calibro_jax._sampling.modes import LaplaceMode
from calibro_jax._sampling.target import Target

_LKJ = 2.0
_KURTOSIS = 2.0  # A variance's slopes are like squares, and scatter about twice as much as normal ones would.
_NORMAL_DRAWS = 512  # stand for a Laplace fit


class Population(NamedTuple):
    """One draw, or a row for each of many."""

    coefficients: Array  # (1 + C, D): μ, and then the effect of one sd of each covariate
    root: Array  # (D, k), of the covariance between members


@dataclass(frozen=True)
class Layout:
    """Which coordinates of a block vary between members. Only the simulator's are correlated, or have covariates."""

    dimension: int
    varying: tuple[int, ...]  # the simulator's first
    parameters: int  # how many of those are the simulator's
    covariates: int

    @property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.parameters, -1)

    @property
    def _edges(self) -> list[int]:
        """Between μ, B, the scores of τ, and the partial correlations' inverse tanh."""
        return np.cumsum(
            [self.dimension, self.covariates * self.parameters, len(self.varying)]
        ).tolist()

    @property
    def size(self) -> int:
        """The number of the population's own coordinates."""
        return self._edges[-1] + len(self._pairs[0])

    @property
    def _shapes(self) -> np.ndarray:
        """Of the symmetric beta distribution of each partial correlation (Lewandowski et al., 2009)."""
        return _LKJ + (self.parameters - 2 - self._pairs[1]) / 2

    def log_prior(self, x: Array) -> Array:
        """Of those coordinates."""
        normal, partial = jnp.split(x, self._edges[-1:])
        log_cosh = jnp.logaddexp(partial, -partial) - np.log(2)
        own = -2 * self._shapes * log_cosh - special.betaln(0.5, self._shapes)
        return own.sum() - jnp.sum(normal**2 / 2 + LOG_ROOT_TWO_PI)

    def sample_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (count, size)."""
        shares = generator.beta(self._shapes, self._shapes, (count, len(self._shapes)))
        return np.hstack(
            [generator.standard_normal((count, self._edges[-1])), special.logit(shares) / 2]
        )

    def guess(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The coordinates of a population with these means and sds (D,)."""
        x = np.zeros(self.size)
        x[: self.dimension] = mean
        x[slice(*self._edges[1:])] = -special.ndtri(
            2 * special.ndtr(-np.clip(sd[list(self.varying)], 0.01, 3))
        )
        return x

    def population(self, x: Array, xp: Array = jnp) -> Population:
        """From coordinates (..., size)."""
        functions: Any = special if xp is np else jax.scipy.special
        mean, slopes, scores, partial = xp.split(x, self._edges, axis=-1)
        count, placing = len(self.varying), np.eye(self.dimension)[:, list(self.varying)]
        spreading = np.zeros((len(self._shapes), count, count))
        spreading[np.arange(len(self._shapes)), *self._pairs] = 1
        partials = xp.tensordot(xp.tanh(partial), spreading, 1)
        left = xp.exp(xp.log1p(-(partials**2)) @ np.triu(np.ones((count, count)), 1) / 2)
        sds = -functions.ndtri(functions.ndtr(-scores) / 2)
        slopes = (
            slopes.reshape(*x.shape[:-1], self.covariates, self.parameters)
            @ placing.T[: self.parameters]
        )
        return Population(
            xp.concatenate([mean[..., None, :], slopes], axis=-2),
            placing @ (sds[..., None] * (partials + np.eye(count)) * left),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Data:
    sites: Sites  # by column
    regressors: Array  # (1 + C, n)
    reach: Array  # (3, D): where μ was, how far it may move, and how large τ may be
    anchor: Array  # (size,), the population near which the sites were fitted
    stiffness: Array  # (size, size), from `_lacking_curvature`
    layout: Layout = field(metadata=STATIC)


def _beyond_reach(data: _Data, found: Population) -> Array:
    """The cost of leaving the region in which the sites were fitted, which is all that they know of."""
    centre, longest_move, widest = data.reach
    spread = jnp.sqrt(jnp.sum(found.root**2, axis=1) + 1e-300)
    moves = jnp.concatenate(
        [jnp.abs(found.coefficients[0] - centre) / longest_move, spread / widest]
    )
    return data.regressors[0].sum() * jnp.sum(jnp.maximum(moves - 1, 0) ** 2)


def _log_marginals(data: _Data, x: Array) -> Array:
    found = data.layout.population(x)
    return data.sites.log_marginals(found.coefficients.T @ data.regressors, found.root)


def log_density(data: _Data, x: Array) -> tuple[Array, Array]:
    """The log prior and the log target of the population."""
    prior, move = data.layout.log_prior(x), x - data.anchor
    cost = _beyond_reach(data, data.layout.population(x)) + move @ data.stiffness @ move / 2
    return prior, prior + _log_marginals(data, x).sum() - cost


def _slopes(data: _Data, x: Array, direction: Array) -> tuple[Array, Array]:
    """Each member's slope (n,) along a direction, and how the slopes of their sum change along it."""
    total = jax.grad(lambda x: _log_marginals(data, x).sum())
    return jax.jvp(lambda x: (_log_marginals(data, x), total(x)), (x,), (direction,))[1]


def _lacking_curvature(data: _Data, count: int) -> np.ndarray:
    """What to add to the sites' curvature by τ and R, which rests on moments that they do not match.

    By Fisher's identity the true curvature is about the sum of the outer products of the members' slopes. The sites'
    is raised only where it falls short of that by more than chance explains (Marchenko and Pastur).
    """
    layout, program = data.layout, Program(_slopes, optimised=False)
    stiffness, first = (
        np.zeros((layout.size,) * 2),
        layout.dimension + layout.covariates * layout.parameters,
    )
    if first == layout.size:
        return stiffness
    on_device, identity = jax.device_put(data), np.eye(layout.size)
    scores, hessian = map(
        np.array, zip(*jax.device_get([program(on_device, data.anchor, each) for each in identity]))
    )

    def of_spread(curvature: np.ndarray) -> np.ndarray:
        """With the means integrated out."""
        curvature = curvature + identity
        means = spectral(curvature[:first, :first], lambda values: 1 / np.maximum(values, 1))
        return (
            curvature[first:, first:]
            - curvature[first:, :first] @ means @ curvature[:first, first:]
        )

    scores -= scores.sum(1, keepdims=True) / count * scores.any(0)
    root = np.linalg.cholesky(of_spread(scores @ scores.T))
    whitened = np.linalg.solve(root, np.linalg.solve(root, of_spread(-hessian)).T)
    least = (1 + np.sqrt(_KURTOSIS * len(root) / count)) ** -2
    stiffness[first:, first:] = (
        root @ spectral(whitened, lambda values: np.maximum(least - values, 0)) @ root.T
    )
    return stiffness


def target_of(
    layout: Layout, sites: Sites, regressors: np.ndarray, reach: np.ndarray, anchor: np.ndarray
) -> Target:
    """``regressors`` (n, 1 + C) are ones and the standardised covariates. Padding is a site that is 1 everywhere."""
    members, size = len(regressors), layout.size
    count = padded_size(members, max(32, 1 << max(members.bit_length() - 3, 0)))
    sites = Sites(*(pad(each, count, *each.shape[1:]) for each in sites))
    regressors = pad(regressors, count, regressors.shape[1]).T.copy()
    data = _Data(sites.by_column(), regressors, reach, anchor, np.zeros((size, size)), layout)
    data, memory = (
        replace(data, stiffness=_lacking_curvature(data, members)),
        8 * 4 * count * layout.dimension**2,
    )
    return Target(log_density, data, layout.sample_prior, size, size, memory, 1, CALIBRATION)


def normal_draws(mode: LaplaceMode) -> np.ndarray:
    """Quasi-random draws of a Laplace fit, in opposite pairs."""
    unit = stats.qmc.Sobol(len(mode.position), rng=0).random(_NORMAL_DRAWS // 2)
    half = special.ndtri(unit) @ np.linalg.cholesky(mode.covariance).T
    return mode.position + np.vstack([half, -half])


def predictive_moments(
    draws: Population, weights: np.ndarray, regressors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's population mean (n, D), that mean's posterior covariance (n, D, D), and the covariance
    between members."""
    mean = np.tensordot(weights, draws.coefficients, 1)
    centred = (draws.coefficients - mean).reshape(len(weights), -1)
    covariance = (centred.T @ (weights[:, None] * centred)).reshape(*mean.shape, *mean.shape)
    unsure = np.tensordot(
        regressors[:, :, None] * regressors[:, None, :], covariance, ((1, 2), (0, 2))
    )
    between = np.tensordot(weights, draws.root @ draws.root.swapaxes(1, 2), 1)
    return regressors @ mean, unsure + 1e-14 * np.eye(mean.shape[1]), between
