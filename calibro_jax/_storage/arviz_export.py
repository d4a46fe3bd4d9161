"""A fit in ArviZ's groups."""

import importlib
import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.predictive import predictive as draw_readings
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.weights import resample

_CHAINS = 4  # The draws are cut into so many, since ArviZ's diagnostics expect several.
_RESERVED = ("chain", "draw", "sample", "particle", "log_weight", "time", "step", "", ".", "..")
_MOST_DRAWS = 2000  # More would only enlarge the file.
# A long series gets fewer draws, so that the groups with a value per draw and step stay small.
_LEAST_DRAWS, _MOST_VALUES = 400, 2e6


def variable_name(name: str) -> str:
    """A name that netCDF and ArviZ accept. A slash would start a group, so it becomes U+2215."""
    return name + "_" if name in _RESERVED else name.replace("/", "\u2215")


def _coordinate(index: pd.Index, suffix: str) -> tuple[str, xr.Variable]:
    name = ("step" if isinstance(index, pd.RangeIndex) else "time") + suffix
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return name, xr.Variable(name, index.tz_convert(None).to_numpy(), {"time_zone": "UTC"})
    return name, xr.Variable(name, index.to_numpy())


def _log_likelihood(
    pointwise: dict[str, xr.DataArray], sampled: dict[str, np.ndarray]
) -> xr.Dataset:
    """One variable however many series there are, since ArviZ would otherwise ask which to use."""
    if len(pointwise) < 2:
        return xr.Dataset(pointwise)
    names = sorted(pointwise)  # Fits are compared point by point, whatever their dicts' order.
    owners = np.repeat(names, [pointwise[name].shape[-1] for name in names])
    values = np.concatenate([pointwise[name] for name in names], axis=-1)
    coordinates = {"measurement": np.arange(len(owners)), "series": ("measurement", owners)}
    return xr.Dataset({"joint": ((*sampled, "measurement"), values)}, {**sampled, **coordinates})


def groups(model: FittedModel, predictive: bool = True) -> dict[str, xr.Dataset]:
    """The groups, as plain xarray datasets."""
    generator = np.random.default_rng(0)
    # ArviZ takes resampled draws for independent ones, and its estimate of their number is noisy.
    # With half the effective size it cannot report more than there are.
    steps = sum(len(series.mean) for series in model.series)
    count = min(model.posterior.ess / 2, _MOST_DRAWS, max(_LEAST_DRAWS, _MOST_VALUES / steps))
    length = max(1, int(count / _CHAINS))
    draws = model.sample(_CHAINS * length)
    rows = resample(model.posterior.log_weights, len(draws), np.random.default_rng(0))
    sampled = {"chain": np.arange(_CHAINS), "draw": np.arange(length)}
    names = [variable_name(name) for name in model.priors.names]

    def by_draw(rows: np.ndarray) -> xr.Dataset:
        columns = rows.T.reshape(-1, _CHAINS, length)
        return xr.Dataset({n: (tuple(sampled), c) for n, c in zip(names, columns)}, sampled)

    evidence = model.log_evidence._in_log10()
    weighted = dict(zip(names, model.draws.T)) | {"log_weight": model.posterior.log_weights}
    log_evidence = np.full((_CHAINS, length), model.log_evidence.estimate)
    result = {
        "posterior": by_draw(draws),
        "prior": by_draw(model.priors.table.sample(generator, len(draws))),
        "sample_stats": xr.Dataset(
            {"log_marginal_likelihood": (tuple(sampled), log_evidence)}, sampled
        ),
        "weighted_posterior": xr.Dataset({n: ("particle", c) for n, c in weighted.items()}),
        "observed_data": xr.Dataset(),
        "constant_data": xr.Dataset(),
        "posterior_predictive": xr.Dataset(),
    }
    for key, options in model.priors.options.items():
        for group in ("posterior", "prior", "weighted_posterior"):
            result[group][variable_name(key)].attrs = {"options": json.dumps(options)}
    pointwise: dict[str, xr.DataArray] = {}
    for series in model.series:
        measured, name = series.measured, variable_name(series.name)
        suffix = f"_{name}" if len(model.series) > 1 else ""
        time, stamps = _coordinate(measured._index, suffix)
        result["observed_data"][name] = xr.DataArray(measured.observed, {time: stamps}, time)
        for key, column in measured.boundary.items():
            result["constant_data"][variable_name(key) + suffix] = xr.DataArray(
                column, {time: stamps}, time
            )
        for key, values in series.own_values.items() if predictive else ():
            own = variable_name(key + suffix) + "_" * (key + suffix in names)
            result["posterior"][own] = tuple(sampled), values[rows].reshape(_CHAINS, length)
            result["weighted_posterior"][own] = "particle", values
        if predictive and model.can_simulate and model.has_likelihoods:
            dimensions, shape = (*sampled, time), (_CHAINS, length, -1)
            with fitting():
                drawn = draw_readings(model, series, len(draws))
            result["posterior_predictive"][name], terms = (
                xr.DataArray(each.reshape(shape), sampled | {time: stamps}, dimensions)
                for each in (drawn.sample, drawn.log_density)
            )
            pointwise[name] = terms[..., measured._usable]
    result["log_likelihood"] = _log_likelihood(pointwise, sampled)
    for group in ("posterior", "sample_stats", "weighted_posterior"):
        result[group].attrs = {
            "inference_library": "calibro_jax",
            "inference_library_version": model.versions["calibro_jax"],
            "method": model.method,
            "log10_evidence": evidence.estimate,
            "log10_evidence_se": evidence.se,
            "ess": model.posterior.ess,
        }
    return {name: group for name, group in result.items() if group.data_vars}


def corrected_groups(model: FittedModel) -> dict[str, xr.Dataset]:
    """Those that have a meaning for the corrected posterior."""
    found = groups(model.corrected, predictive=False)
    del found["sample_stats"]
    for name in ("posterior", "weighted_posterior"):
        found[name].attrs = {k: v for k, v in found[name].attrs.items() if "evidence" not in k} | {
            "corrected": 1
        }
    return found


def in_container(found: dict[str, xr.Dataset]) -> Any:
    """Groups, as the installed ArviZ takes them."""
    arviz = importlib.import_module("arviz")  # Its two interfaces share no types.
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**found)
    return arviz.convert_to_datatree(xr.DataTree.from_dict(found))
