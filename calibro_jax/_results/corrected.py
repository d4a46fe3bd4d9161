"""Results of the correction: its posterior, the missing term, and predictions that include it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.transforms import Transform
from calibro_jax._diagnosis.term_drivers import Drivers, condition_columns, linearise
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.correction_records import MissingTerm
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.held_out import HeldOut, held_out_series
from calibro_jax._results.prediction import (
    Prediction,
    banded,
    drawn_bands,
    fitted_alike,
    held_out_noise,
    held_out_prediction,
    held_out_result,
)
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
    return Prediction(table, series.name, m.unit, (), series.record)


def _conditions(
    held: HeldOut, series: FittedSeries, term: MissingTerm, boundary: Any
) -> dict[str, np.ndarray]:
    """Those that the term was fitted on: as passed, or from the measurements, or from the runs."""
    names, angles, source = (
        list(term.shapes.fitted.conditions),
        series.measured.angles,
        held.measured,
    )
    if not set(term.shapes.causes) & set(names):
        return {
            name: np.zeros((len(held.index), c.shape[1]))
            for name, c in term.shapes.fitted.conditions.items()
        }
    if boundary is None and (source is None or not source.boundary):
        boundary = held.runs.weather
    if boundary is not None:
        time = None if isinstance(held.index, pd.RangeIndex) else held.index
        directions = [name for name in angles if name in boundary]
        source = Measurements(np.zeros(len(held.index)), boundary, angles=directions, time=time)
    if source is None or (lacking := [name for name in names if name not in source.boundary]):
        raise InputError(
            f"The missing term of {series.name!r} is driven by the boundary conditions, and the new period "
            f"lacks {', '.join(map(repr, names if source is None else lacking))}. Give them in the "
            "measurements, or as `boundary`."
        )
    return condition_columns(source, names, angles)


def _patterns(
    model: FittedModel, held: HeldOut, series: FittedSeries, term: MissingTerm, boundary: Any
) -> np.ndarray:
    calendar = [cause for cause in term.shapes.causes if cause not in series.measured.boundary]
    if calendar and not isinstance(held.index, pd.DatetimeIndex):
        raise InputError(
            f"The missing term of {series.name!r} follows the {calendar[0]}, so the new period needs "
            "dates. Give its runs or its measurements `time`."
        )
    order, priors = held.order, model.priors
    output, slopes = linearise(
        held.surrogate, model.best_fit[order], priors.mean[order], priors.spread[order]
    )
    conditions = _conditions(held, series, term, boundary)
    return term.shapes.patterns(
        Drivers(conditions, output, slopes[:, np.argsort(order)], held.index)
    )


def _held_out(model: FittedModel, held: HeldOut, boundary: Any) -> Prediction:
    assert model.correction is not None
    draws, measured = model.correction.draws, held.measured
    means, variances = map(np.vstack, zip(*in_chunks(held.surrogate, draws[:, held.order])))
    series, alike = fitted_alike(model, held.name, measured, means.mean(0), held.transform.kind)
    if not alike:  # Nothing is known of what this quantity lacks.
        plain = held_out_prediction(model, held, draws)
        return replace(plain, table=plain.table.assign(term=0.0))
    term = model.correction.terms[model.series.index(series)]
    terms = term.amounts @ _patterns(model, held, series, term, boundary).T
    noise = term.noise_variance
    if measured is not None and measured.noise_sd is not None:
        # What the fit found beyond its own stated noise is the model's, and carries over.
        stated = noise_prior(series.measured)
        noise = held_out_noise(measured, noise) + stated.stated * max(noise - stated.sd**2, 0)
    notices = held.notices + held.extrapolation_notices(draws)
    if unknown := int(np.isnan(terms[0]).sum()):
        message = (
            f"At {unknown} steps a boundary condition has a gap, so the missing term of {series.name!r} "
            "is unknown there, and the corrected prediction is NaN."
        )
        notices.append(Notice("gaps", message, float(unknown)))
    moments = (means + terms).mean(0), (means + terms).var(0) + variances.mean(0)
    found = held_out_result(model, held, moments, term.slow_variance + noise, notices)
    if series.working is not None:
        found = drawn_bands(
            model, held, found, [(means + terms, variances)], moments[0], len(means)
        )
    return replace(
        found, table=found.table.assign(term=_added(held.transform, means.mean(0), terms.mean(0)))
    )


def predict_held_out(
    model: FittedModel, runs: Any, measured: Any, boundary: Any = None
) -> dict[Any, Prediction]:
    """Each series of another experiment, with the term that its conditions drive."""
    with fitting():
        return {
            name: _held_out(model, held, boundary)
            for name, held in held_out_series(model, runs, measured).items()
        }
