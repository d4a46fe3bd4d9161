"""The offsets of clocks and sensors that are fitted. They follow the simulator's own parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._emulator.sensor import Sensor, delayed
from calibro_jax._emulator.surrogate import Direct, Emulated
from calibro_jax._emulator.training import Training
from calibro_jax._errors import InputError
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._screening.baseline import nearest_runs
from calibro_jax._screening.record import Record
from calibro_jax._time.clock import elapsed_steps, spelled_steps

KINDS = ("clock_offset", "sensor_offset")
_TRIED_PER_STEP, _MOST_TRIED = 2, 200  # offsets of the clock, from the best of which the fit starts
_RUNS_TRIED = 8  # the nearest, whose mixtures stand in for the simulator in that scan
_S = TypeVar("_S", bound=Emulated | Direct)


@dataclass(frozen=True)
class Offset:
    """One that is fitted."""

    name: str
    series: str
    kind: int  # its place in `KINDS`
    bounds: tuple[float, float]


def fitted_offsets(records: Mapping[str, Record]) -> list[Offset]:
    """In the order that they have among the parameters."""
    return [
        Offset(KINDS[kind] + f"_{name}" * (len(records) > 1), name, kind, bounds)
        for name, record in records.items()
        for kind, bounds in enumerate((record.clock, record.sensor))
        if bounds[0] < bounds[1]
    ]


def with_offsets(
    priors: Priors, offsets: list[Offset], measured: Mapping[str, Measurements]
) -> Priors:
    """The simulator's priors, and a uniform one for each offset."""
    if not offsets:
        return priors
    if taken := [each.name for each in offsets if each.name in priors.names]:
        raise InputError(
            f"The simulator has a parameter {taken[0]!r}, as a fitted offset is called. Rename it."
        )
    own, descriptions = make_priors({each.name: each.bounds for each in offsets}), []
    for each, text in zip(offsets, own.descriptions):
        step = spelled_steps(1, measured[each.series].time)
        descriptions.append(
            text + (" steps" + f" of {step}" * (step != "1 step")) * (each.kind == 0)
        )
    return Priors.joined([priors, replace(own, descriptions=tuple(descriptions))])


def with_idle_columns(design: np.ndarray, offsets: list[Offset]) -> np.ndarray:
    """A design with a column for each offset, which only gives an emulator its range."""
    return np.column_stack([design, *(np.linspace(*each.bounds, len(design)) for each in offsets)])


def taking_offsets(training: Training, offsets: list[Offset]) -> Training:
    """An emulator that takes the offsets after its own inputs, and ignores them."""
    if not offsets:
        return training
    design = with_idle_columns(training.design, offsets)
    return training.with_idle_inputs(design, np.arange(design.shape[1]) < training.design.shape[1])


def sensor_of(
    name: str, measured: Measurements, records: Mapping[str, Record], count: int
) -> Sensor | None:
    """That of one series among ``records``, for ``count`` parameters in all. None if it reads true."""
    record, offsets = records[name], fitted_offsets(records)
    if not any((*record.clock, *record.sensor)):
        return None
    known, picks = np.array([record.clock[0], record.sensor[0]]), np.zeros((2, count))
    for position, each in enumerate(offsets, count - len(offsets)):
        if each.series == name:
            known[each.kind], picks[each.kind, position] = 0, 1
    return Sensor(np.cumsum(elapsed_steps(measured._index)[0]), known, picks, measured._transform)


def read_by(surrogate: _S, sensor: Sensor | None, offsets: int) -> _S:
    """A surrogate of the readings. An emulator must already take the offsets as idle inputs."""
    if isinstance(surrogate, Direct):
        return replace(surrogate, sensor=sensor, offsets=offsets)
    return surrogate if sensor is None else replace(surrogate, sensor=sensor)


def likeliest_readings(
    measured: Measurements, record: Record, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Runs (M, N) as the sensor would read them at the offsets (M, 2) that suit them best."""
    chosen = np.zeros((len(outputs), 2))
    if not any((*record.clock, *record.sensor)):
        return outputs, chosen
    usable, transform = measured._usable, measured._transform
    place, values = np.cumsum(elapsed_steps(measured._index)[0]), measured._transformed[usable]
    near = outputs[nearest_runs(outputs[:, usable], values)[:_RUNS_TRIED]]

    def misfit(late: float) -> float:
        columns = np.column_stack(
            [np.ones(len(values)), delayed(near, place, late, np)[:, usable].T]
        )
        return float(np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2))

    count = min(int(_TRIED_PER_STEP * np.ptp(record.clock)) + 3, _MOST_TRIED)
    chosen[:, 0] = late = min(np.linspace(*record.clock, count), key=misfit)
    own_units = transform.restore(delayed(outputs, place, late, np))
    chosen[:, 1] = np.clip((measured.observed - own_units)[:, usable].mean(1), *record.sensor)
    return transform.simulated(own_units + chosen[:, 1:]), chosen
