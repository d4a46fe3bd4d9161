"""The two figures by which ASHRAE Guideline 14 accepts a calibrated simulation."""

import numpy as np
import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.expectation import emulated
from calibro_jax._results.verification import best_estimate, best_row
from calibro_jax._screening.record import with_suspects
from calibro_jax._time import clock

LIMITS = {"monthly": (0.15, 0.05), "hourly": (0.30, 0.10)}  # of CV(RMSE), and of NMBE's size
_FITTED = 1  # The p of n - p. For a simulation, the usual practice counts one parameter.
_LONGEST_MONTH = 40 * 24 * clock.HOUR  # between a monthly bill's five weeks and two months


def _interval(series: FittedSeries) -> str | None:
    time = series.measured.time
    step = clock.seconds_per_step(time)
    if clock.is_monthly(time):
        return "monthly" if step is None or step < _LONGEST_MONTH else None
    return "hourly" if step is not None and step <= 1.01 * clock.HOUR else None


def best_series(model: FittedModel) -> tuple[list[np.ndarray], str]:
    """Each series (N,) at the best estimate and on the fitted scale, and what gave them."""
    runs = model.confirming
    if runs is not None and runs.roles and runs.values:
        return [each[best_row(runs)] for each in runs.values], "confirming run"
    if not model.can_simulate:
        return [series.mean for series in model.series], "posterior mean"
    best = best_estimate(model)[None]
    return [emulated(model, series, best)[0][0] for series in model.series], "emulator"


def _judged(series: FittedSeries, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measurements and their misses: every bill, and of a finer log its hourly means."""
    measured = series.measured
    if clock.is_monthly(measured.time):
        measured = with_suspects(measured, series.record)
    known = np.isfinite(measured.observed)
    observed, miss = measured.observed[known], (measured.observed - series.as_read(best))[known]
    step = clock.seconds_per_step(measured.time)
    if step is None or step > clock.HOUR / 1.01:
        return observed, miss
    since = step * (np.cumsum(clock.elapsed_steps(measured.time)[0]) - 0.5)
    hours = np.unique((since // clock.HOUR)[known], return_inverse=True)[1]
    counts = np.bincount(hours)
    return np.bincount(hours, observed) / counts, np.bincount(hours, miss) / counts


def guideline14(model: FittedModel) -> pd.DataFrame:
    """A row per series. The figures are fractions, and NMBE is positive where the model is too low."""
    (values, from_all), runs, rows = best_series(model), model.confirming, {}
    for index, (series, best) in enumerate(zip(model.series, values)):
        (observed, miss), interval, source = _judged(series, best), _interval(series), from_all
        rmse, bias, count = np.sqrt(np.mean(miss**2)), miss.mean(), len(miss)
        # Before format 4, a confirming run left only its errors at the fitted steps.
        if runs and runs.roles and runs.bias is not None and count == series.measured._usable.sum():
            rmse, bias = (each[best_row(runs), index] for each in (runs.rmse, runs.bias))
            source = "confirming run"
        share = count / (count - _FITTED) if count > _FITTED else np.nan
        level = abs(observed.mean()) or np.nan
        cv_rmse, nmbe = rmse * np.sqrt(share) / level, bias * share / level
        limits = LIMITS.get(str(interval), (np.nan, np.nan))
        rows[series.name] = {
            "cv_rmse": cv_rmse,
            "nmbe": nmbe,
            "cv_rmse_limit": limits[0],
            "nmbe_limit": limits[1],
            "passes": interval and bool(cv_rmse <= limits[0] and abs(nmbe) <= limits[1]),
            "interval": interval,
            "degrees_of_freedom": count - _FITTED,
            "source": source,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("series")
