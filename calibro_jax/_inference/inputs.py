"""From an ensemble or a JAX simulator, and the measurements, to a `Variant` that is ready to be fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import replicate_steps
from calibro_jax._data.readings import readings_of
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._emulator.basis import find_basis
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._emulator.training import Training
from calibro_jax._inference.choice import posterior_term
from calibro_jax._inference.emulation import Trained, resolution
from calibro_jax._inference.offsets import (
    fitted_offsets,
    read_by,
    sensor_of,
    taking_offsets,
    with_offsets,
)
from calibro_jax._inference.usable_runs import Pairing
from calibro_jax._inference.working import Working, working_record
from calibro_jax._model.observation import Observation, Term
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.programs import Program
from calibro_jax._search.focus import Focus

_PILOT_RUNS = 128  # of a JAX simulator: they give K, the envelope and starting points


@dataclass(frozen=True, eq=False)
class PairedSeries:
    """One series, ready to be fitted."""

    name: str
    key: str | None
    measured: Measurements
    working: Working | None
    outputs: np.ndarray  # (M, N), as the sensor would read them
    training: Training | None
    overview: Training | None
    basis: np.ndarray
    offset: np.ndarray
    surrogate: Surrogate

    @cached_property
    def gaussian(self) -> Measurements:
        """The `working_record`."""
        return working_record(self.measured, self.working)

    @cached_property
    def observation(self) -> Observation:
        """That record, as least squares takes it."""
        return Observation(**vars(readings_of(self.gaussian)), surrogate=self.surrogate)

    def term(self, error: ResidualAnalysis | None = None) -> Term:
        """Its factor in the posterior, widened for any ``error``."""
        return posterior_term(
            self.measured,
            self.surrogate,
            (self.training or self).basis,
            error,
            working=self.working,
        )


@dataclass(frozen=True, eq=False)
class Variant:
    """One variant of the simulator, with a surrogate for each series."""

    runs: Ensemble
    simulator: Snapshot | None  # where it is called directly; the runs then only give K and starts
    pairing: Pairing
    focus: Focus | None
    series: list[PairedSeries]
    every_prior: Priors  # the simulator's, and then those of any offsets
    active: np.ndarray  # false for each of these that is inert, and so is held at its prior

    @cached_property
    def priors(self) -> Priors:
        """Of the parameters that are sampled."""
        return self.every_prior.only(self.active)


def _run_each(simulator: Snapshot, design: Array) -> Any:
    return jax.vmap(simulator)(design)


def run_simulator(simulator: Snapshot, priors: Priors) -> Ensemble:
    """Run a JAX simulator on a Latin hypercube over the priors."""
    ranks = np.tile(np.arange(_PILOT_RUNS)[:, None], simulator.count)
    strata = np.random.default_rng(0).permuted(ranks, axis=0)
    design = priors.table.quantile((strata + 0.5) / _PILOT_RUNS)
    outputs = jax.device_get(Program(_run_each, simulator)(design))
    return Ensemble(dict(zip(priors.names, design.T)), outputs)


def direct_surrogate(simulator: Snapshot, key: str | None, measured: Measurements) -> Direct:
    """The simulator itself, at the steps of a series."""
    return Direct(
        np.zeros((len(measured), 0)), replicate_steps(measured), simulator, key, measured._transform
    )


def variant_of(
    runs: Ensemble,
    simulator: Snapshot | None,
    priors: Priors,
    pairing: Pairing,
    emulate: Callable[[Pairing], tuple[Trained, Focus | None]],
) -> Variant:
    """Give each series its emulator, or the simulator itself."""
    trained, focus = ({}, None) if simulator else emulate(pairing)
    offsets, series = fitted_offsets(pairing.records), []
    active = np.ones(len(priors.names) + len(offsets), bool)
    active[: len(priors.names)] = True if focus is None else focus.active
    for name, measured in pairing.measured.items():
        key, outputs = pairing.keys[name], pairing.readings[name]
        training, overview = (
            t and taking_offsets(t, offsets) for t in trained.get(name, (None, None))
        )
        sensor = sensor_of(name, measured, pairing.records, int(active.sum()))
        surrogate: Surrogate
        if training is None:
            assert simulator is not None
            surrogate = read_by(direct_surrogate(simulator, key, measured), sensor, len(offsets))
        else:
            surrogate = read_by(training.emulator, sensor, len(offsets))
            basis, offset = training.basis, training.offset
        if training is None or focus is not None or sensor is not None:
            found = find_basis(
                outputs[focus.runs] if focus else outputs, *resolution(pairing.gaussian[name])
            )
            basis, offset = found.vectors, found.offset
        series.append(
            PairedSeries(
                name=name,
                key=key,
                measured=measured,
                working=pairing.working[name],
                outputs=outputs,
                training=training,
                overview=overview,
                basis=basis,
                offset=offset,
                surrogate=surrogate,
            )
        )
    return Variant(
        runs,
        simulator,
        pairing,
        focus,
        series,
        with_offsets(priors, offsets, pairing.measured),
        active,
    )
