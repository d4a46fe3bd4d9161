"""An emulator on its own, with no measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._emulator.surrogate import Restored
from calibro_jax._errors import InputError, check_choice, warn
from calibro_jax._inference.emulation import train_alone
from calibro_jax._inference.fitted_model import METHODS
from calibro_jax._results.emulator import Emulator
from calibro_jax._runtime.threads import fitting


def fit_emulator(runs: Ensemble, *, noise_sd: Any = None, method: str = "robust") -> Emulator:
    """Fit a Gaussian-process emulator to an ensemble.

    Args:
        runs: The ensemble.
        noise_sd: The noise of the measurements that it will meet, which sets the size of the
            basis; a dict for several series. The default is a thirtieth of the runs' spread.
        method: ``"paper"`` keeps 99% of the variance instead.

    Returns:
        An `Emulator`, from parameters (P,) to a series (N,).

    Raises:
        InputError: The runs do not vary, none has an output at some step, or a setting is wrong.

    Example:
        >>> emulator = cj.fit_emulator(runs, noise_sd=0.1)
        >>> series = emulator(z)
    """
    check_choice("method", method, METHODS)
    if not isinstance(runs, Ensemble):
        raise InputError("fit_emulator takes a cj.Ensemble.")
    keys: Sequence[Any] = tuple(runs._outputs)
    with fitting():
        found = [
            train_alone(
                runs._design,
                runs._outputs[key],
                noise_sd.get(key) if isinstance(noise_sd, Mapping) else noise_sd,
                method == "paper",
            )
            for key in keys
        ]
    trainings = [training for training, _ in found]
    warn([*runs._notices, *(notice for _, notices in found for notice in notices)])
    return Emulator(
        tuple(Restored(training.emulator) for training in trainings),
        runs._priors.table,
        tuple(np.float64(training.loo_rmse) for training in trainings),
        runs._priors.names,
        None if keys[0] is None else tuple(keys),
        tuple(len(training.kernels) for training in trainings),
    )
