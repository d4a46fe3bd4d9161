"""A fit in ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.prediction import residual_variance
from calibro_jax._analysis.propagation import in_chunks
from calibro_jax._runtime import fitting

_CHAINS = 4
_RESERVED = ("chain", "draw", "sample", "particle", "log_weight", "time", "step", "", ".", "..")


def _variable(name: str) -> str:
    """A name that netCDF and ArviZ accept. A slash would start a group, so it becomes U+2215."""
    return name + "_" if name in _RESERVED else name.replace("/", "\u2215")


def _coordinate(index: pd.Index, suffix: str) -> tuple[str, xr.Variable]:
    name = ("step" if isinstance(index, pd.RangeIndex) else "time") + suffix
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return name, xr.Variable(name, index.tz_convert(None).to_numpy(), {"time_zone": "UTC"})
    return name, xr.Variable(name, index.to_numpy())


def groups(fit: Fit) -> dict[str, xr.Dataset]:
    """The groups, as plain xarray datasets."""
    record, generator = fit._record, np.random.default_rng(0)
    # ArviZ takes resampled draws for independent ones, and its estimate of their number is noisy.
    # With half the effective size it cannot report more than there are.
    steps = sum(len(series.mean) for series in record.series)
    length = max(1, int(min(fit.ess / 2, 2000, max(400, 2e6 / steps)) / _CHAINS))
    draws = fit.sample(_CHAINS * length).to_numpy()
    sampled = {"chain": np.arange(_CHAINS), "draw": np.arange(length)}
    names = [_variable(name) for name in fit.parameter_names]

    def by_draw(rows: np.ndarray) -> xr.Dataset:
        columns = rows.T.reshape(-1, _CHAINS, length)
        return xr.Dataset({n: (tuple(sampled), c) for n, c in zip(names, columns)}, sampled)

    evidence = fit.log10_evidence
    weighted = dict(zip(names, record.draws.T)) | {"log_weight": record.posterior.log_weights}
    log_evidence = np.full((_CHAINS, length), record.log_evidence.estimate)
    result = {
        "posterior": by_draw(draws),
        "prior": by_draw(record.priors.table.quantile(generator.random(draws.shape))),
        "sample_stats": xr.Dataset(
            {"log_marginal_likelihood": (tuple(sampled), log_evidence)}, sampled
        ),
        "weighted_posterior": xr.Dataset({n: ("particle", c) for n, c in weighted.items()}),
        "observed_data": xr.Dataset(),
        "constant_data": xr.Dataset(),
        "posterior_predictive": xr.Dataset(),
    }
    for index, series in enumerate(record.series):
        measured, name = series.measured, _variable(series.name)
        suffix = f"_{name}" if len(record.series) > 1 else ""
        time, stamps = _coordinate(measured._index, suffix)
        result["observed_data"][name] = xr.DataArray(measured.observed, {time: stamps}, time)
        for key, column in measured.boundary.items():
            result["constant_data"][_variable(key) + suffix] = xr.DataArray(
                column, {time: stamps}, time
            )
        if fit._can_simulate:
            extra = residual_variance(series)
            with fitting():
                chunks = in_chunks(fit._surrogates[index], draws)
                values = np.vstack([generator.normal(m, np.sqrt(v + extra)) for m, v in chunks])
            result["posterior_predictive"][name] = xr.DataArray(
                values.reshape(_CHAINS, length, -1), sampled | {time: stamps}, (*sampled, time)
            )
    for group in ("posterior", "sample_stats", "weighted_posterior"):
        result[group].attrs = {
            "inference_library": "calibro_jax",
            "inference_library_version": record.versions["calibro_jax"],
            "method": fit.method,
            "log10_evidence": evidence.estimate,
            "log10_evidence_se": evidence.se,
            "ess": fit.ess,
        }
    return {name: group for name, group in result.items() if group.data_vars}


def to_arviz(fit: Fit) -> Any:
    """The groups in the container that the installed ArviZ takes."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups(fit))
    return arviz.convert_to_datatree(xr.DataTree.from_dict(groups(fit)))
