"""An emulator as a plain record, with all that a fit needs of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.transforms import Transform
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.surrogate import Blended, Surrogate
from calibro_jax._emulator.training import Training
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.loop_records import KeptRuns
from calibro_jax._inference.offsets import read_by
from calibro_jax._priors.priors import Priors


@dataclass(frozen=True, eq=False)
class EmulatedSeries:
    """The emulator of one series."""

    training: Training
    loo_rmse: float  # in the user's units
    overview: Training | None = None  # of all the runs, where ``training`` has only the nearest
    transform: Transform = Transform()
    sensor: Sensor | None = None

    @property
    def surrogate(self) -> Surrogate | Blended:
        """Good over all of the priors."""
        near = read_by(self.training.emulator, self.sensor, 0)
        return (
            Blended(near, read_by(self.overview.emulator, self.sensor, 0))
            if self.overview
            else near
        )


@dataclass(frozen=True, eq=False)
class KeptEmulator:
    """What a saved emulator holds."""

    priors: Priors
    keys: tuple[str, ...] | None
    series: tuple[EmulatedSeries, ...]
    runs: KeptRuns  # which vary the first of the parameters; any others are a sensor's offsets
    notices: tuple[Notice, ...] = ()  # about those runs
    inputs: tuple[str, ...] = ()  # those of the parameters that are known


def _rebuilt_runs(model: FittedModel) -> KeptRuns:
    """Those of a fixed ensemble, at the fitted steps, from the emulators' own record of them."""

    def outputs(series: FittedSeries, training: Training) -> np.ndarray:
        return series.measured._transform.restore(
            training.offset + training.coefficients @ training.basis.T
        )

    whole = {
        series: training
        for series in model.series
        if (training := series.overview or series.training)
    }
    keys = {series: series.name if model.several else None for series in whole}
    return KeptRuns(
        design=next(iter(whole.values())).design[:, : len(model.simulator_priors.names)],
        outputs={keys[series]: outputs(series, training) for series, training in whole.items()},
        times={key: _own_time(series) for series, key in keys.items()},
        failures={},
        weather={},
        weather_time=None,
        units={key: series.measured.unit for series, key in keys.items()},
    )


def _own_time(series: FittedSeries) -> pd.Index | None:
    if series.measured.periods is not None:
        return series.measured.periods
    return None if series.measured._replicates.any() else series.measured.time


def kept_emulator(model: FittedModel) -> KeptEmulator:
    """That of a fit to runs."""
    series = tuple(
        EmulatedSeries(
            s.training, s.loo_rmse or 0.0, s.overview, s.measured._transform, model.sensor(s)
        )
        for s in model.series
        if s.training
    )
    return KeptEmulator(model.priors, model.keys, series, model.runs or _rebuilt_runs(model))
