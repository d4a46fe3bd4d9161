"""Which likelihood a series gets, for its posterior and for its evidence.

One that the user names serves both. ``"auto"`` widens the posterior for model error, and takes the
evidence under a model of that error: `Drift` for a log, and `Bills` for months or longer.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.readings import bills_of, named_likelihood, readings_of
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.surrogate import Emulated, Surrogate
from calibro_jax._inference.working import Working
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._likelihoods.interface import Likelihood, Readings
from calibro_jax._likelihoods.paper import Published
from calibro_jax._likelihoods.projection import Projection
from calibro_jax._likelihoods.widened import Widened
from calibro_jax._model.observation import Term

AUTO_DRIFT, AUTO_BILLS = "auto (drift)", "auto (bills)"
RETIRED_BILLS = "auto (bills, as in release 0.2)"  # which scaled the error by the measured bills


def prediction_variance(
    measured: Measurements, error: ResidualAnalysis, simulated: np.ndarray
) -> np.ndarray:
    """Under a preset's own likelihood: that (N,) of the readings about a simulated series."""
    readings, bills = readings_of(measured), bills_of(measured)
    if bills is None or not error.share:
        return readings.step_variance(error.total_variance)
    noise = readings.step_variance(bills.stated * readings.noise_sd**2)
    return noise + (error.share * bills.levels(simulated, error.floor)) ** 2


def _named(measured: Measurements, working: Working | None, ceiling: float) -> Likelihood:
    likelihood: Any = named_likelihood(measured)
    if working is None:
        return likelihood
    return replace(likelihood, near=working.near, ceiling=np.float64(ceiling))


def _whitener(readings: Readings, error: ResidualAnalysis) -> np.ndarray | None:
    if error.covariance is None:
        return None
    usable, whitener = readings.weight > 0, np.zeros((len(readings.weight),) * 2)
    factor = np.linalg.cholesky(error.covariance / error.widened_variance)
    whitener[np.ix_(usable, usable)] = np.linalg.inv(factor)
    return whitener


def posterior_term(
    measured: Measurements,
    surrogate: Surrogate,
    basis: np.ndarray,
    error: ResidualAnalysis | None = None,
    simulated: np.ndarray | None = None,
    working: Working | None = None,
) -> Term:
    """``basis`` is K, unpadded. With no ``error`` nothing is widened. Predictions lie about ``simulated``."""
    readings = readings_of(measured)
    if measured._is_named:
        ceiling = np.inf if error is None else error.emulator_ceiling
        return Term(surrogate, readings, _named(measured, working, ceiling))
    amplitudes, variance = None, np.zeros(len(measured))
    if isinstance(surrogate, Emulated) and len(surrogate.processes.stretch) == 1:
        amplitudes = surrogate.processes.amplitude
    if error is not None and simulated is not None:
        variance = prediction_variance(measured, error, simulated)
    whitener = None if error is None else _whitener(readings, error)
    if error is None and likelihood_for_evidence(measured) == AUTO_BILLS:
        whitener = np.eye(len(measured))  # Their program then has its final shapes from the start.
    projection = Projection.of(readings.weight, basis, surrogate.basis, amplitudes, whitener)
    if measured._as_published:
        return Term(surrogate, readings, Published(projection, variance))
    if error is None:
        return Term(surrogate, readings, Widened.of(readings, projection, 0.0, 0.0, variance))
    shift = 0.0 if error.shift is None else error.shift
    widened = Widened.of(
        readings, projection, error.widened_variance, error.widening, variance, shift
    )
    return Term(surrogate, readings, widened)


def likelihood_for_evidence(measured: Measurements) -> str:
    """The name of the likelihood in `evidence_term`. Evidences compare fairly where these are the same."""
    if not measured._allows_for_model_error:
        return "paper" if measured._as_published else measured._likelihood_name
    return AUTO_DRIFT if bills_of(measured) is None else AUTO_BILLS


def evidence_likelihood(measured: Measurements, doubt: float = 1.0) -> Likelihood:
    """That of ``"auto"``. ``doubt`` is the share of the emulator's variance that it integrates over."""
    if (bills := bills_of(measured)) is not None:
        return replace(bills, doubt=np.float64(doubt))
    return Drift.for_ranking(readings_of(measured), doubt)


def evidence_term(
    measured: Measurements,
    surrogate: Surrogate,
    working: Working | None = None,
    error: ResidualAnalysis | None = None,
) -> Term:
    """A series' factor in the evidence. With no ``error``, all of the emulator's variance counts."""
    if measured._is_named:
        return posterior_term(measured, surrogate, np.empty(0), error, working=working)
    likelihood = evidence_likelihood(measured, 1.0 if error is None else error.emulator_doubt)
    return Term(surrogate, readings_of(measured), likelihood)
