"""An emulator on its own, with no measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibro_jax._analysis.calibrate import METHODS
from calibro_jax._analysis.pytrees import Emulator
from calibro_jax._data.arrays import as_floats
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.limits import check_limit
from calibro_jax._errors import InputError, check_choice
from calibro_jax._model.basis import MOST_COMPONENTS
from calibro_jax._model.surrogate import condition
from calibro_jax._model.training import Training, train
from calibro_jax._runtime import fitting


def train_alone(runs: Ensemble, key: Any, noise_sd: Any, paper: bool) -> Training:
    """Train on one series of an ensemble, at all of its steps."""
    outputs = runs._outputs[key]
    check_limit("steps", outputs.shape[1])
    if not np.isfinite(outputs).all():
        step = np.isfinite(outputs).all(0).argmin() + 1
        raise InputError(f"No run has an output at step {step}. Remove that step from the outputs.")
    spread = np.sqrt(outputs.var(0).mean())
    if spread == 0:
        raise InputError("Every run gives the same output. Check that the parameters reach it.")
    level = as_floats(spread / 30 if noise_sd is None else noise_sd, "noise_sd")
    if not np.all(level > 0):
        raise InputError(f"noise_sd must be positive, not {noise_sd!r}.")
    level_used = None if paper else float(level.min())
    return train(runs.parameters.to_numpy(), outputs, level_used, MOST_COMPONENTS)


def fit_emulator(runs: Ensemble, *, noise_sd: Any = None, method: str = "robust") -> Emulator:
    """Fit a Gaussian-process emulator to an ensemble.

    Args:
        runs: The ensemble.
        noise_sd: The noise of the measurements that it will meet, which sets the size of the
            basis; a dict for several series. The default is a thirtieth of the runs' spread.
        method: ``"paper"`` keeps 99% of the variance instead.
    """
    check_choice("method", method, METHODS)
    if not isinstance(runs, Ensemble):
        raise InputError("fit_emulator takes a cj.Ensemble.")
    keys: Sequence[Any] = tuple(runs._outputs)
    with fitting():
        trainings = [
            train_alone(
                runs,
                key,
                noise_sd.get(key) if isinstance(noise_sd, Mapping) else noise_sd,
                method == "paper",
            )
            for key in keys
        ]
        surrogates = tuple(condition(training) for training in trainings)
    for notice in runs._notices:
        notice._emit()
    return Emulator(
        surrogates,
        runs._priors.table,
        tuple(np.float64(training.loo_rmse) for training in trainings),
        runs._priors.names,
        None if keys[0] is None else tuple(keys),
        tuple(len(training.kernels) for training in trainings),
    )
