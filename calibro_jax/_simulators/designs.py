"""Space-filling designs over the priors, which grow without changing the runs they have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import distance
from scipy.stats import qmc

from calibro_jax._errors import InputError, check_choice, check_whole
from calibro_jax._priors.priors import Priors, coded_columns, make_priors
from calibro_jax._runtime.limits import check_limit

KINDS = ("sobol", "lhs")
_MOST_POLISHED = 4000  # values: optimising a larger hypercube takes longer than a fit


def _latin_hypercube(count: int, taken: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Points that complete ``taken`` to ``count``, in the strata that it leaves empty."""
    dimension, new = taken.shape[1], count - len(taken)
    if not len(taken):
        polish = "random-cd" if dimension > 1 and count * dimension <= _MOST_POLISHED else None
        return qmc.LatinHypercube(dimension, optimization=polish, rng=generator).random(count)
    empty = [np.setdiff1d(np.arange(count), (column * count).astype(int)) for column in taken.T]

    def attempt() -> np.ndarray:
        strata = np.column_stack([generator.choice(free, new, replace=False) for free in empty])
        return (strata + generator.random(strata.shape)) / count

    attempts = (attempt() for _ in range(max(2, 200_000 // count**2 + 1)))
    return max(attempts, key=lambda points: distance.pdist(np.vstack([taken, points])).min())


def _within_walls(priors: Priors, count: int, kind: str, seed: int) -> np.ndarray:
    """The first Sobol points that meet the constraints."""
    if kind != "sobol":
        raise InputError('A Latin hypercube cannot keep to constraints. Use the design "sobol".')
    table, power = priors.table, int(count).bit_length()
    while True:
        points = qmc.Sobol(len(priors.names), rng=np.random.default_rng(seed)).random_base2(power)
        if len(points := points[table.is_walled_in(table.quantile_unbounded(points))]) >= count:
            return points[:count]
        power += 1


def draw_design(
    priors: Priors, count: int, kind: str, seed: int, extend: pd.DataFrame | None = None
) -> pd.DataFrame:
    """`design`, for priors that are already checked."""
    check_whole("runs", count, 1)
    check_limit("runs", count)
    check_whole("seed", seed, 0)
    check_choice("design", kind, KINDS)
    names = list(priors.names)
    if extend is not None and (set(extend) != set(names) or len(extend) > count):
        raise InputError(f"The design to extend must have the columns {names}, and fewer rows.")
    old = np.empty((0, len(names))) if extend is None else extend[names].to_numpy(dtype=float)
    generator = np.random.default_rng(seed)
    if len(old) == count:
        unit = old[:0]
    elif priors.constraints:
        unit = _within_walls(priors, count, kind, seed)[len(old) :]
    elif kind == "sobol":
        # SciPy warns unless a power of two is drawn. The first points are the same.
        points = qmc.Sobol(len(names), rng=generator).random_base2(int(count - 1).bit_length())
        unit = points[len(old) : count]
    else:
        grid, mass = priors.table.cumulative()
        u = priors.table.to_unbounded(old, np)
        taken = np.array([np.interp(x, grid, m / m[-1]) for x, m in zip(u.T, mass.T)]).T
        unit = _latin_hypercube(count, taken, generator)
    table = pd.DataFrame(np.vstack([old, priors.table.quantile(unit)]), columns=names)
    return table.rename_axis("run")


def design(
    priors: Mapping[Any, Any],
    runs: int,
    *,
    kind: str = "sobol",
    seed: int = 0,
    extend: pd.DataFrame | None = None,
    constraints: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Parameters for ``runs`` runs, a row each, spread evenly over the priors.

    Normals, log-normals and Dirichlets are exact. Any other multivariate prior is sampled as a mixture of
    normals that resembles it, and its own density then weighs the draws, so a fit is exact too. ``log_density``,
    ``numpyro_model`` and ArviZ's prior have the mixture, and a design has a normal with its moments.

    A constraint must keep 0.5% of the prior's mass, and the rest is scaled to integrate to one. Put a name that has
    spaces in backticks. Designs under constraints are Sobol's.

    Args:
        priors: Per name, a pair for a uniform prior, a `Choice` or any scalar NumPyro distribution.
            A tuple of names takes a multivariate one. See also `Fit.as_prior`.
        runs: How many rows in all.
        kind: Scrambled ``"sobol"`` points, of which a larger design starts with the smaller,
            or ``"lhs"``, a space-filling Latin hypercube.
        seed: The same seed gives the same design.
        extend: An earlier design of the same kind and seed, which becomes the first rows.
        constraints: Linear inequalities that cut the priors off, such as ``"low < high"``.

    Returns:
        (runs, P), with a column per prior.

    Raises:
        InputError: A prior or a setting is wrong, or ``extend`` has other columns or more rows.

    Example:
        >>> cj.design({"k": (0.1, 0.3), "c": (1, 5)}, 20).shape
        (20, 2)
    """
    checked = make_priors(priors, constraints)
    extend = None if extend is None else pd.DataFrame(coded_columns(dict(extend.items()), priors))
    return checked.labelled(draw_design(checked, runs, kind, seed, extend))
