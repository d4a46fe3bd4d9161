"""Predictions with bands, and their scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._data import units
from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.choice import prediction_variance
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results import totals
from calibro_jax._results.forecast import Forecast, fitted_paths
from calibro_jax._results.forecast_bias import level_notices, with_bias
from calibro_jax._results.forecast_errors import Paths
from calibro_jax._results.held_out import held_out_series
from calibro_jax._results.predictive import draws_for, held_out_bands
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Z_95
from calibro_jax._screening.record import Record

_BANDS = ["mean", "simulator_low", "simulator_high", "low", "high"]
# A condition is new where it lies this share of its fitted range beyond it, and matters if so many steps have it.
_BEYOND, _NOTABLE_STEPS = 0.1, 0.02

# From a matrix (k, N) of weights on a prediction's rows: draws (K, k) of those sums of new readings
Sums = Callable[[Any], np.ndarray]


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
    _sums: Sums | None = None
    _steps: Callable[[], pd.IntervalIndex | None] | None = (
        None  # what each row covers, if it has dates
    )
    _extrapolated: np.ndarray | None = None

    @property
    def extrapolated(self) -> pd.Series:
        """True at each step where a boundary condition lies well outside those of the fit."""
        outside = False if self._extrapolated is None else self._extrapolated
        return pd.Series(outside, self.table.index, name="extrapolated")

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

    def total(self, period: Any = None) -> pd.Series | pd.DataFrame:
        """The sum of the readings to expect, with a 95% interval that allows for errors that last.

        Args:
            period: A start and an end, both included, or a length such as ``"month"`` for a total of
                each. A step that lies only partly inside counts in proportion. The default is all steps.

        Returns:
            The ``mean``, ``sd``, ``low`` and ``high``, the ``observed`` sum unless a reading is missing,
            and the number of ``steps``. For a length, that is a table with a row per period. A power is
            summed to kWh, and ``attrs["unit"]`` has the unit.

        Raises:
            InputError: The period reaches beyond the steps, or the prediction has a gap in it.

        Example:
            >>> first_day = fit.predict().total("1D").iloc[0]
        """
        table, steps = self.table, self._steps and self._steps()
        time, each = table.index.get_level_values(-1), isinstance(period, str) and steps is not None
        starts, shares = (
            totals.calendar_shares(steps, period)
            if each
            else ([0], totals.shares_of(period, time, steps))
        )
        if self._sums is None or np.isnan(shares @ table["mean"].to_numpy()).any():
            raise InputError(
                f"The prediction of {self.name!r} has a gap in that period, so it has no total. Fill the gap "
                "in the boundary conditions, or sum the periods on either side."
            )
        counts, unit = totals.per_step(steps, len(table), self.unit)
        weights = shares @ sparse.diags_array(counts)
        found = pd.DataFrame(totals.figures(self._sums(weights)), starts)
        if table["low"].min() >= 0:
            found[["mean", "low"]] = found[["mean", "low"]].clip(lower=0)
        found = found.assign(observed=weights @ table["observed"].to_numpy(), steps=shares.sum(1))
        found = found if each else found.iloc[0].rename(self.name)
        found.attrs["unit"] = unit
        return found

    def __repr__(self) -> str:
        scores = "".join(f", {name}={value:.3g}" for name, value in self.scores.items())
        return f"Prediction({self.name!r}, {len(self.table)} steps{scores})"


def amount_total(prediction: Prediction) -> pd.Series | None:
    """Its total, if it is of something that adds up."""
    unit, dated = prediction.unit, isinstance(prediction.table.index, pd.DatetimeIndex)
    adds_up = unit and (units.is_amount(unit) or dated and units.is_power(unit))
    return prediction.total() if adds_up and prediction.table["mean"].notna().all() else None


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


def _above_zero(table: pd.DataFrame, fitted: Measurements) -> pd.DataFrame:
    """A quantity that was never measured below zero is not predicted there."""
    return table.assign(**table[_BANDS].clip(lower=0)) if fitted._is_amount else table


def _sums(paths: Callable[[], Paths], table: pd.DataFrame, named: bool, weights: Any) -> np.ndarray:
    """About the table's own mean. The band of a ``named`` likelihood gives the size of its errors."""
    found = paths()
    scale = {key: found.transform.simulated(table[key].to_numpy()) for key in _BANDS}
    away = found.simulated - found.simulated.mean(0)
    if named:
        own, whole = (
            (scale[f"{k}high"] - scale[f"{k}low"]) / (2 * Z_95) for k in ("simulator_", "")
        )
        away *= own / (away.std(0) + 1e-300)
        found = replace(found, white=0 * own, noise=np.sqrt(np.maximum(whole**2 - own**2, 0)))
    return replace(found, simulated=scale["mean"] + away).sums(weights)


def with_totals(found: Prediction, paths: Callable[[], Paths], named: bool = False) -> Prediction:
    """Able to give totals, whose draws are made only when asked for."""
    return replace(found, _sums=partial(_sums, paths, found.table, named))


def predict_fitted(series: FittedSeries) -> Prediction:
    """The prediction of a series that was fitted."""
    m, extra = series.measured, prediction_variance(series.gaussian, series.error, series.mean)
    table = banded(m._index, series.mean, series.variance, extra, m.observed, series.as_read)
    table = table.assign(**series.bands)
    return Prediction(table, series.name, m.unit, (), series.record, None, m._dated_steps)


def fitted_with_totals(model: FittedModel, series: FittedSeries) -> Prediction:
    """The same, as a user gets it."""
    found = predict_fitted(series)
    found = replace(found, table=_above_zero(found.table, series.measured))
    return with_totals(found, partial(fitted_paths, model, series), series.measured._is_named)


def new_conditions(forecast: Forecast) -> tuple[np.ndarray, list[Notice]]:
    """True (N,) where a boundary condition lies well outside those of the fit, and a warning if many do."""
    fitted, later = forecast.source.measured, forecast.held.measured
    anywhere, said = np.zeros(len(forecast.mean), bool), []
    for name, values in later.boundary.items() if later and forecast.length == 1 else ():
        if name in fitted.boundary and name not in fitted.angles:
            low, high = np.quantile(fitted.boundary[name][fitted._usable], [0, 1])
            outside = np.maximum(low - values, values - high) > _BEYOND * (high - low)
            anywhere |= outside
            if outside.any():
                farthest = values[np.nanargmax(np.abs(values - (low + high) / 2))]
                said.append(
                    f"{name!r} reaches {farthest:.3g}, where the fit had {low:.3g} to {high:.3g}"
                )
    if anywhere.mean() <= _NOTABLE_STEPS:
        return anywhere, []
    message = (
        f"At {anywhere.sum()} of the {len(anywhere)} steps, the first at {forecast.held.index[anywhere.argmax()]}, "
        f"the conditions lie outside those of the fit: {'; '.join(said)}. The model is untested there, so the "
        "prediction may lie far outside its band. Check their units, or fit a record that has such conditions."
    )
    return anywhere, [Notice("extrapolated", message, float(anywhere.mean()))]


def _named_bands(forecast: Forecast) -> dict[str, np.ndarray]:
    model, held, count = forecast.model, forecast.held, draws_for(len(forecast.mean))
    added = np.nan_to_num(forecast.mean - forecast.simulated)
    chunks = in_chunks(held.surrogate, model.sample(count)[:, held.order])
    return held_out_bands(
        forecast.source,
        held.measured,
        forecast.simulated + added,
        ((means + added, variances) for means, variances in chunks),
        model.sample_own(forecast.source, count),
    )


def prediction_of(forecast: Forecast) -> Prediction:
    """In the user's units, with its warnings."""
    model, held, measured = forecast.model, forecast.held, forecast.held.measured
    observed, unit = (np.nan, None) if measured is None else (measured.observed, measured.unit)
    errors = forecast.error_variance + sum(each**2 for each in forecast.biases)
    moments = forecast.mean, forecast.variance, errors
    table = banded(held.index, *moments, observed, held.transform.restore)
    if named := forecast.alike and forecast.source.measured._is_named:
        table = table.assign(**_named_bands(forecast))
    if forecast.alike:
        table = _above_zero(table, forecast.source.measured)
    outside, unlike = new_conditions(forecast)
    notices = (
        *held.notices,
        *held.extrapolation_notices(model.sample(256)),
        *forecast.notices(),
        *(unlike or level_notices(forecast)),
    )
    found = Prediction(
        table,
        held.name or model.series[0].name,
        unit or held.unit,
        notices,
        held.record,
        None,
        held.dated_steps,
        outside,
    )
    return with_totals(found, forecast.paths, named)


def predict_held_out(model: FittedModel, runs: Any, measured: Any) -> dict[Any, Prediction]:
    """Each series of another experiment: those ``measured``, or else all that the runs give."""
    with fitting():
        found = held_out_series(model, runs, measured)
        return {
            name: prediction_of(with_bias(Forecast.of(model, held))) for name, held in found.items()
        }
