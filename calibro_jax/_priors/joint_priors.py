"""A multivariate NumPyro distribution, or an earlier posterior, as a `PriorTable`.

Normals, log-normals and Dirichlets are exact. Any other is sampled as a mixture of normals that
resembles it, and a distribution's own density then weighs the draws.
"""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy import special, stats

from calibro_jax._errors import InputError
from calibro_jax._priors.choices import Choice, choice_table, codes_of
from calibro_jax._priors.normal_mixtures import Normals, fit_normals
from calibro_jax._priors.prior_parts import Correlated, Fractions, Options
from calibro_jax._priors.prior_table import (
    ABOVE,
    REAL,
    PriorTable,
    constrain,
    log_stretch,
    unconstrain,
)
from calibro_jax._priors.scalar_priors import bounds_of, plain_table, scalar_prior
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI
from calibro_jax._runtime.threads import fitting

_DRAWS = 8192  # fix a mean to about 1% of its sd
_TAILS = {
    3.0: 0.03,
    10.0: 0.003,
    100.0: 3e-4,
}  # sd and share of components for any tail to lie under
_FARTHEST = 8.0  # sds: draws beyond are left to those
_LEAST_CHANCE = 0.02  # for an option of an earlier fit to have in a design
# Effective ones per parameter, for a combination of options to have its own shape
_FEWEST_DRAWS = 5.0


@dataclass(frozen=True, eq=False, repr=False)
class EarlierFit:
    """A posterior, to serve as a prior."""

    names: tuple[str, ...]
    draws: np.ndarray  # (n, P)
    weights: np.ndarray
    support: np.ndarray  # (2, P)
    options: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    fractions: tuple[tuple[str, ...], ...] = ()
    constraints: tuple[tuple[str, tuple[str, ...]], ...] = ()  # each with the names that it has

    def only(self, names: Collection[str]) -> "EarlierFit":
        """The marginal of those among them that it has."""
        kept = [name in names for name in self.names]
        return EarlierFit(
            tuple(itertools.compress(self.names, kept)),
            self.draws[:, kept],
            self.weights,
            self.support[:, kept],
            {name: each for name, each in self.options.items() if name in names},
            tuple(group for group in self.fractions if set(group) <= set(names)),
            tuple(each for each in self.constraints if set(each[1]) <= set(names)),
        )

    def __repr__(self) -> str:
        return f"<the posterior of {', '.join(self.names)}>"


def _whitened(bounds: tuple[Any, Any, Any], mean: np.ndarray, covariance: np.ndarray) -> PriorTable:
    """Under which the unconstrained parameters are normal, with these moments."""
    size, scale = len(mean), np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    mixing = vectors * np.sqrt(np.maximum(values, 1e-14)) @ vectors.T
    one = np.zeros(1), np.zeros((1, size)), np.eye(size)[None], np.zeros((1, 2, 0))
    return replace(
        plain_table(*bounds, mean, scale), parts=(Correlated(tuple(range(size)), mixing, *one),)
    )


def _with_sums(
    values: np.ndarray, groups: list[tuple[int, ...]]
) -> tuple[np.ndarray, tuple[Fractions, ...]]:
    """Each group of fractions times a log-normal total, so that they fill their space."""
    amounts, generator, parts = values.copy(), np.random.default_rng(0), []
    for group in groups:
        sd = np.log(np.maximum(values[:, group], 1e-300)).std(0).mean()
        amounts[:, group] *= generator.lognormal(0, sd, (len(values), 1))
        parts.append(Fractions(group, np.float64(1), np.log(sd) + LOG_ROOT_TWO_PI))
    return amounts, tuple(parts)


@dataclass(frozen=True, eq=False)
class _TrueDensity:
    """Of a distribution, in the coordinates of a table."""

    distribution: Any
    table: PriorTable
    log_shift: float = 0.0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        t, mixing = self.table, self.table.parts_of(Correlated)[0].mixing
        x = t.location + t.scale * (u @ mixing)
        with fitting(), np.errstate(all="ignore"):
            z, stretch = (f(t.kind, t.low, t.high, x, np) for f in (constrain, log_stretch))
            density = stretch.sum(1) + np.log(t.scale).sum() + np.linalg.slogdet(mixing)[1]
            for part in t.parts_of(Fractions):
                total, sd = z.sum(1), np.exp(part.log_constant - LOG_ROOT_TWO_PI)
                density += stats.lognorm.logpdf(total, sd) - (z.shape[1] - 1) * np.log(total)
                z = z / total[:, None]
            inside = np.asarray(np.reshape(self.distribution.support(z), (len(z), -1)).all(1))
            own = np.reshape(
                self.distribution.log_prob(np.where(inside[:, None], z, z[inside.argmax()])),
                (len(z), -1),
            )
        return np.where(inside, density + own.sum(1) + self.log_shift, -np.inf)


def _exact(names: tuple[str, ...], distribution: Any) -> PriorTable | None:
    from numpyro import distributions

    if type(distribution) is distributions.Dirichlet:
        shapes = np.asarray(distribution.concentration, float)
        tables = [scalar_prior(n, distributions.Gamma(shape))[1] for n, shape in zip(names, shapes)]
        total = shapes.sum()
        constant = (len(names) - 1) * np.log(total) - stats.gamma.logpdf(total, total)
        return replace(
            PriorTable.joined(tables), parts=(Fractions(tuple(range(len(names))), total, constant),)
        )
    kind, steps = REAL, [type(each) for each in getattr(distribution, "transforms", ())]
    if steps == [distributions.transforms.ExpTransform]:
        kind, distribution = ABOVE, distribution.base_dist
    if type(distribution) is not distributions.MultivariateNormal:
        return None
    moments = (
        np.asarray(each, float) for each in (distribution.loc, distribution.covariance_matrix)
    )
    return _whitened((kind, 0, 0), *moments)


def _resembling(distribution: Any, draws: np.ndarray, simplex: bool) -> PriorTable:
    support, size = distribution.support, draws.shape[1]
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    positive = simplex or "Positive" in type(support).__name__
    limits = {"lower_bound": 0 if positive else -np.inf, "upper_bound": np.inf}
    bounds = bounds_of(*(np.broadcast_to(getattr(support, k, v), size) for k, v in limits.items()))
    amounts, sums = _with_sums(draws, [tuple(range(size))] * simplex)
    x = unconstrain(*bounds, amounts, np)
    low, middle, high = np.percentile(x, [16, 50, 84], axis=0)
    near = (np.abs(x - middle) < _FARTHEST * (high - low) / 2).all(1)
    table = _whitened(bounds, x[near].mean(0), np.atleast_2d(np.cov(x[near].T)))
    bulk = fit_normals(table.to_unbounded(amounts[near], np), np.ones(near.sum()))
    normals = Normals(
        np.append(bulk.shares * (1 - sum(_TAILS.values())), list(_TAILS.values())),
        np.vstack([bulk.means, np.zeros((len(_TAILS), size))]),
        np.vstack([bulk.covariances, [sd**2 * np.eye(size) for sd in _TAILS]]),
    )
    shape = (
        normals.log_peaks,
        normals.means,
        normals.whitening,
        np.zeros((len(normals.shares), 2, 0)),
    )
    mix = Correlated(tuple(range(size)), table.parts_of(Correlated)[0].mixing, *shape)
    density = _TrueDensity(distribution, replace(table, parts=(mix, *sums)))
    if _is_ordered(distribution):  # Its walls will be divided by their mass under the mixture.
        share = np.isfinite(density(mix.sample(np.random.default_rng(0), 8 * _DRAWS))).mean()
        density = replace(density, log_shift=float(np.log(share)))
    return replace(table, parts=(replace(mix, true_density=density), *sums))


def _is_ordered(distribution: Any) -> bool:
    return "Ordered" in type(distribution.support).__name__


def joint_prior(
    names: tuple[str, ...], distribution: Any
) -> tuple[list[str], PriorTable, list[str]]:
    """The descriptions, the table, and any constraints that its support implies."""
    if (
        not hasattr(distribution, "log_prob")
        or distribution.shape() != (len(names),)
        or distribution.support.is_discrete
    ):
        found = (
            f"shape {distribution.shape()}"
            if hasattr(distribution, "log_prob")
            else repr(distribution)
        )
        raise InputError(
            f"The prior of {names} must be a continuous NumPyro distribution of {len(names)} numbers, "
            f"such as a MultivariateNormal or a Dirichlet, but has {found}."
        )
    try:
        draws = np.asarray(distribution.sample(jax.random.key(0), (_DRAWS,)), float)
    except NotImplementedError:
        raise InputError(f"The prior of {names} cannot be sampled. Use a proper one.") from None
    simplex = "Simplex" in type(distribution.support).__name__
    if (
        not np.isfinite(draws).all()
        or np.linalg.matrix_rank(np.corrcoef(draws.T), 1e-12) < len(names) - simplex
    ):
        raise InputError(f"The prior of {names} has no finite density. Check its arguments.")
    table = _exact(names, distribution) or _resembling(distribution, draws, simplex)
    order = [f"`{a}` < `{b}`" for a, b in itertools.pairwise(names) if _is_ordered(distribution)]
    kind = type(distribution).__name__
    if kind in ("TransformedDistribution", "Independent"):
        kind = "transformed " * (kind != "Independent") + type(distribution.base_dist).__name__
    return [f"{kind} of {', '.join(names)}"] * len(names), table, order


def chances_of(values: np.ndarray, weights: np.ndarray, options: tuple[Any, ...]) -> np.ndarray:
    """Of each option, from weighted draws (n,) of their codes."""
    return weights @ (values[:, None] == codes_of(options))


def _by_combination(
    u: np.ndarray, weights: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The components of a `Correlated`, from draws (n, d) with the cells (n, 2, m) of their options."""
    found = []
    kinds, owners = np.unique(
        np.column_stack([cells.reshape(len(u), -1), 0 * weights]), axis=0, return_inverse=True
    )
    for k in range(len(kinds)):
        rows = owners.ravel() == k
        own, cell = weights[rows], cells[rows][0]
        if u.shape[1] and own.sum() ** 2 / (own @ own) > _FEWEST_DRAWS * u.shape[1]:
            normals = fit_normals(u[rows], own)
        else:
            normals = Normals(
                np.ones(1), (own @ u[rows] / own.sum())[None], np.eye(u.shape[1])[None]
            )
        share = np.log(own.sum()) - np.log(np.diff(special.ndtr(cell), axis=0)).sum()
        found.append(
            (
                normals.log_peaks + share,
                normals.means,
                normals.whitening,
                np.tile(cell, (len(normals.shares), 1, 1)),
            )
        )
    log_peaks, means, whitening, bounds = map(np.concatenate, zip(*found))
    return log_peaks, means, whitening, bounds


def earlier_prior(fit: EarlierFit) -> tuple[list[str], PriorTable]:
    """The descriptions and the table, in the order of its names."""
    used = fit.weights > 1e-12
    draws, weights = fit.draws[used], fit.weights[used] / fit.weights[used].sum()
    order = np.argsort([name in fit.options for name in fit.names], kind="stable")
    names, size = [fit.names[i] for i in order], len(order) - len(fit.options)
    groups = [tuple(map(names.index, group)) for group in fit.fractions]
    amounts, sums = _with_sums(draws[:, order[:size]], groups)
    support = fit.support[:, order[:size]]
    support[1, [c for group in groups for c in group]] = np.inf
    bounds = bounds_of(*support)
    x = unconstrain(*bounds, amounts, np)
    mean = weights @ x
    table = _whitened(bounds, mean, (x - mean).T * weights @ (x - mean))
    u, tables = table.to_unbounded(amounts, np), [replace(table, parts=sums)]
    mean = weights @ draws
    texts = [
        f"earlier fit ({m:.4g} ± {sd:.2g})"
        for m, sd in zip(mean, np.sqrt(weights @ (draws - mean) ** 2))
    ]
    cells = np.zeros((len(u), 2, len(fit.options)))
    for j, column in enumerate(order[size:]):
        options = fit.options[fit.names[column]]
        chances = chances_of(draws[:, column], weights, options)
        texts[column] = (
            f"earlier fit ({', '.join(f'{o} {p:.0%}' for o, p in zip(options, chances))})"
        )
        tables.append(choice_table(Choice(options, np.maximum(chances, _LEAST_CHANCE))))
        part = tables[-1].parts_of(Options)[0]
        cells[:, :, j] = special.ndtri(part.edges)[
            part.index(draws[:, [column]], np) + np.arange(2)
        ]
    mix = Correlated(
        tuple(range(len(order))),
        table.parts_of(Correlated)[0].mixing,
        *_by_combination(u, weights, cells.clip(-40, 40)),
    )
    joined = PriorTable.joined(tables)
    return texts, replace(joined, parts=(mix, *joined.parts)).take(np.argsort(order).tolist())
