"""The working record: a series under a named likelihood, as weighted least squares can take it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibro_jax._data.likelihood_settings import check_counts
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import estimate_sd
from calibro_jax._data.readings import named_likelihood, readings_of
from calibro_jax._errors import InputError
from calibro_jax._likelihoods.drift import Drift


@dataclass(frozen=True, eq=False)
class Working:
    """The likelihood near one simulated series. All of it is on the fitted scale."""

    response: np.ndarray  # (N,), stands for the readings
    sd: np.ndarray  # (N,)
    link: np.ndarray  # (2, N): a simulated value f gives readings about `link[0] + link[1] × f`
    own: np.ndarray  # the likeliest coordinates of the likelihood's own parameters
    near: np.ndarray  # (2, N): the response with nothing randomised, and its precision
    counts: bool  # whether the likelihood is a probability of whole numbers, rather than a density
    simulated: np.ndarray  # (N,): the series that all this is near
    log_densities: np.ndarray  # (N,), of the readings there


def working_record(measured: Measurements, working: Working | None) -> Measurements:
    """Readings with normal errors, on the simulator's scale: the measurements themselves, by default."""
    if working is None:
        return measured
    observed = np.where(
        np.isnan(measured.observed), np.nan, measured._transform.restore(working.response)
    )
    record = measured._with(
        observed=observed, noise_sd=working.sd, noise_confidence=None, limits=None
    )
    record._transform = measured._transform
    return record


def working_at(
    measured: Measurements, simulated: np.ndarray, randomise: bool = False
) -> Working | None:
    """Near a simulated series (N,), or else near the likeliest of some runs (M, N).

    None where the likelihood is Gaussian already. `working_response` says what ``randomise`` does.
    """
    if not measured._is_named or isinstance(likelihood := named_likelihood(measured), Drift):
        return None
    from calibro_jax._likelihoods import working_response as expansion  # NumPyro is slow to load.
    from calibro_jax._likelihoods.independent import Independent

    assert isinstance(likelihood, Independent)
    readings, from_runs = readings_of(measured), simulated.ndim == 2
    if likelihood.discrete:
        check_counts(measured.observed, measured.name, "its likelihood")
    if from_runs:
        simulated = expansion.likeliest_run(likelihood, readings, simulated)
    own = expansion.likeliest_own(likelihood, readings, simulated)
    densities = expansion.log_densities(likelihood, readings, simulated, own)
    if from_runs:
        _check_possible(measured, densities)
    response, sd, link = expansion.working_response(likelihood, readings, simulated, own, randomise)
    if from_runs and likelihood.own_count:  # A run's own misfit has been taken for noise.
        told = measured._usable & ~measured._censored
        sd = sd * min(1.0, estimate_sd(((response - simulated) / sd)[told]) or 1.0)
    plain = (
        expansion.working_response(likelihood, readings, simulated, own, False)
        if randomise
        else (response, sd)
    )
    near = np.array([plain[0], measured._usable / plain[1] ** 2])
    return Working(response, sd, link, own, near, likelihood.discrete, simulated, densities)


def is_same_likelihood(measured: Measurements, working: Working) -> bool:
    """Whether the likelihood of these measurements is the one that ``working`` was made from."""
    from calibro_jax._likelihoods.working_response import log_densities

    likelihood: Any = named_likelihood(measured)
    if likelihood.own_count != len(working.own):
        return False
    found = log_densities(likelihood, readings_of(measured), working.simulated, working.own)
    # A function may hold float32 numbers on one machine and float64 on another.
    return np.allclose(found, working.log_densities, rtol=1e-3, atol=1e-3, equal_nan=True)


def _check_possible(measured: Measurements, log_densities: np.ndarray) -> None:
    if (bad := ~np.isfinite(log_densities)).any():
        raise InputError(
            f"Under its likelihood, row {bad.argmax() + 1} of {measured.name!r} ({measured.observed[bad][0]:g}) is "
            "impossible or has no density, even for the best run. Check that the distribution can give "
            "that reading, and that the simulator gives what the distribution takes."
        )
