"""Priors as the user gives them, checked and turned into a `PriorTable`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from calibro_jax._data import prior_table
from calibro_jax._data.limits import check_limit
from calibro_jax._data.prior_table import KNOTS, PriorTable
from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI
from calibro_jax._runtime.threads import fitting

_MASS_TOLERANCE = 0.03  # A table further than this from unit mass has missed part of its prior.
_UNDERFLOW = -700  # ln of about the smallest float64
_LEAST_KNOTS = 10  # with a finite density: fewer cannot describe a distribution


@dataclass(frozen=True, eq=False)
class Priors:
    """Named, independent priors."""

    names: tuple[str, ...]
    descriptions: tuple[str, ...]
    table: PriorTable

    def only(self, kept: np.ndarray) -> "Priors":
        """Those of the parameters that are true in ``kept`` (P,)."""
        names, descriptions = (
            tuple(np.array(each)[kept].tolist()) for each in (self.names, self.descriptions)
        )
        return Priors(names, descriptions, jax.tree.map(lambda column: column[kept], self.table))

    @property
    def support(self) -> np.ndarray:
        """Lower and upper bounds (2, P), infinite where there is none."""
        kind = self.table.kind
        low = np.where(
            (kind == prior_table.ABOVE) | (kind == prior_table.BETWEEN), self.table.low, -np.inf
        )
        high = np.where(
            (kind == prior_table.BELOW) | (kind == prior_table.BETWEEN), self.table.high, np.inf
        )
        return np.array([low, high])

    @property
    def ranges(self) -> np.ndarray:
        """Finite ranges (2, P) that hold 99.8% of each prior, or all of a uniform one."""
        return np.where(
            self.table.uniform, self.support, self.table.quantile(np.array([[0.001], [0.999]]))
        )

    @property
    def spread(self) -> np.ndarray:
        """Each prior's sd, from quantiles, so that a heavy tail has one too."""
        return self._evenly_spread.std(0)

    @property
    def mean(self) -> np.ndarray:
        """Each prior's mean, likewise."""
        return self._evenly_spread.mean(0)

    @property
    def _evenly_spread(self) -> np.ndarray:
        return self.table.quantile((np.arange(200)[:, None] + 0.5) / 200)


def _uniform(name: str, pair: Any) -> tuple[str, dict[str, Any]]:
    try:
        low, high = (float(bound) for bound in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"The prior of {name!r} must be a pair (low, high) or a scalar NumPyro distribution, "
            f"not {pair!r}."
        ) from None
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The prior of {name!r} needs finite bounds, the lower first: {pair!r}.")
    row = {"kind": prior_table.BETWEEN, "low": low, "high": high, "location": 0.0, "scale": 1.0}
    return f"uniform({low:.6g}, {high:.6g})", row | {"excess": 0 * KNOTS, "slope": 0 * KNOTS}


def _describe(distribution: Any) -> str:
    arguments = (getattr(distribution, key, None) for key in distribution.arg_constraints)
    shown = ", ".join(
        f"{float(value):.6g}" for value in arguments if value is not None and np.shape(value) == ()
    )
    return f"{type(distribution).__name__}({shown})"


def _tabulate(name: str, distribution: Any) -> tuple[str, dict[str, Any]]:
    if distribution.shape() != () or distribution.support.is_discrete:
        raise InputError(f"The prior of {name!r} must be a continuous distribution of one number.")
    support = distribution.support
    low = float(getattr(support, "lower_bound", -np.inf))
    high = float(getattr(support, "upper_bound", np.inf))
    if type(distribution).__name__ == "Uniform":
        return _uniform(name, (low, high))
    kind = int(np.isfinite(low)) * prior_table.ABOVE + int(np.isfinite(high)) * prior_table.BELOW
    lower, upper = np.nan_to_num([low, high], posinf=0, neginf=0)
    bounds = np.array(kind), lower, upper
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
    row = dict(zip(("kind", "low", "high"), bounds)) | {"location": location, "scale": scale}
    return _describe(distribution), row | {
        "excess": np.interp(KNOTS, KNOTS[sound], excess[0, sound]),
        "slope": slope,
    }


def make_priors(given: Any) -> Priors:
    """Check a mapping from names to pairs or NumPyro distributions."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('priors must map each parameter\'s name to its prior: {"k": (0.1, 0.3)}.')
    check_limit("parameters", len(given))
    with fitting(), np.errstate(all="ignore"):
        descriptions, rows = zip(
            *(
                _tabulate(name, prior) if hasattr(prior, "log_prob") else _uniform(name, prior)
                for name, prior in given.items()
            )
        )
    table = PriorTable(
        **{
            field.name: np.array([row.get(field.name, 1.0) for row in rows], dtype=float)
            for field in fields(PriorTable)
        }
    )
    for name, mass in zip(given, table.cumulative()[1][-1]):
        if not abs(mass - 1) < _MASS_TOLERANCE:
            raise InputError(
                f"The prior of {name!r} integrates to {mass:.3g} over its declared support, not 1. "
                "Use a distribution whose density is smooth inside its support."
            )
    return Priors(tuple(map(str, given)), descriptions, table)
