"""Another experiment, made ready to be predicted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble, RunsAtDraws
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series, output_key
from calibro_jax._data.transforms import Transform
from calibro_jax._emulator.sensor import Sensor
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.emulation import train_alone
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.inputs import direct_surrogate, run_simulator
from calibro_jax._inference.offsets import KINDS, fitted_offsets, read_by, sensor_of
from calibro_jax._priors.choices import are_numbers
from calibro_jax._screening.preparation import prepare_record
from calibro_jax._screening.record import Record
from calibro_jax._time.periods import steps_of

_TOLERATED_EXTRAPOLATION = 0.05  # of the posterior: less cannot move a 95% band much


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One series of it."""

    name: Any  # None for the only output of runs that come with no measurements
    measured: Measurements | None
    runs: Ensemble
    surrogate: Surrogate
    order: list[int]  # the fit's parameters, as the surrogate takes them
    index: pd.Index
    transform: Transform
    record: Record
    notices: list[Notice]
    key: Any  # among the runs' outputs

    @property
    def unit(self) -> str | None:
        """That of the measurements, or else of the runs."""
        return self.measured and self.measured.unit or self.runs._units[self.key]

    def dated_steps(self) -> pd.IntervalIndex | None:
        """What each step covers, where there are dates."""
        if not isinstance(self.index, pd.DatetimeIndex):
            return None
        if self.measured is None:
            return steps_of(self.index, self.runs._stamps[self.key])
        return self.measured._own_steps

    def extrapolation_notices(self, draws: np.ndarray) -> list[Notice]:
        """For draws (n, P) of the fit's parameters."""
        design = self.runs._design
        table, low, high = (
            pd.DataFrame(draws[:, self.order], columns=design.columns),
            design.min(),
            design.max(),
        )
        reach = SAFE_EXTRAPOLATION * (high - low)
        beyond = ((table < low - reach) | (table > high + reach)).mean()
        spans = isinstance(self.surrogate, Direct) or isinstance(self.runs, RunsAtDraws)
        if spans or beyond.max() <= _TOLERATED_EXTRAPOLATION:
            return []
        message = (
            f"{beyond.max():.0%} of the posterior of {beyond.idxmax()!r} lies outside the held-out "
            "runs, so the prediction extrapolates. Run them over the same priors."
        )
        return [Notice("prior_beyond_runs", message, float(beyond.max()))]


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
) -> HeldOut:
    notices, outputs, index, record = (
        list(runs._notices),
        runs._outputs[key],
        runs._times[key],
        Record(),
    )
    if measured is not None:
        if not measured._settings.outliers:  # A holiday is real use, and a score must count it.
            measured = measured._with(_settings=replace(measured._settings, outliers="keep"))
        found = prepare_record(name, runs, key, measured._under(model.method))
        measured, outputs, record = found.measured, found.outputs, found.record
        notices += [
            each for each in found.notices if each.code not in ("gaps", "constant_boundary")
        ]
        index = measured.time
    transform = _scale_for(model, name, measured, outputs)
    surrogate: Surrogate
    if simulator is None:
        training, blown = train_alone(runs._design, transform.simulated(outputs))
        surrogate, notices = training.emulator, notices + blown
    elif measured is not None and measured._replicates.any():
        surrogate = direct_surrogate(simulator, key, measured)
    else:
        surrogate = Direct.of(simulator, key, outputs.shape[1], transform)
    sensor = None if measured is None else _held_out_sensor(model, name, measured, record)
    order = [model.priors.names.index(each) for each in runs.parameters]
    index = pd.RangeIndex(outputs.shape[1], name="step") if index is None else index
    return HeldOut(
        name,
        measured,
        runs,
        read_by(surrogate, sensor, 0),
        order,
        index,
        transform,
        record,
        notices,
        key,
    )


def as_runs(model: FittedModel, runs: Any) -> tuple[Ensemble, Snapshot | None]:
    """An ensemble of the fit's parameters, and the JAX function that gave it, if one did."""
    if not isinstance(runs, Ensemble) and not callable(runs):
        raise InputError("runs must be a cj.Ensemble, a JAX function or a simulator.")
    names = model.simulator_priors.names
    simulator = None if isinstance(runs, Ensemble) else Snapshot(runs, names)
    ensemble = runs if simulator is None else run_simulator(simulator, model.simulator_priors)
    if set(ensemble.parameters) != set(names):
        raise InputError(
            f"The runs vary {list(ensemble.parameters)}, but the fit has {list(names)}. Run "
            "the same variant on the held-out period."
        )
    for name, options in model.priors.options.items() if simulator is None else ():
        if not are_numbers(options) and ensemble._priors.options.get(name) != options:
            raise InputError(
                f"Give the held-out runs the fit's options for {name!r}: {list(options)}."
            )
    return ensemble, simulator


def held_out_series(model: FittedModel, runs: Any, measured: Any) -> dict[Any, HeldOut]:
    """Those ``measured``, or else all that the runs give."""
    ensemble, simulator = as_runs(model, runs)
    keys = list(ensemble._outputs)
    wanted: dict[Any, Any] = dict.fromkeys(keys) if measured is None else named_series(measured)
    return {
        name: _held_out(
            model, ensemble, simulator, output_key(name, keys, len(wanted) == 1), name, each
        )
        for name, each in wanted.items()
    }
