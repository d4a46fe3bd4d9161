"""A fit as a NumPyro model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions
from numpyro.distributions import constraints, transforms

from calibro_jax._priors.prior_table import ABOVE, BELOW, BETWEEN, PriorTable
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array


class _Centred(constraints.Constraint):
    """A support whose unconstrained coordinate is centred on the prior, and scaled by it.

    NumPyro starts between -2 and 2 in that coordinate. With its own, that can be far from every
    run, where an emulator knows nothing and the density has false modes.
    """

    def __init__(self, kind: int, low: float, high: float, location: float, scale: float) -> None:
        self.kind, self.low, self.high, self.location, self.scale = kind, low, high, location, scale

    @property
    def plain(self) -> Any:
        return {
            ABOVE: constraints.greater_than(self.low),
            BELOW: constraints.less_than(self.high),
        }.get(self.kind, constraints.real)

    def __call__(self, value: Array) -> Array:
        return self.plain(value)

    def feasible_like(self, prototype: Array) -> Array:
        return transforms.biject_to(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), dict(vars(self)))


@transforms.biject_to.register(_Centred)
def _centred_transform(support: _Centred) -> Any:
    location = -support.location if support.kind == BELOW else support.location
    centre = transforms.AffineTransform(location, support.scale)
    return transforms.ComposeTransform([centre, transforms.biject_to(support.plain)])


class _Tabulated(distributions.Distribution):
    """One row of a `PriorTable`, so that a loaded fit has its priors too."""

    pytree_aux_fields = ("table",)

    def __init__(self, table: PriorTable) -> None:
        self.table = table
        super().__init__()

    @property
    def support(self) -> Any:
        t = self.table
        low, high, location, scale = (float(v[0]) for v in (t.low, t.high, t.location, t.scale))
        if t.kind[0] == BETWEEN:
            return constraints.interval(low, high)
        return _Centred(int(t.kind[0]), low, high, location, scale)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        grid, mass = self.table.cumulative()
        u = jnp.interp(jax.random.uniform(key, (*sample_shape, 1)), mass[:, 0] / mass[-1, 0], grid)
        return self.table.to_parameters(u)[..., 0]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        flat = jnp.asarray(value, dtype=float).reshape(-1, 1)
        return jax.vmap(self.table.log_density)(flat).reshape(jnp.shape(value))


def _prior(table: PriorTable, index: int) -> distributions.Distribution:
    row = table.take([index])
    if row.uniform[0]:
        return distributions.Uniform(float(row.low[0]), float(row.high[0]))
    return _Tabulated(row)


def sample_parameters(priors: Priors, log_likelihood: Callable[[Array], Array]) -> jax.Array:
    """Sample each parameter from its prior, and add the likelihood as a factor."""
    if (table := priors.table).parts:
        u = numpyro.sample(
            "calibro_coordinates", distributions.Normal(jnp.zeros(len(table.kind))).to_event(1)
        )
        numpyro.factor(
            "calibro_log_prior",
            jnp.sum(table.log_unbounded(u) + u**2 / 2 + LOG_ROOT_TWO_PI) + table.log_tilt(u),
        )
        z = jnp.stack(list(map(numpyro.deterministic, priors.names, table.to_parameters(u))))
    else:
        z = jnp.stack(
            [numpyro.sample(name, _prior(table, i)) for i, name in enumerate(priors.names)]
        )
    numpyro.factor("calibro_log_likelihood", log_likelihood(z))
    return z
