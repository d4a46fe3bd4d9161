"""The one density that every posterior and evidence of the parameters integrates."""

from dataclasses import dataclass

import jax

from calibro_jax._model.observation import Term, own_parts
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """The priors, padded to the surrogates' width, and a term for each series."""

    priors: PriorTable
    terms: tuple[Term, ...]


def log_density(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The log prior and the log target, at the likelihoods' own coordinates and then the parameters'.

    The first takes the parameters as independent, since chains start from what is easy to draw.
    """
    *owns, u = own_parts(problem.terms, x)
    priors, z = problem.priors, problem.priors.to_parameters(u)
    prior, rest = priors.log_unbounded(u).sum(), priors.log_tilt(u) if priors.parts else 0.0
    for term, own in zip(problem.terms, owns):
        prior += term.likelihood.log_prior(term.readings, own)
        rest += term.log_prob(z, own)
    return prior, prior + rest
