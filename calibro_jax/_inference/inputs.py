"""From an ensemble or a JAX simulator, and the measurements, to one `PairedSeries` per series."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._diagnosis.analysis import ResidualAnalysis
from calibro_jax._diagnosis.bills import few_periods_of
from calibro_jax._emulator.basis import find_basis
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._emulator.training import Training
from calibro_jax._inference.discrepancy import gather
from calibro_jax._inference.emulation import emulate, resolution
from calibro_jax._inference.offsets import fitted_offsets, read_by, sensor_of, taking_offsets
from calibro_jax._inference.usable_runs import Pairing
from calibro_jax._model.observation import Observation, observe
from calibro_jax._model.solvers import DiscrepancyData
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.programs import Program
from calibro_jax._search.focus import Focus
from calibro_jax._time.clock import elapsed_steps

_PILOT_RUNS = 128  # of a JAX simulator: they give K, the envelope and starting points


@dataclass(frozen=True, eq=False)
class PairedSeries:
    """One series, ready to be fitted."""

    name: str
    key: str | None
    measured: Measurements
    outputs: np.ndarray  # (M, N), as the sensor would read them
    training: Training | None
    overview: Training | None
    basis: np.ndarray
    offset: np.ndarray
    surrogate: Surrogate

    def observation(self, paper: bool, error: ResidualAnalysis | None = None) -> Observation:
        """The series as the densities take it, widened for any ``error``."""
        basis = self.basis if self.training is None else self.training.basis
        return make_observation(self.measured, self.surrogate, basis, paper, error)

    def outside_basis(self, paper: bool) -> DiscrepancyData:
        """What the discrepancy is fitted to."""
        return outside_basis(self.measured, self.surrogate, self.basis, self.offset, paper)


def make_observation(
    measured: Measurements,
    surrogate: Surrogate,
    basis: np.ndarray,
    paper: bool,
    error: ResidualAnalysis | None,
) -> Observation:
    """The pytree that the densities take."""
    noise = noise_prior(measured, paper)
    elapsed, _ = elapsed_steps(measured._index)
    prior = noise.sd, noise.shape, noise.rate
    slope = measured._transform.log_slope(measured.observed[noise.weight > 0]).sum()
    widened = 0.0 if error is None else error.widened_variance
    covariance = error.covariance if error is not None and widened else None
    steps = measured._transformed, noise.weight, elapsed
    observation = observe(surrogate, basis, *steps, prior, widened, slope, covariance)
    periods = None if paper else few_periods_of(measured, noise)
    shift = None if covariance is None or error is None else error.shift
    return replace(observation, periods=periods, shift=shift)


def outside_basis(
    measured: Measurements, surrogate: Surrogate, basis: np.ndarray, offset: np.ndarray, paper: bool
) -> DiscrepancyData:
    """v̂, for a K that leaves room outside it. The emulator of a short series may span it all."""
    return gather(make_observation(measured, surrogate, basis, paper, None), measured, offset)


def _run_each(simulator: Snapshot, design: Array) -> Any:
    return jax.vmap(simulator)(design)


def run_simulator(simulator: Snapshot, priors: Priors) -> Ensemble:
    """Run a JAX simulator on a Latin hypercube over the priors."""
    ranks = np.tile(np.arange(_PILOT_RUNS)[:, None], simulator.count)
    strata = np.random.default_rng(0).permuted(ranks, axis=0)
    design = priors.table.quantile((strata + 0.5) / _PILOT_RUNS)
    outputs = jax.device_get(Program(_run_each, simulator)(design))
    return Ensemble(dict(zip(priors.names, design.T)), outputs)


def prepare(
    pairing: Pairing, priors: Priors, paper: bool, simulator: Snapshot | None
) -> tuple[list[PairedSeries], Focus | None]:
    """Give each series its emulator, or the simulator itself."""
    trained, focus = ({}, None) if simulator else emulate(pairing, priors.table, paper)
    offsets, prepared = fitted_offsets(pairing.records), []
    count = len(offsets) + (len(priors.names) if focus is None else int(focus.active.sum()))
    for name, measured in pairing.measured.items():
        key, outputs = pairing.keys[name], pairing.readings[name]
        training, overview = (
            t and taking_offsets(t, offsets) for t in trained.get(name, (None, None))
        )
        sensor = sensor_of(name, measured, pairing.records, count)
        surrogate: Surrogate
        if training is None:
            assert simulator is not None
            direct = Direct.of(simulator, key, len(measured), measured._transform)
            surrogate = read_by(direct, sensor, len(offsets))
        else:
            surrogate = read_by(training.emulator, sensor, len(offsets))
            basis, offset = training.basis, training.offset
        if training is None or focus is not None or sensor is not None:
            found = find_basis(
                outputs[focus.runs] if focus else outputs, *resolution(measured, paper)
            )
            basis, offset = found.vectors, found.offset
        prepared.append(
            PairedSeries(name, key, measured, outputs, training, overview, basis, offset, surrogate)
        )
    return prepared, focus
