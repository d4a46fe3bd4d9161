"""A measured saving, carried to other weather."""

from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.pairing import output_key
from calibro_jax._diagnosis.term_drivers import linearise
from calibro_jax._errors import InputError
from calibro_jax._inference.emulation import train_alone
from calibro_jax._results import savings
from calibro_jax._results.forecast import Forecast
from calibro_jax._results.held_out import as_runs

_SHARE_SD = 0.3  # of the prior on the share by which a retrofit changes all use
_DAYS = 0.02 * 365  # by which runs may differ from a year


def _totals(forecast: Forecast, given: Any, alone: bool) -> tuple[Ensemble, np.ndarray]:
    """Of each run of a typical year, in the measurements' unit."""
    runs, name = as_runs(forecast.model, given)[0], forecast.held.name
    key, what = output_key(name, list(runs._outputs), alone), f"the typical year of {name!r}"
    known = np.isfinite(runs._outputs[key]).all(0)
    index: Any = pd.RangeIndex(len(known)) if runs._times[key] is None else runs._times[key]
    described = runs._stamps[key], forecast.held.measured, runs._units[key], None, what
    found = [
        savings.total(pd.Series(run[known], index[known]), *described) for run in runs._outputs[key]
    ]
    if abs(found[0][2] - 365) > 2 * _DAYS:
        raise InputError(
            f"The runs of {what} cover {found[0][2]:.0f} days. Give them one whole year."
        )
    return runs, np.array([each[0] for each in found])


def in_a_typical_year(
    forecast: Forecast,
    given: Any,
    alone: bool,
    slopes: np.ndarray,
    saved: np.ndarray,
    weights: np.ndarray,
    totals: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The simulator's total in that year, and draws of the saving.

    The saving (N,) of each step is regressed on the simulated use and on the parameters' effects (N, P), which are
    known under any weather. ``weights`` (N,) sum the reporting period, whose saving has the draws ``totals``.
    """
    model, transform, counted = forecast.model, forecast.held.transform, weights > 0
    runs, values = _totals(forecast, given, alone)
    order, priors = [model.priors.names.index(name) for name in runs.parameters], model.priors
    at = (each[order] for each in (model.best_fit, priors.mean, priors.spread))
    total, by_parameter = linearise(train_alone(runs._design, values[:, None])[0].emulator, *at)
    typical = np.append(_SHARE_SD * total, by_parameter[0, np.argsort(order)])
    use, stretch = transform.restore(forecast.simulated), transform.stretch(forecast.simulated)
    columns = np.column_stack([_SHARE_SD * use, stretch[:, None] * slopes])

    size = (stretch * forecast.errors.size(forecast.simulated, forecast.length))[counted]
    scaled, left = columns[counted] / size[:, None], saved[counted] / size
    misses = left - scaled @ np.linalg.lstsq(scaled, left)[0]
    # Errors that last would leave far fewer independent steps, and the total's own sd says how many.
    lasting = totals.var() / 2 / np.sum((weights[counted] * size) ** 2)
    covariance = np.linalg.inv(
        np.eye(len(typical)) + scaled.T @ scaled / max(misses.var(), lasting)
    )
    amounts = covariance @ scaled.T @ left / max(misses.var(), lasting)
    ratio = float(total[0] / (weights @ np.where(counted, use, 0)))
    differing = typical - ratio * weights[counted] @ columns[counted]
    doubt = np.random.default_rng(1).standard_normal(len(totals))
    shift = differing @ amounts + np.sqrt(differing @ covariance @ differing) * (
        doubt - doubt.mean()
    )
    return ratio, ratio * totals + shift
