"""Predictions with bands, and their scores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble
from calibro_jax._data.measurements import DEFAULT_NAME, Measurements
from calibro_jax._data.noise import estimate_sd, noise_prior
from calibro_jax._data.pairing import named_series, output_key
from calibro_jax._data.transforms import Transform
from calibro_jax._emulator.propagation import output_moments
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.emulation import train_alone
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.inputs import run_simulator
from calibro_jax._inference.offsets import KINDS, fitted_offsets, read_by, sensor_of
from calibro_jax._results.tables import draw_table
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.threads import fitting
from calibro_jax._sampling.estimate import Z_95
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._screening.record import Record

_DRAWS = 1024  # fix the mean to 3% of its sd
_TOLERATED_EXTRAPOLATION = 0.05  # of the posterior: less cannot move a 95% band much
_LIKE_SIZE = 3.0  # Seasons differ by less than this factor, and units mostly by more.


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


def _banded(
    index: pd.Index,
    mean: np.ndarray,
    variance: np.ndarray,
    extra: Any,
    observed: Any,
    transform: Transform,
) -> pd.DataFrame:
    own, total = Z_95 * np.sqrt(variance), Z_95 * np.sqrt(variance + extra)
    simulator = {"mean": mean, "simulator_low": mean - own, "simulator_high": mean + own}
    bands = simulator | {"low": mean - total, "high": mean + total}
    restored = {name: transform.restore(column) for name, column in bands.items()}
    return pd.DataFrame(restored | {"observed": observed}, index)


def residual_variance(series: FittedSeries) -> np.ndarray:
    """The variance (N,) of model error and noise together, at each step of a fitted series."""
    weight = noise_prior(series.measured, False).weight
    return series.error.total_variance / np.where(weight > 0, weight, 1.0) ** 2


def predict_fitted(series: FittedSeries) -> Prediction:
    """The prediction of a series that was fitted."""
    m = series.measured
    table = _banded(
        m._index, series.mean, series.variance, residual_variance(series), m.observed, m._transform
    )
    return Prediction(table, series.name, m.unit, (), series.record)


def _same_quantity(
    series: FittedSeries, name: str | None, unit: str | None, mean: np.ndarray
) -> bool:
    """Whether a held-out series is evidently in the units of a fitted one.

    Stated units decide. Without them a name does, unless it is the default, which says nothing:
    then the two signals must be of like size.
    """
    if unit and series.measured.unit:
        return unit == series.measured.unit
    if name not in (None, DEFAULT_NAME) and series.name != DEFAULT_NAME:
        return name == series.name
    size = np.sqrt(np.mean(mean**2) / np.mean(series.mean**2))
    return bool(1 / _LIKE_SIZE < size < _LIKE_SIZE and mean.std() < _LIKE_SIZE * series.mean.std())


def _carried_over(
    model: FittedModel,
    name: str | None,
    measured: Measurements | None,
    mean: np.ndarray,
    kind: str | None,
) -> Array:
    """The variance of model error and noise to expect on a held-out series.

    The held-out measurements lend only their noise level. The model error is the fitted series':
    as it is for the same quantity, and otherwise in proportion to the signal's sd.
    """
    unit = None if measured is None else measured.unit
    same_scale = [series for series in model.series if series.measured.transform == kind]
    namesakes_first = sorted(same_scale, key=lambda series: series.name != name)
    alike = [series for series in namesakes_first if _same_quantity(series, name, unit, mean)]
    source = (alike or namesakes_first)[0]
    scale = 1.0 if alike or kind == "log" else mean.var() / source.mean.var()
    total = source.error.total_variance
    noise = noise_prior(source.measured, False)
    own = min(total, noise.sd**2 if noise.stated else source.error.white_variance)
    if measured is None or alike and measured.noise_sd is None:
        return scale * total
    seen = measured._transformed[np.isfinite(measured.observed)]
    stated = measured.noise_sd
    if stated is None:
        stated = estimate_sd(seen) if len(seen) > 3 else np.sqrt(scale * own)
    return scale * (total - own) + np.nan_to_num(stated, nan=float(np.nanmean(stated))) ** 2


def _scale_for(
    model: FittedModel, name: Any, measured: Measurements | None, outputs: np.ndarray
) -> Transform:
    """The transform under which a held-out series is predicted: that of the fit, whose error it borrows."""
    kinds = [s.measured.transform for s in sorted(model.series, key=lambda s: s.name != name)]
    if measured is None:
        positive = np.median(outputs, axis=0)
        return Transform.of(kinds[0], positive[positive > 0])
    if measured.transform not in kinds:
        raise InputError(
            f"The held-out {measured.name!r} has transform={measured.transform!r}, but the fit has "
            f"{kinds[0]!r}, so its error cannot be carried over. Give both the same."
        )
    return measured._transform


def predict_held_out(model: FittedModel, runs: Any, measured: Any) -> dict[Any, Prediction]:
    """Each series of another experiment: those ``measured``, or else all that the runs give."""
    if not isinstance(runs, Ensemble) and not callable(runs):
        raise InputError("runs must be a cj.Ensemble or a JAX function.")
    names = model.simulator_priors.names
    simulator = None if isinstance(runs, Ensemble) else Snapshot(runs, names)
    with fitting():
        ensemble = runs if simulator is None else run_simulator(simulator, model.simulator_priors)
        if set(ensemble.parameters) != set(names):
            raise InputError(
                f"The runs vary {list(ensemble.parameters)}, but the fit has {list(names)}. Run "
                "the same variant on the held-out period."
            )
        keys = list(ensemble._outputs)
        wanted: dict[Any, Any] = dict.fromkeys(keys) if measured is None else named_series(measured)
        return {
            name: _held_out(
                model, ensemble, simulator, output_key(name, keys, len(wanted) == 1), name, each
            )
            for name, each in wanted.items()
        }


def _held_out_sensor(
    model: FittedModel, name: str, measured: Measurements, record: Record
) -> Sensor | None:
    """Nothing is fitted to a held-out series, so an offset that is a range takes the fit's estimate."""
    means = dict(zip(model.priors.names, model.posterior.weights @ model.draws))
    known = []
    for kind, (low, high) in enumerate((record.clock, record.sensor)):
        own = [each for each in fitted_offsets(model.records) if each.kind == kind]
        own = [each for each in own if each.series == name or not model.several]
        if low < high and not own:
            raise InputError(
                f"The held-out {name!r} has a range for {KINDS[kind]}, which the fit did not "
                "estimate. Give it one value."
            )
        value = float(means[own[0].name]) if low < high else low
        known.append((value, value))
    return sensor_of(name, measured, {name: replace(record, clock=known[0], sensor=known[1])}, 0)


def _held_out(
    model: FittedModel,
    runs: Ensemble,
    simulator: Snapshot | None,
    key: Any,
    name: Any,
    measured: Measurements | None,
) -> Prediction:
    notices, draws = (
        list(runs._notices),
        draw_table(model, model.sample(_DRAWS))[list(runs.parameters)],
    )
    outputs, index, record = runs._outputs[key], runs._times[key], Record()
    if measured is not None:
        found = prepare_record(name, runs, key, measured, model.paper)
        measured, outputs, record = found.measured, found.outputs, found.record
        notices += [
            each for each in found.notices if each.code not in ("gaps", "constant_boundary")
        ]
        index = measured.time
    transform = _scale_for(model, name, measured, outputs)
    surrogate: Surrogate
    if simulator is None:
        training, blown = train_alone(runs.parameters, transform.simulated(outputs))
        surrogate, notices = training.emulator, notices + blown
    else:
        surrogate = Direct.of(simulator, key, outputs.shape[1], transform)
    low, high = runs.parameters.min(), runs.parameters.max()
    reach = SAFE_EXTRAPOLATION * (high - low)
    beyond = ((draws < low - reach) | (draws > high + reach)).mean()
    if simulator is None and beyond.max() > _TOLERATED_EXTRAPOLATION:
        message = (
            f"{beyond.max():.0%} of the posterior of {beyond.idxmax()!r} lies outside the held-out "
            "runs, so the prediction extrapolates. Run them over the same priors."
        )
        notices.append(Notice("prior_beyond_runs", message, float(beyond.max())))
    sensor = None if measured is None else _held_out_sensor(model, name, measured, record)
    mean, variance = output_moments(read_by(surrogate, sensor, 0), draws.to_numpy())
    table = _banded(
        pd.RangeIndex(len(mean), name="step") if index is None else index,
        mean,
        variance,
        _carried_over(model, name, measured, mean, transform.kind),
        np.nan if measured is None else measured.observed,
        transform,
    )
    name = name or model.series[0].name
    return Prediction(
        table, name, None if measured is None else measured.unit, tuple(notices), record
    )
