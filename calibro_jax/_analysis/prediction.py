"""Predictions with bands, their scores, and the posterior of a derived quantity."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._analysis.emulation import train_alone
from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.inputs import make_direct, run_simulator
from calibro_jax._analysis.propagation import output_moments
from calibro_jax._analysis.records import SeriesRecord
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import estimate_sd, noise_prior
from calibro_jax._data.pairing import named_series, output_key, pair
from calibro_jax._errors import InputError, Notice
from calibro_jax._model.basis import MOST_COMPONENTS
from calibro_jax._model.surrogate import Surrogate, condition
from calibro_jax._model.training import train
from calibro_jax._precision import borrowing
from calibro_jax._runtime import fitting
from calibro_jax._sampling.weights import hdi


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
    """

    table: pd.DataFrame
    name: str
    unit: str | None
    warnings: tuple[Notice, ...] = ()

    @property
    def scores(self) -> dict[str, float]:
        """``rmse``, ``cv_rmse``, ``nmbe`` and the band's ``coverage``; empty with no measurements.

        The last three are fractions. NMBE is positive where the prediction is too low.
        """
        seen = self.table.dropna(subset="observed")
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


@dataclass(frozen=True, eq=False)
class Derived:
    """The posterior of a function of the parameters, from equally weighted ``draws``."""

    mean: float
    sd: float
    hdi: tuple[float, float]
    draws: np.ndarray

    def __repr__(self) -> str:
        return f"{self.mean:.4g} ± {self.sd:.2g} (95% HDI {self.hdi[0]:.4g} to {self.hdi[1]:.4g})"


def derive(draws: pd.DataFrame, function: Callable[[Mapping[str, Any]], Any]) -> Any:
    """Apply a function, which need not be JAX, to each draw."""

    def summarise(values: list[Any]) -> Derived:
        array = np.array([np.asarray(value, dtype=float) for value in values])
        if array.ndim != 1 or not np.isfinite(array).all():
            raise InputError(
                "The function must give one finite number for every draw, or a dict of them. "
                "For a whole series, use fit.predict."
            )
        return Derived(float(array.mean()), float(array.std()), hdi(array), array)

    with fitting():
        results = [function(draw) for draw in draws.to_dict("records")]
    if isinstance(results[0], Mapping):
        return {key: summarise([result[key] for result in results]) for key in results[0]}
    return summarise(results)


def _banded(
    index: pd.Index, mean: np.ndarray, variance: np.ndarray, extra: Any, observed: Any
) -> pd.DataFrame:
    own, total = 1.96 * np.sqrt(variance), 1.96 * np.sqrt(variance + extra)
    simulator = {"mean": mean, "simulator_low": mean - own, "simulator_high": mean + own}
    return pd.DataFrame(
        simulator | {"low": mean - total, "high": mean + total, "observed": observed}, index
    )


def residual_variance(series: SeriesRecord) -> np.ndarray:
    """The variance (N,) of model error and noise together, at each step of a fitted series."""
    weight = noise_prior(series.measured, False).weight
    return series.error.total_variance / np.where(weight > 0, weight, 1.0) ** 2


def fitted(series: SeriesRecord) -> Prediction:
    """The prediction of a series that was fitted."""
    m = series.measured
    table = _banded(m._index, series.mean, series.variance, residual_variance(series), m.observed)
    return Prediction(table, series.name, m.unit)


def _carried_over(fit: Fit, name: str, measured: Measurements | None, mean: np.ndarray) -> Any:
    """The variance of model error and noise to expect on a held-out series.

    The held-out measurements lend only their noise level. The model error is the fitted series':
    as it is for the same name or unit, and otherwise in proportion to the signal's sd.
    """
    series = fit._record.series
    unit = measured and measured.unit
    kin = [s for s in series if s.name == name] or [
        s for s in series if unit and s.measured.unit == unit
    ]
    source = (kin or series)[0]
    scale = 1.0 if kin or measured is None and len(series) == 1 else mean.var() / source.mean.var()
    total = source.error.total_variance
    noise = noise_prior(source.measured, False)
    own = min(total, noise.sd**2 if noise.stated else source.error.white_variance)
    if measured is None or kin and measured.noise_sd is None:
        return scale * total
    seen = measured.observed[np.isfinite(measured.observed)]
    stated = measured.noise_sd
    if stated is None:
        stated = estimate_sd(seen) if len(seen) > 3 else np.sqrt(scale * own)
    return scale * (total - own) + np.nan_to_num(stated, nan=np.nanmean(stated)) ** 2


def predict(fit: Fit, runs: Any, measured: Any) -> Any:
    """See `Fit.predict`."""
    if runs is None:
        if measured is not None:
            raise InputError("To score held-out measurements, pass the runs that predict them too.")
        return fit._each(map(fitted, fit._record.series))
    if not isinstance(runs, Ensemble) and not callable(runs):
        raise InputError("runs must be a cj.Ensemble or a JAX function.")
    with borrowing(runs, len(fit.parameter_names)), fitting():
        simulate = None if isinstance(runs, Ensemble) else runs
        ensemble = runs if simulate is None else run_simulator(simulate, fit._record.priors)
        if set(ensemble.parameters) != set(fit.parameter_names):
            raise InputError(
                f"The runs vary {list(ensemble.parameters)}, but the fit has "
                f"{list(fit.parameter_names)}. Run the same variant on the held-out period."
            )
        keys = list(ensemble._outputs)
        wanted: dict[Any, Any] = dict.fromkeys(keys) if measured is None else named_series(measured)
        predictions = {
            name: _held_out(
                fit, ensemble, simulate, output_key(name, keys, len(wanted) == 1), name, each
            )
            for name, each in wanted.items()
        }
    for notice in dict.fromkeys(w for each in predictions.values() for w in each.warnings):
        notice._emit()
    several = isinstance(measured, Mapping) or measured is None and keys != [None]
    return predictions if several else next(iter(predictions.values()))


def _held_out(
    fit: Fit, runs: Ensemble, simulate: Any, key: Any, name: Any, measured: Measurements | None
) -> Prediction:
    notices, draws = list(runs._notices), fit.sample(1024)[list(runs.parameters)]
    outputs, index = runs._outputs[key], runs._times[key]
    if measured is not None:
        measured, outputs, lost = pair(runs, key, measured)
        notices, index = notices + lost, measured.time
    surrogate: Surrogate
    if simulate is not None:
        surrogate = make_direct(simulate, draws.shape[1], outputs.shape[1], key)
    elif measured is None:
        surrogate = condition(train_alone(runs, key, None, False))
    else:
        level = np.sqrt(outputs.var(0).mean()) / 30
        surrogate = condition(train(runs.parameters.to_numpy(), outputs, level, MOST_COMPONENTS))
    low, high = runs.parameters.min(), runs.parameters.max()
    beyond = ((draws < low - (high - low) / 10) | (draws > high + (high - low) / 10)).mean()
    if simulate is None and beyond.max() > 0.05:
        message = (
            f"{beyond.max():.0%} of the posterior of {beyond.idxmax()!r} lies outside the held-out "
            "runs, so the prediction extrapolates. Run them over the same priors."
        )
        notices.append(Notice("prior_beyond_runs", message, float(beyond.max())))
    mean, variance = output_moments(surrogate, draws.to_numpy())
    name = name or fit._record.series[0].name
    table = _banded(
        pd.RangeIndex(len(mean), name="step") if index is None else index,
        mean,
        variance,
        _carried_over(fit, name, measured, mean),
        np.nan if measured is None else measured.observed,
    )
    return Prediction(table, name, None if measured is None else measured.unit, tuple(notices))
