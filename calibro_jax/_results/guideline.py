"""The two figures by which ASHRAE Guideline 14 accepts a calibrated simulation."""

import numpy as np
import pandas as pd

from calibro_jax._data import clock, units
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.expectation import bias_of, emulated, estimates, rmse_of
from calibro_jax._results.verification import best_row

_LIMITS = {"monthly": (0.15, 0.05), "hourly": (0.30, 0.10)}  # of CV(RMSE), and of NMBE's size
_HOUR, _SHORTEST_MONTH = 3600.0, 25 * 86400.0
_FITTED = 1  # The p of n - p. For a simulation, the usual practice counts one parameter.


def _interval(series: FittedSeries) -> str | None:
    time = series.measured.time
    unit = None if time is None else clock.seconds_per_unit(time)
    if time is not None and time.name == clock.MONTH_OF_YEAR:
        return "monthly"
    step = np.nan if unit is None else unit * clock.elapsed_steps(time)[1]
    return "monthly" if step >= _SHORTEST_MONTH else "hourly" if step <= 1.01 * _HOUR else None


def is_metered(series: FittedSeries) -> bool:
    """Whether it is of the kind that the guideline is about: an amount, an energy or a power."""
    measured = series.measured
    return (
        measured.aggregate == "sum"
        or units.is_energy(measured.unit)
        or units.seconds_between(measured.unit, "J") > 0
    )


def _errors(model: FittedModel) -> tuple[np.ndarray, np.ndarray, str]:
    """The RMSE and the bias of each series, and what gave them."""
    runs = model.confirming
    if runs is not None and runs.roles and runs.bias is not None:
        return runs.rmse[best_row(runs)], runs.bias[best_row(runs)], "confirming run"
    values, source = [series.mean[None] for series in model.series], "posterior mean"
    if model.can_simulate:
        best = estimates(model).to_numpy()[:1]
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
