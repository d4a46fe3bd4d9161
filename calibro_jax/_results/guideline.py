"""The two figures by which ASHRAE Guideline 14 accepts a calibrated simulation."""

import numpy as np
import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.expectation import bias_of, emulated, rmse_of
from calibro_jax._results.verification import best_estimate, best_row
from calibro_jax._time import clock

_LIMITS = {"monthly": (0.15, 0.05), "hourly": (0.30, 0.10)}  # of CV(RMSE), and of NMBE's size
_FITTED = 1  # The p of n - p. For a simulation, the usual practice counts one parameter.


def _interval(series: FittedSeries) -> str | None:
    time = series.measured.time
    hourly = (clock.seconds_per_step(time) or np.inf) <= 1.01 * clock.HOUR
    return "monthly" if clock.is_monthly(time) else "hourly" if hourly else None


def _errors(model: FittedModel) -> tuple[np.ndarray, np.ndarray, str]:
    """The RMSE and the bias of each series, and what gave them."""
    runs = model.confirming
    if runs is not None and runs.roles and runs.bias is not None:
        return runs.rmse[best_row(runs)], runs.bias[best_row(runs)], "confirming run"
    values, source = [series.mean[None] for series in model.series], "posterior mean"
    if model.can_simulate:
        best = best_estimate(model)[None]
        values, source = [emulated(model, series, best)[0] for series in model.series], "emulator"
    rmse, bias = (np.concatenate(list(map(f, model.series, values))) for f in (rmse_of, bias_of))
    return rmse, bias, source


def guideline14(model: FittedModel) -> pd.DataFrame:
    """A row per series. The figures are fractions, and NMBE is positive where the model is too low."""
    rmse, bias, source = _errors(model)
    rows = {}
    for index, series in enumerate(model.series):
        observed, interval = series.measured.observed[series.measured._usable], _interval(series)
        count, level = len(observed), abs(observed.mean()) or np.nan
        share = count / (count - _FITTED)
        cv_rmse, nmbe = rmse[index] * np.sqrt(share) / level, bias[index] * share / level
        limits = _LIMITS.get(str(interval), (np.nan, np.nan))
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
