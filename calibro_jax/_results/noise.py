"""Which likelihood each series had, and the posterior of that likelihood's own parameters."""

import numpy as np
import pandas as pd
from scipy import special

from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._data.readings import readings_of
from calibro_jax._inference.choice import AUTO_BILLS, RETIRED_BILLS, evidence_likelihood
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._likelihoods.bills import MEDIANS
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._likelihoods.registry import family
from calibro_jax._sampling.weights import hdi

_QUANTILES = 1000  # stand for a posterior that is known in closed form
_RETIRED_NAMES = ("share", "lasting_share", "memory")


def likelihood_name(series: FittedSeries) -> str:
    """For ``"auto"``, that of the named likelihood whose errors it found."""
    if not series.measured._allows_for_model_error:
        return series.evidence_likelihood
    if series.error.covariance is not None:
        return "proportional"
    return "drift" if series.error.structured else "normal"


def describe_likelihood(series: FittedSeries) -> str:
    """What the parameters and the evidence rest on, as sentences."""
    measured, error, name = series.measured, series.error, likelihood_name(series)
    if measured._as_published:
        return f"The likelihood of {series.name} is the paper's: independent normal errors."
    if measured._is_named:
        errors = "are those of your function" if name == FUNCTION else f"are {family(name).errors}"
        count = int(np.sum(measured._censored & measured._usable))
        censored = f" Censored readings: {count}." * bool(measured.limits)
        return f'The likelihood of {series.name} is "{name}": the errors {errors}.{censored}'
    said = f'For {series.name}, "auto" chose "{name}". '
    if name == "proportional":
        return (
            said
            + "The intervals and the evidence allow for an error that is a share of each value, and partly lasts."
        )
    factor = np.sqrt(max(error.widened_variance / error.total_variance, 1))
    widened = f", with their sd widened {factor:.1f} times for error that the parameters may have absorbed"
    return (
        f"{said}The parameters rest on independent normal errors{widened * bool(factor >= 1.05)}. "
        "The evidence allows for a slow drift as well."
    )


def _own_count(series: FittedSeries) -> int:
    if series.own is not None:
        return series.own.shape[1]
    return len(MEDIANS) if series.evidence_likelihood == AUTO_BILLS else 3


def own_draws(model: FittedModel, series: FittedSeries) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The likelihood's own parameters (n,) by name, and their weights."""
    if series.measured._is_named:
        return series.own_values, model.posterior.weights
    readings, error = readings_of(series.measured), series.error
    if likelihood_name(series) in ("normal", "paper"):
        half, shares = error.degrees_of_freedom / 2, (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        rate = readings.rate * readings.noise_sd**2 + half * error.total_variance
        sd = np.sqrt(rate / special.gammaincinv(readings.shape + half, shares))
        return {"noise_sd": sd}, np.full(_QUANTILES, 1 / _QUANTILES)
    assert model.evidence is not None
    first = sum(map(_own_count, model.series[: model.series.index(series)]))
    own = model.evidence.positions[:, first : first + _own_count(series)]
    if series.evidence_likelihood == RETIRED_BILLS:
        return dict(zip(_RETIRED_NAMES, np.exp(own).T)), model.evidence.weights
    bills = series.evidence_likelihood == AUTO_BILLS
    likelihood = evidence_likelihood(series.measured) if bills else Drift.for_ranking(readings, 1)
    return likelihood.own_values(readings, own), model.evidence.weights


def noise_table(model: FittedModel, series: FittedSeries) -> pd.DataFrame:
    """A row per parameter of the likelihood. There is none for a Poisson one, or for noise that is known."""
    values, weights = own_draws(model, series)
    kept, rows = weights > 0, {}
    for name, draws in values.items():
        mean = weights[kept] @ draws[kept]
        rows[name] = (
            mean,
            np.sqrt(weights[kept] @ (draws[kept] - mean) ** 2),
            *hdi(draws[kept], weights[kept]),
        )
    columns = ["mean", "sd", "hdi_low", "hdi_high"]
    return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("parameter")
