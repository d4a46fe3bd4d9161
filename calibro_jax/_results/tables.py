"""A fit's results as DataFrames."""

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._priors.choices import are_numbers
from calibro_jax._priors.joint_priors import chances_of
from calibro_jax._results.diagnostics import piled_bounds
from calibro_jax._sampling.weights import hdi, moments
from calibro_jax._screening.record import LeftOut, suspect_table

_ATTRIBUTION = {
    "series": object,
    "boundary": object,
    "confirmed": bool,
    "p_value": float,
    "delay": float,
    "alike": object,
    "r2": float,
    "hdi_low": float,
    "hdi_high": float,
    "significant": bool,
    "scales": object,
}


def rmse(series: FittedSeries) -> float:
    """Over the steps that were fitted."""
    miss = (series.measured.observed - series.fitted_values)[series.measured._usable]
    return float(np.sqrt(np.mean(miss**2)))


def draw_table(model: FittedModel, draws: np.ndarray) -> pd.DataFrame:
    """Draws (n, P) with a named column per parameter."""
    return model.priors.labelled(pd.DataFrame(draws, columns=list(model.priors.names)))


def probabilities(model: FittedModel, name: str) -> pd.Series:
    """Of each option of a discrete parameter."""
    if name not in (options := model.priors.options):
        hint = did_you_mean(name, options) if options else "Give it a cj.Choice as its prior."
        raise InputError(f"There is no discrete parameter {name!r}. {hint}")
    chances = chances_of(
        model.draws[:, model.priors.names.index(name)], model.posterior.weights, options[name]
    )
    return pd.Series(chances, pd.Index(options[name], name=name), name="probability")


def summary(model: FittedModel) -> pd.DataFrame:
    """A row per parameter."""
    draws, weights = model.draws, model.posterior.weights
    mean, covariance = moments(draws, weights)
    low, high = np.transpose([hdi(column, weights) for column in draws.T])
    index = pd.Index(model.priors.names, name="parameter")
    columns = {"mean": mean, "sd": np.sqrt(np.diag(covariance)), "hdi_low": low, "hdi_high": high}
    sides = pd.Series(piled_bounds(model), index, dtype=object)
    table = pd.DataFrame(columns | {"at_bound": sides, "prior": model.priors.descriptions}, index)
    if options := model.priors.options:
        table.loc[[name for name in options if not are_numbers(options[name])], list(columns)] = (
            np.nan
        )
        table["probabilities"] = [
            probabilities(model, name).to_dict() if name in options else None for name in index
        ]
    return table


def attribution(model: FittedModel) -> pd.DataFrame:
    """A row per candidate cause, in the order of the preset's own ranking."""
    ranked = []
    for series in model.series:
        worst = 0.0
        for cause in series.error.causes:
            # A later cause is tested given the earlier ones, so it may not overtake them.
            worst = max(worst, cause.p_value)
            low, high = cause.r2_hdi or (np.nan, np.nan)
            r2 = np.nan if cause.r2 is None else cause.r2
            delay = np.nan if cause.delay is None else cause.delay
            test = cause.confirmed, cause.p_value, delay, ", ".join(cause.alike)
            row = (
                series.name,
                cause.boundary,
                *test,
                r2,
                low,
                high,
                bool(low > 0),
                ", ".join(cause.scales),
            )
            ranked.append((-np.nan_to_num(r2, nan=-np.inf) if model.paper else worst, row))
    rows = [row for _, row in sorted(ranked, key=lambda each: each[0])]
    return pd.DataFrame(rows, columns=list(_ATTRIBUTION)).astype(_ATTRIBUTION)


def effects(model: FittedModel) -> pd.DataFrame:
    """A row per bin of each confirmed cause."""
    rows = [
        (series.name, cause.boundary, *values)
        for series in model.series
        for cause in series.error.causes
        if cause.shape is not None
        for values in cause.shape.T
    ]
    return pd.DataFrame(rows, columns=["series", "boundary", "value", "error", "sd"])


def _estimated(series: FittedSeries) -> LeftOut:
    rows = np.unique(np.add.outer(np.array(series.error.estimated, int), [0, 1]))
    measured = series.measured
    return LeftOut(None, "estimated", rows, rows, measured._index[rows], measured.observed[rows])


def suspects(model: FittedModel) -> pd.DataFrame:
    """A row per reading that was set aside, and per bill on either side of an estimated read."""
    parts = [suspect_table(s.name, (*s.record.suspects, _estimated(s))) for s in model.series]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
