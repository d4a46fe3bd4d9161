"""A measured series beside the surrogate that should explain it."""

from dataclasses import dataclass

import jax
import numpy as np

from calibro_jax._emulator.surrogate import Blended, Surrogate
from calibro_jax._likelihoods.interface import Likelihood, Readings
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import small_gaussian_terms


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Observation(Readings):
    """Readings, and what gives the same series from the parameters."""

    surrogate: Surrogate


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Term:
    """One series' factor in a posterior."""

    surrogate: Surrogate | Blended
    readings: Readings
    likelihood: Likelihood

    def log_prob(self, z: Array, own: Array, for_users: bool = False) -> Array:
        """At padded parameters z, and the likelihood's own. Users may vmap it over any number of rows."""
        output = self.surrogate.output(z)
        output = output._replace(gaussian_terms=small_gaussian_terms) if for_users else output
        penalty = self.surrogate.extrapolation_penalty(output.variances)
        return self.likelihood.log_prob(self.readings, output, own) - penalty


def own_parts(terms: tuple[Term, ...], x: Array) -> list[Array]:
    """Coordinates (..., D) as each likelihood's own, which come first, and then the parameters'."""
    edges = np.cumsum([0, *(term.likelihood.own_count for term in terms)]).tolist()
    return [x[..., first:last] for first, last in zip(edges, [*edges[1:], None])]
