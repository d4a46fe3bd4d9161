"""Sobol indices of a surrogate over the priors, by pick-and-freeze on Sobol points."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from calibro_jax._emulator.surrogate import Blended, Surrogate
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import CHUNK, Array, pad
from calibro_jax._runtime.devices import map_in_batches, vector_width
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting, on_every_core

_POINTS = 4096  # fix an index to about 0.01


@dataclass(frozen=True, eq=False)
class Sobol:
    """Shares of the output's variance, on the scale of any transform.

    Attributes:
        overall: A row per parameter, with ``first_order`` and ``total``. Steps count by their
            variance.
        first_order: A row per step and a column per parameter. NaN where the output is constant.
        total: Likewise.

    Example:
        >>> most_influential = fit.sobol().overall["total"].idxmax()
    """

    overall: pd.DataFrame
    first_order: pd.DataFrame
    total: pd.DataFrame

    def __repr__(self) -> str:
        return self.overall.round(3).to_string()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Untied:
    """A surrogate of the independent coordinates behind parameters that are tied together."""

    surrogate: Surrogate
    priors: PriorTable

    @property
    def matrix_size(self) -> int | None:
        return self.surrogate.matrix_size

    def mean(self, u: Array) -> Array:
        return self.surrogate.mean(self.priors.to_parameters(u))


def _sums(surrogate: Surrogate, first: Array, second: Array, centre: Array, swap: Array) -> Array:
    """Sums over a chunk: of f, f², and the estimators of Saltelli (2010) and Jansen (1999)."""

    width = vector_width(1, CHUNK, surrogate.matrix_size)

    def at(points: Array) -> Array:
        return map_in_batches(surrogate.mean, points, width) - centre

    a, b = jax.lax.map(at, jax.numpy.stack([first, second]))

    def swapped(mask: Array) -> tuple[Array, Array]:
        change = at(first + mask * (second - first)) - a
        return (b * change).sum(0), (change**2).sum(0) / 2

    return (a + b).sum(0) / 2, (a**2 + b**2).sum(0) / 2, *jax.lax.map(swapped, swap)


def sobol_indices(
    surrogate: Surrogate | Blended,
    priors: PriorTable,
    names: tuple[str, ...],
    seed: int,
    index: pd.Index | None = None,
) -> Sobol:
    """The indices at every step."""
    from scipy.stats import qmc  # slow to import

    surrogate = surrogate.far if isinstance(surrogate, Blended) else surrogate
    count, width = len(names), surrogate.width
    unit = qmc.Sobol(2 * count, rng=seed).random(_POINTS).reshape(-1, count)
    tied = priors.tied.any()
    points = priors.quantile_unbounded(unit) if tied else priors.quantile(unit)
    points = pad(points, 2 * _POINTS, width).reshape(-1, CHUNK, 2, width)
    with fitting():
        on_device, swap = (
            jax.device_put(_Untied(surrogate, priors.padded(width)) if tied else surrogate),
            np.eye(width)[:count],
        )

        def chunk(pairs: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, ...]:
            return jax.device_get(Program(_sums)(on_device, pairs[:, 0], pairs[:, 1], centre, swap))

        centre = chunk(points[0], np.zeros(len(surrogate.basis)))[0] / CHUNK
        parts = on_every_core(lambda pairs: chunk(pairs, centre), points)
    mean, square, first, total = (np.sum(column, 0) / _POINTS for column in zip(*parts))
    variance = square - mean**2
    varying = np.where(variance > 1e-20 * variance.max(), variance, np.nan)
    overall = {"first_order": first.sum(1) / variance.sum(), "total": total.sum(1) / variance.sum()}
    return Sobol(
        pd.DataFrame(overall, pd.Index(names, name="parameter")),
        *(pd.DataFrame((share / varying).T, index, list(names)) for share in (first, total)),
    )


def sobol_by_series(model: FittedModel, seed: int = 0) -> dict[str, Sobol]:
    """Each series' indices, at its own steps."""
    priors = model.priors
    return {
        s.name: sobol_indices(
            model.everywhere(s), priors.table, priors.names, seed, s.measured._index
        )
        for s in model.series
    }
