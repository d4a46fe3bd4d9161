"""A `Problem` as the sampler takes it, with what one evaluation costs."""

from collections.abc import Iterable

import numpy as np

from calibro_jax._emulator.surrogate import Blended, Direct, Emulated
from calibro_jax._model.observation import Term
from calibro_jax._model.padding import padded_bills
from calibro_jax._model.problem import Problem, log_density
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._sampling.costs import CALIBRATION
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._sampling.target import Target

_MOST_CHEAP_WEIGHTS = 10_000  # about 300 runs of 32 components
_PRODUCTS_PER_WEIGHT = 30  # A weight takes an exponential, which costs about so many products.
# Steps times components. Up to here, an unoptimised gradient takes under a millisecond more.
_MOST_SMALL_VALUES = 16_000


def _emulators(term: Term) -> list[Emulated]:
    s = term.surrogate
    return [s.near, s.far] if isinstance(s, Blended) else [] if isinstance(s, Direct) else [s]


def _error_columns(term: Term) -> int:
    return sum(each.basis.shape[1] for each in _emulators(term) if not each.slight)


def _bytes_per_chain(term: Term) -> float:
    if isinstance(term.surrogate, Direct):
        return 8 * 16 * len(term.surrogate.basis)
    steps = len(_emulators(term)[0].basis)
    columns = term.likelihood.columns(_error_columns(term)) + 4 * (
        _emulators(term)[0].sensor is not None
    )
    return 8 * 4 * (sum(each.processes.decay.size for each in _emulators(term)) + steps * columns)


def target_of(priors: PriorTable, terms: Iterable[Term], padded: bool = True) -> Target:
    """The posterior of the likelihoods' own parameters and the simulator's. Its integral is the evidence.

    Unless it is ``padded``, its data have each series' own number of steps.
    """
    terms = tuple(map(padded_bills, terms) if padded else terms)
    problem, count = Problem(priors.padded(terms[0].surrogate.width), terms), len(priors.kind)
    own = sum(term.likelihood.own_count for term in terms)
    emulators = [each for term in terms for each in _emulators(term)]
    weights = sum(
        e.processes.weights.size + e.basis.size * (e.sensor is not None) for e in emulators
    )
    products = (t.likelihood.products(len(t.readings.weight), _error_columns(t)) for t in terms)
    weights += sum(products) // _PRODUCTS_PER_WEIGHT
    cheap = weights <= _MOST_CHEAP_WEIGHTS and not any(
        isinstance(t.surrogate, Blended) for t in terms
    )
    small = cheap and 0 < sum(each.basis.size for each in emulators) <= _MOST_SMALL_VALUES

    def sample_prior(generator: np.random.Generator, n: int) -> np.ndarray:
        owns = [term.likelihood.sample_prior(term.readings, generator, n) for term in terms]
        return np.hstack([*owns, priors.quantile_unbounded(generator.random((n, count)))])

    return Target(
        log_density,
        problem,
        sample_prior,
        own + count,
        own + len(problem.priors.kind),
        sum(map(_bytes_per_chain, terms)),
        matrix_size=max(t.likelihood.matrix_size(_error_columns(t)) for t in terms)
        if emulators
        else None,
        cost=CALIBRATION,
        cheap=cheap,
        small=small and not priors.option_rounds,
        bounded=np.append(np.zeros(own, bool), priors.uniform),
        logarithms=Logarithms.of_priors(priors).after(own),
        priors=priors if priors.parts else None,
    )
