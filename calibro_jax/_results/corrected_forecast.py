"""A forecast with the missing term, driven by the conditions of its own period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data import degree_days
from calibro_jax._data.measurements import Measurements
from calibro_jax._diagnosis.candidates import TREND
from calibro_jax._diagnosis.term_drivers import Drivers, condition_columns, linearise
from calibro_jax._diagnosis.term_shapes import TermShapes
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.fitted_model import FittedSeries
from calibro_jax._results.forecast import Added, Forecast
from calibro_jax._results.held_out import HeldOut
from calibro_jax._results.term_forecast import TermForecast, fading, term_forecast
from calibro_jax._results.totals import shares_within

_LITTLE = 0.5  # Under this weight, or this share of a trend, the user is told.


def _given_conditions(held: HeldOut, series: FittedSeries, boundary: Any) -> Measurements | None:
    """As passed, or from the measurements, or from the runs."""
    if boundary is None and (held.measured is None or not held.measured.boundary):
        boundary = held.runs.weather
    if boundary is None:
        return held.measured
    time = None if isinstance(held.index, pd.RangeIndex) else held.index
    directions = [name for name in series.measured.angles if name in boundary]
    return Measurements(np.zeros(len(held.index)), boundary, angles=directions, time=time)


def _like_bills(steps: pd.IntervalIndex, length: float) -> pd.IntervalIndex:
    """Periods about as long as the fitted ones, into which steps of this ``length`` fall."""
    span = (steps.right[-1] - steps.left[0]) / steps.length.median()
    count = max(1, round(span * length))
    even = pd.date_range(steps.left[0], steps.right[-1], count + 1)[:-1]
    starts = steps.left[np.unique(steps.left.searchsorted(even).clip(max=len(steps) - 1))]
    return pd.IntervalIndex.from_breaks(starts.append(steps.right[-1:]), closed="left")


def _over(
    periods: pd.IntervalIndex, given: Measurements, series: FittedSeries, steps: pd.IntervalIndex
) -> Measurements:
    """The conditions of such periods, with degree days as the fit had them."""
    columns = {name: pd.Series(each, steps.left) for name, each in given.boundary.items()}
    bases = series.record.degree_days
    found = Measurements(
        np.ones(len(periods)),
        columns,
        angles=given.angles,
        time=periods,
        aggregate="sum",
        degree_days=bases if bases and bases.keys() <= columns.keys() else None,
    )
    if found.boundary.keys() & degree_days.KINDS:  # A kind that never occurs was left out.
        return found._with(
            boundary=dict.fromkeys(degree_days.KINDS, 0 * found.observed) | found.boundary
        )
    return found


def _conditions(
    given: Measurements | None, series: FittedSeries, shapes: TermShapes, count: int
) -> dict[str, np.ndarray]:
    """Those that the term was fitted on."""
    fitted = shapes.fitted.conditions
    if not set(shapes.causes) & set(fitted):
        return {name: np.zeros((count, each.shape[1])) for name, each in fitted.items()}
    if lacking := [name for name in fitted if given is None or name not in given.boundary]:
        raise InputError(
            f"The missing term of {series.name!r} is driven by the boundary conditions, and the new period "
            f"lacks {', '.join(map(repr, lacking))}. Give them in the measurements, or as `boundary`."
        )
    assert given is not None
    return condition_columns(given, list(fitted), series.measured.angles)


def _term_at(plain: Forecast, term: TermForecast, boundary: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `TermForecast.at`. A term of longer steps is found for such, and spread evenly over the shorter."""
    model, held, series, shapes = plain.model, plain.held, plain.source, term.shapes
    steps = held.dated_steps()
    calendar = [cause for cause in shapes.causes if cause not in series.measured.boundary]
    if (calendar or plain.length != 1) and steps is None:
        raise InputError(
            f"The missing term of {series.name!r} follows the {(calendar or ['calendar'])[0]}, so the new "
            "period needs dates. Give its runs or its measurements `time`."
        )
    order, priors = held.order, model.priors
    output, slopes = linearise(
        held.surrogate, model.best_fit[order], priors.mean[order], priors.spread[order]
    )
    slopes, given = slopes[:, np.argsort(order)], _given_conditions(held, series, boundary)
    if plain.length == 1:
        conditions = _conditions(given, series, shapes, len(output))
        return term.at(Drivers(conditions, output, slopes, held.index))
    assert steps is not None
    periods = _like_bills(steps, plain.length)
    shares = shares_within(periods, steps)
    lengths = np.asarray(steps.length.total_seconds())
    whole = np.asarray(periods.length.total_seconds())
    filled = (whole / (shares @ lengths))[:, None]  # for any steps that are missing
    given = given and _over(periods, given, series, steps)
    sums = filled * (shares @ np.column_stack([output, slopes]))
    conditions = _conditions(given, series, shapes, len(periods))
    found = np.column_stack(term.at(Drivers(conditions, sums[:, 0], sums[:, 1:], periods.left)))
    spread = lengths[:, None] * (shares.T @ (found / whole[:, None]))
    return spread[:, 0], spread[:, 1:]


def _notices(plain: Forecast, term: TermForecast, added: np.ndarray) -> list[Notice]:
    name, found = plain.source.name, []
    if unknown := int(np.isnan(added).sum()):
        message = (
            f"At {unknown} steps a boundary condition has a gap, so the missing term of {name!r} "
            "is unknown there, and the corrected prediction is NaN. Fill the gaps, or use the plain one."
        )
        found.append(Notice("gaps", message, float(unknown)))
    causes, left = term.shapes.causes, fading(term.shapes.fitted.time, plain.held.index).mean()
    if TREND in causes and left * term.trend_weight < _LITTLE:
        message = (
            f"The errors of {name!r} had a trend, and the record cannot show that it goes on. So it fades, "
            f"and this prediction has {left * term.trend_weight:.0%} of where it ended. If it will go on, "
            "put it in the simulator."
        )
        found.append(Notice("trend_faded", message, float(left * term.trend_weight)))
    if set(causes) - {TREND} and term.weight < _LITTLE:
        message = (
            f"Within the record, the missing term of {name!r} foretold little of the errors in stretches that "
            f"it was not fitted to. So it has a weight of {term.weight:.0%}, and this prediction is nearly "
            "the plain one. Mend the model instead."
        )
        found.append(Notice("weak_correction", message, term.weight))
    return found


def term_of(plain: Forecast) -> TermForecast | None:
    """That of the fitted series, if it has one and a forecast of these steps can take it."""
    model, series = plain.model, plain.source
    if model.correction is None or not plain.alike:
        return None
    term = model.correction.terms[model.series.index(series)]
    if not term.shapes.causes or plain.length > 1 or plain.length * len(plain.mean) < 0.5:
        return None
    return term_forecast(series, term)


def fitted_addition(term: TermForecast) -> Added:
    """At the fitted steps."""
    mean, doubt = map(np.nan_to_num, term.at(term.shapes.fitted))
    return Added(mean, doubt, term.weight, term.left)


def with_term(plain: Forecast, term: TermForecast, boundary: Any) -> tuple[Forecast, list[Notice]]:
    """And its warnings."""
    mean, doubt = _term_at(plain, term, boundary)
    added = Added(mean, doubt, term.weight, term.left)
    return replace(plain, added=added), _notices(plain, term, mean)


def corrected_forecast(plain: Forecast, boundary: Any) -> tuple[Forecast, list[Notice]]:
    """With whatever term its fitted series has."""
    if (term := term_of(plain)) is not None:
        return with_term(plain, term, boundary)
    message = (
        f"The missing term of {plain.source.name!r} was found for steps of another length, so this prediction "
        "is the plain one. Predict steps like those that were fitted, and sum them with `total`."
    )
    return plain, [Notice("weak_correction", message, 0.0)] * (plain.length != 1)
