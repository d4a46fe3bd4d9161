"""The density of the measurements under a variant (Monari, section 2.4, Model selection)."""

from dataclasses import replace

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._inference.choice import evidence_term
from calibro_jax._inference.targets import target_of
from calibro_jax._inference.working import Working
from calibro_jax._likelihoods.bills import MEDIANS, Bills
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._model.observation import Term
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._sampling.ais import AnnealedSample, Effort
from calibro_jax._sampling.strata import sample_from

_SD_DRAWS = 64  # fix a median difference of log densities well enough for a warning
_SEARCHES = 2  # from the prior, beside two guesses

Series = tuple[Measurements, Surrogate, Working | None]  # as `evidence_term` takes them


def own_guesses(term: Term, error: ResidualAnalysis, working: Working | None) -> np.ndarray:
    """Two starts (2, own_count): the error that the residual shows, and a faint, slow one."""
    r, e = term.readings, error
    if isinstance(term.likelihood, Bills):
        return np.log(
            [[max(e.share, MEDIANS[0] / 4), *MEDIANS[1:]], [MEDIANS[0] / 4, *MEDIANS[1:]]]
        )
    if isinstance(term.likelihood, Drift):
        half = e.degrees_of_freedom / 2
        precision = (r.shape + half) / (r.rate * r.noise_sd**2 + half * e.white_variance)
        seen = [precision, e.slow_variance + e.white_variance / 100, e.memory]
        faint = [precision, e.total_variance / 20, r.elapsed.sum() / 4]
        return np.log([seen, faint])[:, -term.likelihood.own_count :]
    return np.empty((2, 0)) if working is None else np.tile(working.own, (2, 1))


def sample_evidence(
    series: list[Series],
    priors: PriorTable,
    errors: list[ResidualAnalysis],
    guesses: np.ndarray,
    anchors: np.ndarray | None,
    generator: np.random.Generator,
    effort: Effort,
) -> AnnealedSample:
    """Integrate over the parameters and each series' error together."""
    terms = [evidence_term(*each, e) for each, e in zip(series, errors)]
    seen, faint = np.hstack(
        [own_guesses(t, e, each[2]) for t, e, each in zip(terms, errors, series)]
    )
    starts = [np.append(seen, guesses[0]), np.append(faint, guesses[0])]
    starts += [np.append(seen, guess) for guess in guesses[1:]]
    return sample_from(
        replace(target_of(priors, terms), anchors=anchors), generator, effort, starts, _SEARCHES
    )


def emulator_sd(
    series: list[Series],
    priors: PriorTable,
    errors: list[ResidualAnalysis],
    run: AnnealedSample,
) -> float:
    """By how many nats the emulator's error may have moved an evidence that takes its mean.

    To first order that error adds a normal term to the log density, and integrating over it would
    add half of the term's variance.
    """
    if not any(error.beyond_emulator for error in errors) or isinstance(series[0][1], Direct):
        return 0.0
    positions = run.resampled(_SD_DRAWS, np.random.default_rng(0))

    def log_likelihoods(errors: list[ResidualAnalysis]) -> np.ndarray:
        terms = [evidence_term(*each, error) for each, error in zip(series, errors)]
        return target_of(priors, terms).evaluate(positions)[1]

    doubted = log_likelihoods([replace(error, emulator_doubt=1.0) for error in errors])
    taken = log_likelihoods(errors)
    return float(np.sqrt(2 * np.abs(np.median(doubted - taken))))
