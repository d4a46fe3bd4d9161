"""The posterior of the parameters, widened for the model error that the residual shows."""

from dataclasses import replace

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.bills import keeping_the_total
from calibro_jax._diagnosis.widening import tolerable_widening
from calibro_jax._emulator.propagation import output_means, output_moments
from calibro_jax._inference.inputs import PairedSeries
from calibro_jax._inference.targets import posterior_target
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._sampling.ais import AnnealedSample, Effort
from calibro_jax._sampling.costs import MICROSECONDS
from calibro_jax._sampling.strata import sample_from

# The posterior's intervals are what users quote, so it gets more draws: far more if they are cheap.
_CHEAP_ESS_FACTOR, _ESS_FACTOR = 10, 2
_SEARCHES = 5  # from the prior, beside the one from the least-squares fit
_WIDENING_ROUNDS = 6  # Each overshoots a little, so two or three are usually enough.
_PILOT_DRAWS = 512  # fix the mean's misfit to about 1%


def limit_widening(
    series: list[PairedSeries],
    priors: PriorTable,
    errors: list[ResidualAnalysis],
    guess: np.ndarray,
    generator: np.random.Generator,
    budget: int | None,
) -> list[ResidualAnalysis]:
    """Widen only as far as the posterior's mean still fits nearly as well as the best fit."""
    for _ in range(_WIDENING_ROUNDS):
        if all(_settled(error) for error in errors):
            break
        observations = [s.observation(False, e) for s, e in zip(series, errors)]
        target = posterior_target(priors, observations, False)
        pilot = sample_from(target, generator, Effort(budget=budget), [guess], 1)
        draws = priors.to_parameters(pilot.resampled(_PILOT_DRAWS, generator), np)
        before, errors = errors, [_tolerable(*each, draws) for each in zip(errors, observations)]
        if all(
            old.covariance is not None or old.widened_variance == new.widened_variance
            for old, new in zip(before, errors)
        ):
            break
    return errors


def _settled(error: ResidualAnalysis) -> bool:
    if error.covariance is not None:
        return error.shift is not None
    return error.widened_variance <= error.total_variance


def _tolerable(error: ResidualAnalysis, o: Observation, draws: np.ndarray) -> ResidualAnalysis:
    if _settled(error):
        return error
    if (
        error.covariance is not None
    ):  # The best fit to a few bills is a standard for their total only.
        return keeping_the_total(error, o, output_means(o.surrogate, draws))
    miss = o.observed - output_moments(o.surrogate, draws)[0]
    ratio = np.sum((o.weight * miss) ** 2) / np.nansum((o.weight * error.residual) ** 2)
    variance = tolerable_widening(error.widened_variance, error.total_variance, ratio)
    return replace(error, widened_variance=variance)


def sample_posterior(
    observations: list[Observation],
    priors: PriorTable,
    paper: bool,
    guesses: np.ndarray,
    anchors: np.ndarray | None,
    generator: np.random.Generator,
    effort: Effort,
) -> AnnealedSample:
    """Weighted draws in the priors' unbounded coordinates, as are the ``guesses`` and ``anchors``."""
    target = replace(posterior_target(priors, observations, paper), anchors=anchors)
    # The probabilities of options need the many draws, whatever they cost.
    factor = (
        _CHEAP_ESS_FACTOR if target.cost is MICROSECONDS or priors.discrete.any() else _ESS_FACTOR
    )
    return sample_from(
        target, generator, replace(effort, ess=factor * effort.ess), guesses, _SEARCHES
    )
