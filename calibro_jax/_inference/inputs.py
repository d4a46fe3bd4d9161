"""From an ensemble or a JAX simulator, and the measurements, to one `PairedSeries` per series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from calibro_jax._data.arrays import as_floats
from calibro_jax._data.clock import elapsed_steps
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import check_limit
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import gap_notices, output_key, pair
from calibro_jax._data.priors import Priors
from calibro_jax._emulator.basis import MOST_BASIS_VECTORS, find_basis, room_for_components
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._emulator.surrogate import Direct, Surrogate
from calibro_jax._emulator.training import Training, train
from calibro_jax._errors import InputError, Notice
from calibro_jax._model.observation import Observation, observe
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.programs import Program

_PILOT_RUNS = 128  # of a JAX simulator: they give K, the envelope and starting points
_SPREAD_PER_NOISE = 30  # With no noise level to go by, the basis resolves 0.2% of the runs' spread.


@dataclass(frozen=True, eq=False)
class PairedSeries:
    """One series, ready to be fitted."""

    name: str
    key: str | None
    measured: Measurements
    outputs: np.ndarray  # (M, N)
    training: Training | None
    basis: np.ndarray
    offset: np.ndarray
    surrogate: Surrogate

    def observation(self, paper: bool, widened: float = 0.0) -> Observation:
        """The series as the densities take it."""
        return make_observation(self.measured, self.surrogate, self.basis, paper, widened)


def make_observation(
    measured: Measurements, surrogate: Surrogate, basis: np.ndarray, paper: bool, widened: float
) -> Observation:
    """The pytree that the densities take."""
    noise = noise_prior(measured, paper)
    elapsed, _ = elapsed_steps(measured._index)
    prior = noise.sd, noise.shape, noise.rate
    return observe(surrogate, basis, measured.observed, noise.weight, elapsed, prior, widened)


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
    runs: Ensemble,
    series: Mapping[str, Measurements],
    paper: bool,
    simulator: Snapshot | None,
) -> tuple[list[PairedSeries], list[Notice]]:
    """Check every series first, and only then fit their emulators."""
    notices, paired = [], []
    for name, given in series.items():
        key = output_key(name, list(runs._outputs), len(series) == 1)
        measured, outputs, lost = pair(runs, key, given)
        if simulator is not None and runs._outputs[key].shape[1] != len(measured):
            raise InputError(
                f"The simulator must give a finite value at each of the {len(given)} steps of {name!r}."
            )
        if np.ptp(outputs, axis=0).max() == 0:
            raise InputError(
                f"Every run gives the same {name!r}. Check that the parameters reach the simulator."
            )
        noise = noise_prior(measured, paper)
        notices += lost + gap_notices(name, measured)
        paired.append((name, key, measured, outputs, noise))
    check_limit("steps", sum(len(each[2]) for each in paired))

    prepared, design = [], runs.parameters.to_numpy()
    for name, key, measured, outputs, noise in paired:
        most = room_for_components(int(np.sum(noise.weight > 0)))
        # An estimated level is an upper bound, and the quietest steps see the finest detail.
        level = None if paper else noise.sd / noise.weight.max() / (1 if noise.stated else 2)
        if simulator is None:
            training = train(design, outputs, level, most)
            parts: Any = training, training.basis, training.offset, training.emulator
        else:
            basis = find_basis(outputs, level, most)
            direct = Direct.of(simulator, key, len(measured))
            parts = None, basis.vectors, basis.offset, direct
        prepared.append(PairedSeries(name, key, measured, outputs, *parts))
    return prepared, notices


def train_alone(
    design: np.ndarray, outputs: np.ndarray, noise_sd: Any = None, paper: bool = False
) -> Training:
    """Train on runs (M, N) that no measurements are fitted to."""
    check_limit("steps", outputs.shape[1])
    if not np.isfinite(outputs).all():
        step = np.isfinite(outputs).all(0).argmin() + 1
        raise InputError(f"No run has an output at step {step}. Remove that step from the outputs.")
    spread = np.sqrt(outputs.var(0).mean())
    if spread == 0:
        raise InputError("Every run gives the same output. Check that the parameters reach it.")
    level = as_floats(spread / _SPREAD_PER_NOISE if noise_sd is None else noise_sd, "noise_sd")
    if not np.all(level > 0):
        raise InputError(f"noise_sd must be positive, not {noise_sd!r}.")
    return train(design, outputs, None if paper else float(level.min()), MOST_BASIS_VECTORS)
