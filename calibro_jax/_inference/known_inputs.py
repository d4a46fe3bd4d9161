"""Runs that span known inputs, as they would be at one value of those."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble
from calibro_jax._emulator.processes import Processes
from calibro_jax._emulator.training import Training
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.emulation import train_alone
from calibro_jax._runtime.arrays import Array, pad
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting

_FINE = (
    300  # The emulator resolves this share of the runs' spread, since no noise level is at hand.
)


def _moments(processes: Processes, points: Array) -> tuple[Array, Array]:
    return jax.vmap(processes.moments)(points)


def emulated_at(training: Training, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The padded coefficients (M, Q) at parameters (M, P) and one set of inputs.

    Each has a draw of the emulator's error, so that an emulator of these is no surer than this one.
    """
    processes = training.emulator.processes
    points = np.hstack([parameters, np.tile(inputs, (len(parameters), 1))])
    mean, variance = jax.device_get(
        Program(_moments, optimised=False)(
            processes, pad(points, len(points), len(processes.centre))
        )
    )
    return np.random.default_rng(0).normal(mean, np.sqrt(variance))


def input_values(runs: Ensemble, given: Any) -> np.ndarray:
    """A user's values (k,), in the order of the runs' inputs."""
    if given is None or not hasattr(given, "keys"):
        raise InputError(
            f"These runs span the known inputs {list(runs.inputs)}. Give their values, as in "
            f"inputs={{{runs.inputs[0]!r}: {runs._design[runs.inputs[0]].median():.3g}}}, or use calibrate_fleet."
        )
    values = []
    for name in runs.inputs:
        if name not in given:
            raise InputError(
                f"No value is given for the input {name!r}. {did_you_mean(name, given.keys())}"
            )
        low, high = runs._design[name].min(), runs._design[name].max()
        value = given[name] if isinstance(given[name], int | float | np.number) else np.nan
        if not max(low - value, value - high) <= SAFE_EXTRAPOLATION * (high - low):
            raise InputError(
                f"The input {name!r} is {given[name]!r}, and the runs span "
                f"{low:.4g} to {high:.4g}. Check it, or add runs."
            )
        values.append(value)
    return np.array(values, float)


def at_inputs(runs: Ensemble, given: Mapping[str, float] | None) -> Ensemble:
    """An ensemble of the parameters alone, whose runs are emulated at those inputs."""
    if not runs.inputs:
        if given is not None:
            raise InputError(
                "`inputs` is for runs that span some. Name them, as in cj.Ensemble(..., inputs=['area'])."
            )
        return runs
    values, names = (
        input_values(runs, given),
        [name for name in runs._design if name not in runs.inputs],
    )
    design, outputs = runs._design[[*names, *runs.inputs]], {}
    for key, matrix in runs._outputs.items():
        known = np.isfinite(matrix).all(0)
        with fitting():
            training = train_alone(
                design, matrix[:, known], np.sqrt(matrix[:, known].var(0).mean()) / _FINE or None
            )[0]
            coefficients = emulated_at(training, design[names].to_numpy(), values)
        outputs[key] = matrix.copy()
        outputs[key][:, known] = training.emulator.offset + coefficients @ training.emulator.basis.T
    return runs._of_fewer(names, outputs)
