"""A pair of bounds or a continuous NumPyro distribution, as a row of a `PriorTable`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._priors import prior_table
from calibro_jax._priors.prior_table import KNOTS, PriorTable
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI

_MASS_TOLERANCE = 0.03  # A table further than this from unit mass has missed part of its prior.
_UNDERFLOW = -700  # ln of about the smallest float64
_LEAST_KNOTS = 10  # with a finite density: fewer cannot describe a distribution


def plain_table(
    kind: Any, low: Any, high: Any, location: Any = 0.0, scale: Any = 1.0
) -> PriorTable:
    """Of coordinates that are standard normal."""
    columns = np.array(
        np.broadcast_arrays(np.atleast_1d(kind), low, high, location, scale, 1), float
    )
    return PriorTable(*[*columns, *np.zeros((2, columns.shape[1], len(KNOTS)))])


def bounds_of(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table's ``kind``, ``low`` and ``high``, from bounds that may be infinite."""
    kind = np.isfinite(low) * prior_table.ABOVE + np.isfinite(high) * prior_table.BELOW
    lower, upper = np.nan_to_num([low, high], posinf=0, neginf=0)
    return np.array(kind), lower, upper


def _uniform(name: str, pair: Any) -> tuple[str, PriorTable]:
    try:
        low, high = (float(bound) for bound in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"The prior of {name!r} must be a pair (low, high), a cj.Choice or a scalar NumPyro distribution, "
            f"not {pair!r}."
        ) from None
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The prior of {name!r} needs finite bounds, the lower first: {pair!r}.")
    return f"uniform({low:.6g}, {high:.6g})", plain_table(prior_table.BETWEEN, low, high)


def _describe(distribution: Any) -> str:
    arguments = (getattr(distribution, key, None) for key in distribution.arg_constraints)
    shown = ", ".join(
        f"{float(value):.6g}" for value in arguments if value is not None and np.shape(value) == ()
    )
    return f"{type(distribution).__name__}({shown})"


def _tabulate(name: str, distribution: Any) -> tuple[str, PriorTable]:
    if distribution.shape() != ():
        raise InputError(
            f"The prior of {name!r} must be a distribution of one number. For a joint prior, "
            'make the key a tuple of names, as in ("a", "b").'
        )
    support = distribution.support
    low = float(getattr(support, "lower_bound", -np.inf))
    high = float(getattr(support, "upper_bound", np.inf))
    if type(distribution).__name__ == "Uniform":
        return _uniform(name, (low, high))
    bounds = bounds_of(low, high)
    try:
        draws = np.asarray(distribution.sample(jax.random.key(0), (512,)), dtype=float)
    except NotImplementedError:
        raise InputError(f"The prior of {name!r} cannot be sampled. Use a proper one.") from None
    first, location, last = np.percentile(prior_table.unconstrain(*bounds, draws, np), [16, 50, 84])
    scale = (last - first) / 2
    step = 1e-4
    u = KNOTS + np.array([[0], [-step], [step]])
    x = location + scale * u
    z = prior_table.constrain(*bounds, x, np)
    # NumPyro would warn of each knot that rounds to a bound, and JAX rounds subnormals to zero.
    inside = np.minimum(z - low, high - z) > np.finfo(float).tiny
    log_density = np.where(inside, distribution.log_prob(np.where(inside, z, draws[0])), -np.inf)
    log_density = log_density + prior_table.log_stretch(*bounds, x, np) + np.log(scale)
    excess = log_density + u**2 / 2 + LOG_ROOT_TWO_PI
    # Where z rounds to a bound or the density underflows, the tails go on as a normal's.
    resolved = np.abs(prior_table.unconstrain(*bounds, z, np) - x) < 1e-3 * step * scale
    sound = np.flatnonzero(
        np.all(resolved & (log_density > _UNDERFLOW) & np.isfinite(excess), axis=0)
    )
    if len(sound) < _LEAST_KNOTS:
        raise InputError(f"The prior of {name!r} has no finite density. Check its arguments.")
    slope = np.zeros(len(KNOTS))
    slope[sound] = (excess[2] - excess[1])[sound] / (2 * step)
    excess = np.interp(KNOTS, KNOTS[sound], excess[0, sound])
    table = plain_table(*bounds, location, scale)
    return _describe(distribution), replace(table, excess=excess[None], slope=slope[None])


def scalar_prior(name: str, prior: Any) -> tuple[str, PriorTable]:
    """Its description and its table."""
    if not hasattr(prior, "log_prob"):
        return _uniform(name, prior)
    description, table = _tabulate(name, prior)
    if not abs((mass := table.cumulative()[1][-1, 0]) - 1) < _MASS_TOLERANCE:
        raise InputError(
            f"The prior of {name!r} integrates to {mass:.3g} over its declared support, not 1. "
            "Use a distribution whose density is smooth inside its support."
        )
    return description, table
