"""Results of the correction: its posterior, the missing term, and predictions that include it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.noise import noise_prior
from calibro_jax._data.transforms import Transform
from calibro_jax._inference.correction_records import MissingTerm
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.corrected_forecast import corrected_forecast, fitted_addition
from calibro_jax._results.forecast import Forecast, fitted_paths
from calibro_jax._results.forecast_bias import with_bias
from calibro_jax._results.forecast_errors import Paths
from calibro_jax._results.held_out import HeldOut, held_out_series
from calibro_jax._results.prediction import (
    Prediction,
    banded,
    prediction_of,
    with_totals,
)
from calibro_jax._results.term_forecast import term_forecast
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Z_95


def terms_of(model: FittedModel) -> list[tuple[FittedSeries, MissingTerm]]:
    """Each series with its term; nothing where there is no correction."""
    return list(zip(model.series, model.correction.terms)) if model.correction else []


def _added(transform: Transform, simulated: np.ndarray, term: np.ndarray) -> np.ndarray:
    return transform.restore(simulated + term) - transform.restore(simulated)


def term_table(series: FittedSeries, term: MissingTerm) -> pd.DataFrame:
    """What the simulator lacks at each step, with its 95% band, in the user's units."""
    mean, half = term.term[0], Z_95 * np.sqrt(term.term[1])
    columns = {"mean": mean, "low": mean - half, "high": mean + half}
    added = {
        name: _added(series.measured._transform, term.simulated[0], each)
        for name, each in columns.items()
    }
    return pd.DataFrame(added, series.measured._index)


def term_size(series: FittedSeries, term: MissingTerm) -> tuple[float, float]:
    """The RMS of the term's mean, and that of its uncertainty, in the user's units."""
    table = term_table(series, term)[series.measured._usable]
    sd = (table["high"] - table["low"]) / (2 * Z_95)
    return float(np.sqrt(np.mean(table["mean"] ** 2))), float(np.sqrt(np.mean(sd**2)))


def left_variance(series: FittedSeries, term: MissingTerm) -> np.ndarray:
    """Of the noise and of the slow error that the term leaves, (N,)."""
    weight = noise_prior(series.gaussian).weight
    return term.slow_variance + term.noise_variance / np.where(weight > 0, weight, 1.0) ** 2


def predict_fitted(series: FittedSeries, term: MissingTerm) -> Prediction:
    """The simulator and the term together, over the fitted record."""
    m = series.measured
    table = banded(
        m._index,
        term.total[0],
        term.total[1],
        left_variance(series, term),
        m.observed,
        series.as_read,
    )
    table["term"] = _added(m._transform, term.simulated[0], term.term[0])
    return Prediction(table, series.name, m.unit, (), series.record, None, m._dated_steps)


def _fitted_paths(model: FittedModel, series: FittedSeries, term: MissingTerm) -> Paths:
    return fitted_paths(model, series, None, fitted_addition(term_forecast(series, term)))


def fitted_with_totals(model: FittedModel, series: FittedSeries, term: MissingTerm) -> Prediction:
    """The same, as a user gets it."""
    return with_totals(predict_fitted(series, term), partial(_fitted_paths, model, series, term))


def _held_out(model: FittedModel, held: HeldOut, boundary: Any) -> Prediction:
    plain, physical = Forecast.of(model, held), Forecast.of(model.corrected, held)
    # Nothing is known of what a quantity that was never fitted lacks, so the physical parameters say most of it.
    forecast, notices = corrected_forecast(plain, boundary) if plain.alike else (physical, [])
    found = prediction_of(forecast := with_bias(forecast))
    term = _added(held.transform, physical.simulated, forecast.mean - physical.simulated)
    return replace(found, table=found.table.assign(term=term), warnings=(*found.warnings, *notices))


def predict_held_out(
    model: FittedModel, runs: Any, measured: Any, boundary: Any = None
) -> dict[Any, Prediction]:
    """Each series of another experiment, with the term that its conditions drive."""
    with fitting():
        return {
            name: _held_out(model, held, boundary)
            for name, held in held_out_series(model, runs, measured).items()
        }
