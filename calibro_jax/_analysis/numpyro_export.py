"""A fit as a NumPyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions
from numpyro.distributions import constraints

from calibro_jax._analysis.fit import Fit
from calibro_jax._model.priors import ABOVE, BELOW, BETWEEN, PriorTable
from calibro_jax._runtime import Array


class _Tabulated(distributions.Distribution):
    """One row of a `PriorTable`, so that a loaded fit has its priors too."""

    pytree_aux_fields = ("table",)

    def __init__(self, table: PriorTable) -> None:
        self.table = table
        super().__init__()

    @property
    def support(self) -> Any:
        low, high = float(self.table.low[0]), float(self.table.high[0])
        return {
            ABOVE: constraints.greater_than(low),
            BELOW: constraints.less_than(high),
            BETWEEN: constraints.interval(low, high),
        }.get(int(self.table.kind[0]), constraints.real)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        grid, mass = self.table.cumulative()
        u = jnp.interp(jax.random.uniform(key, (*sample_shape, 1)), mass[:, 0] / mass[-1, 0], grid)
        return self.table.to_parameters(u)[..., 0]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        flat = jnp.asarray(value, dtype=float).reshape(-1, 1)
        return jax.vmap(self.table.log_density)(flat).reshape(jnp.shape(value))


def _prior(table: PriorTable, index: int) -> distributions.Distribution:
    row = jax.tree.map(lambda column: column[index : index + 1], table)
    if row.uniform[0]:
        return distributions.Uniform(float(row.low[0]), float(row.high[0]))
    return _Tabulated(row)


def sample_parameters(fit: Fit, observed: Any, noise_sd: Any) -> Array:
    """Sample each parameter from its prior, and add the likelihood as a factor."""
    table, names = fit._record.priors.table, fit.parameter_names
    z = jnp.stack([numpyro.sample(name, _prior(table, i)) for i, name in enumerate(names)])
    numpyro.factor("calibro_log_likelihood", fit.log_likelihood(z, observed, noise_sd))
    return z
