"""The posterior of the parameters, widened for the model error that the residual shows."""

from dataclasses import replace

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.bills import keeping_the_total
from calibro_jax._diagnosis.widening import ALWAYS_TOLERATED, tolerable_widening
from calibro_jax._emulator.propagation import output_means, output_moments
from calibro_jax._inference.evidence import own_guesses
from calibro_jax._inference.inputs import PairedSeries, Variant
from calibro_jax._inference.residuals import Diagnosis
from calibro_jax._inference.targets import target_of
from calibro_jax._sampling.ais import AnnealedSample, Effort
from calibro_jax._sampling.strata import sample_from
from calibro_jax._sampling.target import Target

# The posterior's intervals are what users quote, so it gets more draws: far more if they are cheap.
_CHEAP_ESS_FACTOR, _ESS_FACTOR = 10, 2
_SEARCHES = 5  # from the prior, beside the one from the least-squares fit
_WIDENING_ROUNDS = 6  # Each overshoots a little, so two or three are usually enough.
_PILOT_DRAWS = 512  # fix the mean's misfit to about 1%
_SETTLED = 0.95  # A pilot that cuts a variance by less has only its own chance error to go by.


def _target(variant: Variant, diagnosis: Diagnosis) -> tuple[Target, np.ndarray]:
    """With positions (n, D) to search from."""
    terms = [each.term(error) for each, error in zip(variant.series, diagnosis.errors)]
    own = np.concatenate(
        [
            own_guesses(term, error, each.working)[0]
            for term, error, each in zip(terms, diagnosis.errors, variant.series)
        ]
    )
    guesses = np.hstack([np.tile(own, (len(diagnosis.guesses), 1)), diagnosis.guesses])
    return target_of(variant.priors.table, terms), guesses


def parameter_draws(
    variant: Variant, run: AnnealedSample, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Equally weighted parameters (count, P)."""
    table = variant.priors.table
    return table.to_parameters(run.resampled(count, generator)[:, -len(table.kind) :], np)


def _needs_pilot(error: ResidualAnalysis) -> bool:
    if error.covariance is not None:
        return error.shift is None
    return error.widened_variance > ALWAYS_TOLERATED * error.total_variance


def _tolerable(
    series: PairedSeries, error: ResidualAnalysis, draws: np.ndarray
) -> ResidualAnalysis:
    if not _needs_pilot(error):
        return error
    if (
        error.covariance is not None
    ):  # The best fit to a few bills is a standard for their total only.
        return keeping_the_total(error, series.measured, output_means(series.surrogate, draws))
    o = series.observation
    miss = o.observed - output_moments(o.surrogate, draws)[0]
    ratio = np.sum((o.weight * miss) ** 2) / np.nansum((o.weight * error.residual) ** 2)
    return replace(
        error,
        widened_variance=tolerable_widening(error.widened_variance, error.total_variance, ratio),
    )


def limit_widening(
    variant: Variant, diagnosis: Diagnosis, generator: np.random.Generator, budget: int | None
) -> Diagnosis:
    """Widen only as far as the posterior's mean still fits nearly as well as the best fit."""
    for _ in range(_WIDENING_ROUNDS):
        if not any(map(_needs_pilot, before := diagnosis.errors)):
            break
        target, guesses = _target(variant, diagnosis)
        pilot = sample_from(target, generator, Effort(budget=budget), guesses[:1], 1)
        draws = parameter_draws(variant, pilot, _PILOT_DRAWS, generator)
        diagnosis = replace(
            diagnosis, errors=[_tolerable(*each, draws) for each in zip(variant.series, before)]
        )
        if all(
            new.widened_variance >= _SETTLED * old.widened_variance
            for old, new in zip(before, diagnosis.errors)
        ):
            break
    return diagnosis


def sample_posterior(
    variant: Variant,
    diagnosis: Diagnosis,
    anchors: np.ndarray | None,
    generator: np.random.Generator,
    effort: Effort,
) -> AnnealedSample:
    """Weighted draws in unbounded coordinates. The ``anchors`` are rough ones of the parameters'."""
    target, guesses = _target(variant, diagnosis)
    # The probabilities of options need the many draws, whatever they cost.
    cheap = target.cheap or variant.priors.table.discrete.any()
    effort = replace(effort, ess=(_CHEAP_ESS_FACTOR if cheap else _ESS_FACTOR) * effort.ess)
    return sample_from(replace(target, anchors=anchors), generator, effort, guesses, _SEARCHES)
