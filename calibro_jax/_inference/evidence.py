"""The density of the measurements under a variant (Monari, section 2.4, Model selection)."""

from dataclasses import replace

import numpy as np

from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._inference.discrepancy import DiscrepancyFit
from calibro_jax._inference.targets import evidence_target
from calibro_jax._likelihoods.bills import MEDIANS
from calibro_jax._likelihoods.paper import white_log_evidence
from calibro_jax._model.observation import Observation
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._runtime.arrays import pad
from calibro_jax._runtime.programs import Program
from calibro_jax._sampling.ais import AnnealedSample, Effort
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.strata import sample_from

_SD_DRAWS = 64
_SEARCHES = 2  # from the prior, beside two guesses
_white_log_evidence = Program(white_log_evidence, optimised=False)


def for_evidence(
    observations: list[Observation], errors: list[ResidualAnalysis]
) -> list[Observation]:
    """The series as the robust evidence takes them.

    Where the model is plainly wrong, the integral over the emulator's error is ruled by the remote
    chance that this error cancels the model's, and overstates the evidence by tens of nats.
    """
    return [
        replace(o, emulator_doubt=np.float64(not e.beyond_emulator))
        for o, e in zip(observations, errors)
    ]


def sample_robust_evidence(
    observations: list[Observation],
    priors: PriorTable,
    errors: list[ResidualAnalysis],
    guesses: np.ndarray,
    anchors: np.ndarray | None,
    generator: np.random.Generator,
    effort: Effort,
) -> AnnealedSample:
    """Integrate over the parameters, the noise and a slow error together."""
    # One search starts at the error that the residual shows, and one at a faint, slow one.
    seen, faint = [], []
    for o, e in zip(observations, errors):
        if o.periods is not None:
            seen += [max(e.share, MEDIANS[0] / 4), *MEDIANS[1:]]
            faint += [MEDIANS[0] / 4, *MEDIANS[1:]]
            continue
        half = e.degrees_of_freedom / 2
        precision = (o.shape + half) / (o.rate * o.noise_sd**2 + half * e.white_variance)
        seen += [precision, e.slow_variance + e.white_variance / 100, e.memory]
        faint += [precision, e.total_variance / 20, o.elapsed.sum() / 4]
    starts = [np.append(np.log(error), guesses[0]) for error in (seen, faint)]
    starts += [np.append(np.log(seen), guess) for guess in guesses[1:]]
    target = replace(evidence_target(priors, for_evidence(observations, errors)), anchors=anchors)
    return sample_from(target, generator, effort, starts, _SEARCHES)


def emulator_sd(
    observations: list[Observation],
    priors: PriorTable,
    errors: list[ResidualAnalysis],
    run: AnnealedSample,
) -> float:
    """By how many nats the emulator's error may have moved an evidence that takes its mean.

    To first order that error adds a normal term to the log density, and integrating over it would
    add half of the term's variance.
    """
    if (
        not any(error.beyond_emulator for error in errors)
        or not observations[0].surrogate.basis.size
    ):
        return 0.0
    positions = run.resampled(_SD_DRAWS, np.random.default_rng(0))
    doubted, taken = (
        evidence_target(priors, each).evaluate(positions)[1]
        for each in (observations, for_evidence(observations, errors))
    )
    return float(np.sqrt(2 * np.abs(np.median(doubted - taken))))


def paper_evidence(
    posterior: AnnealedSample,
    discrepancies: list[DiscrepancyFit | None],
    observations: list[Observation],
    best_fit: np.ndarray,
) -> Estimate:
    """Equation 9: the calibration's integral, times that of each series' discrepancy."""
    factors = [posterior.log_evidence]
    for fitted, o in zip(discrepancies, observations):
        if fitted is None:
            z = pad(best_fit, o.surrogate.width)
            factors.append(Estimate(float(_white_log_evidence(o, z)), 0.0))
        else:
            factors.append(fitted.run.log_evidence)
    return Estimate(
        sum(f.estimate for f in factors), float(np.linalg.norm([f.se for f in factors]))
    )
