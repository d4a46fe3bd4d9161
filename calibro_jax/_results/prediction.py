"""Predictions with bands, and their scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import DEFAULT_NAME, Measurements
from calibro_jax._data.noise import estimate_sd, noise_prior
from calibro_jax._data.readings import bills_of
from calibro_jax._emulator.propagation import in_chunks, output_moments
from calibro_jax._errors import Notice
from calibro_jax._inference.choice import prediction_variance
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.integrals import MOMENT_DRAWS
from calibro_jax._results.held_out import HeldOut, held_out_series
from calibro_jax._results.predictive import Chunks, draws_for, held_out_bands
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Z_95
from calibro_jax._screening.record import Record

# Of its sd: the error in a quantity that was never fitted, of a model with a structured error in
# those that were. The parameters have been bent to hide that error, and nothing hides this one.
_UNFITTED_ERROR = 0.5
_LIKE_SIZE = 3.0  # Seasons differ by less than this factor, and units mostly by more.


@dataclass(frozen=True, eq=False)
class Prediction:
    """A predicted series.

    Attributes:
        table: A row per step: ``mean``; the 95% band of the simulator alone, ``simulator_low``
            and ``simulator_high``; the band with model error and noise, ``low`` and ``high``;
            and ``observed``.
        name: The series' name.
        unit: Its unit, if one was given.
        warnings: About the held-out runs and steps.

    Example:
        >>> coverage = fit.predict().scores["coverage"]
    """

    table: pd.DataFrame
    name: str
    unit: str | None
    warnings: tuple[Notice, ...] = ()
    _record: Record = Record()

    @property
    def scores(self) -> dict[str, float]:
        """``rmse``, ``cv_rmse``, ``nmbe`` and the band's ``coverage``; empty with no measurements.

        The last three are fractions. NMBE is positive where the prediction is too low.
        """
        seen = self.table.dropna(subset=["observed", "mean"])
        if seen.empty:
            return {}
        miss, level = seen["observed"] - seen["mean"], abs(seen["observed"].mean()) or np.nan
        rmse = float(np.sqrt(np.mean(miss**2)))
        inside = seen["observed"].between(seen["low"], seen["high"]).mean()
        scores = rmse, rmse / level, miss.mean() / level, inside
        return dict(zip(("rmse", "cv_rmse", "nmbe", "coverage"), map(float, scores)))

    def __repr__(self) -> str:
        scores = "".join(f", {name}={value:.3g}" for name, value in self.scores.items())
        return f"Prediction({self.name!r}, {len(self.table)} steps{scores})"


def banded(
    index: pd.Index,
    mean: np.ndarray,
    variance: np.ndarray,
    extra: Any,
    observed: Any,
    restore: Callable[[np.ndarray], np.ndarray],
) -> pd.DataFrame:
    """A `Prediction`'s table, from moments on the fitted scale and what turns that into readings."""
    own, total = Z_95 * np.sqrt(variance), Z_95 * np.sqrt(variance + extra)
    simulator = {"mean": mean, "simulator_low": mean - own, "simulator_high": mean + own}
    bands = simulator | {"low": mean - total, "high": mean + total}
    restored = {name: restore(column) for name, column in bands.items()}
    return pd.DataFrame(restored | {"observed": observed}, index)


def predict_fitted(series: FittedSeries) -> Prediction:
    """The prediction of a series that was fitted."""
    m, extra = series.measured, prediction_variance(series.gaussian, series.error, series.mean)
    table = banded(m._index, series.mean, series.variance, extra, m.observed, series.as_read)
    return Prediction(table.assign(**series.bands), series.name, m.unit, (), series.record)


def _same_quantity(
    series: FittedSeries, name: str | None, unit: str | None, mean: np.ndarray
) -> bool:
    """Whether a held-out series is evidently in the units of a fitted one.

    Stated units decide. Without them a name does, unless it is the default, which says nothing:
    then the two signals must be of like size.
    """
    if unit and series.measured.unit:
        return unit == series.measured.unit
    if name not in (None, DEFAULT_NAME) and series.name != DEFAULT_NAME:
        return name == series.name
    size = np.sqrt(np.mean(mean**2) / np.mean(series.mean**2))
    return bool(1 / _LIKE_SIZE < size < _LIKE_SIZE and mean.std() < _LIKE_SIZE * series.mean.std())


def fitted_alike(
    model: FittedModel,
    name: str | None,
    measured: Measurements | None,
    mean: np.ndarray,
    kind: str | None,
) -> tuple[FittedSeries, bool]:
    """The fitted series that says most about a held-out one, and whether it is of the same quantity."""
    unit = None if measured is None else measured.unit
    same_scale = [series for series in model.series if series.measured.transform == kind]
    namesakes_first = sorted(same_scale, key=lambda series: series.name != name)
    alike = [series for series in namesakes_first if _same_quantity(series, name, unit, mean)]
    return (alike or namesakes_first)[0], bool(alike)


def held_out_noise(measured: Measurements, otherwise: float) -> Array:
    """The variance of a held-out series' own noise."""
    seen, stated = measured._transformed[np.isfinite(measured.observed)], measured.noise_sd
    if stated is None:
        stated = estimate_sd(seen) if len(seen) > 3 else np.sqrt(otherwise)
    return np.nan_to_num(stated, nan=float(np.nanmean(stated))) ** 2


def _carried_over(
    model: FittedModel,
    name: str | None,
    measured: Measurements | None,
    mean: np.ndarray,
    kind: str | None,
) -> tuple[Array, bool]:
    """The variance of model error and noise on a held-out series, and whether its quantity was fitted.

    The held-out measurements lend only their noise level. The model error is the fitted series':
    as it is for the same quantity, and otherwise in proportion to the signal's sd.
    """
    source, alike = fitted_alike(model, name, measured, mean, kind)
    scale = 1.0 if alike or kind == "log" else mean.var() / source.mean.var()
    total = source.error.total_variance
    noise = noise_prior(source.gaussian)
    if alike and source.error.share and (bills := bills_of(source.measured)):
        stated = noise.stated * noise.sd**2
        if measured is not None and measured.noise_sd is not None:
            stated = held_out_noise(measured, stated)
        return (source.error.share * bills.levels(mean, source.error.floor)) ** 2 + stated, True
    own = min(total, noise.sd**2 if noise.stated else source.error.white_variance)
    error = scale * (total - own)
    if not alike and _misses(model):
        error = max(error, _UNFITTED_ERROR**2 * mean.var())
    if measured is None or alike and measured.noise_sd is None:
        return error + scale * own, alike
    return error + held_out_noise(measured, scale * own), alike


def _misses(model: FittedModel) -> bool:
    return any(series.error.structured for series in model.series)


def _unfitted_notice(model: FittedModel, name: str) -> Notice:
    allowance = (
        f"The model misses even what it was fitted to, so the band allows for an error of {_UNFITTED_ERROR:.0%} "
        "of the predicted series' sd. That is a convention, and the real error may be larger."
        if _misses(model)
        else "The band takes the model to be as right about it as about what was fitted."
    )
    message = (
        f"No measurement of the quantity {name!r} was fitted, so next to nothing is known of the "
        f"model's error in it. {allowance} To learn more, fit some of it as a further series."
    )
    return Notice("unfitted_quantity", message)


def held_out_prediction(model: FittedModel, held: HeldOut, draws: np.ndarray) -> Prediction:
    """By the simulator alone, at equally weighted draws (n, P)."""
    mean, variance = output_moments(held.surrogate, draws[:, held.order])
    extra, alike = _carried_over(model, held.name, held.measured, mean, held.transform.kind)
    notices = held.notices + held.extrapolation_notices(draws)
    if not alike:
        notices.append(_unfitted_notice(model, held.name or DEFAULT_NAME))
    found = held_out_result(model, held, (mean, variance), extra, notices)
    count = draws_for(len(mean))
    return drawn_bands(
        model,
        held,
        found,
        in_chunks(held.surrogate, model.sample(count)[:, held.order]),
        mean,
        count,
    )


def drawn_bands(
    model: FittedModel,
    held: HeldOut,
    found: Prediction,
    chunks: Chunks,
    mean: np.ndarray,
    count: int,
) -> Prediction:
    """With the band of a named likelihood, if one was fitted to this quantity. ``chunks`` has ``count`` draws."""
    source, alike = fitted_alike(model, held.name, held.measured, mean, held.transform.kind)
    if not (alike and source.measured._is_named):
        return found
    bands = held_out_bands(source, held.measured, mean, chunks, model.sample_own(source, count))
    return replace(found, table=found.table.assign(**bands))


def held_out_result(
    model: FittedModel, held: HeldOut, moments: Any, extra: Array, notices: list[Notice]
) -> Prediction:
    """From the mean and the variance of what is predicted, and the ``extra`` variance of error and noise."""
    measured, (mean, variance) = held.measured, moments
    observed, unit = (np.nan, None) if measured is None else (measured.observed, measured.unit)
    table = banded(held.index, mean, variance, extra, observed, held.transform.restore)
    return Prediction(table, held.name or model.series[0].name, unit, tuple(notices), held.record)


def predict_held_out(model: FittedModel, runs: Any, measured: Any) -> dict[Any, Prediction]:
    """Each series of another experiment: those ``measured``, or else all that the runs give."""
    with fitting():
        found = held_out_series(model, runs, measured)
        return {
            name: held_out_prediction(model, held, model.sample(MOMENT_DRAWS))
            for name, held in found.items()
        }
