"""An emulator on its own, with no measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

from calibro_jax._api.emulator import Emulator, restored_emulator
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError, check_choice, did_you_mean, warn
from calibro_jax._inference.emulation import train_alone
from calibro_jax._inference.kept_emulator import EmulatedSeries, KeptEmulator
from calibro_jax._inference.settings import METHODS
from calibro_jax._results.search import kept_runs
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
    for key in noise_sd if isinstance(noise_sd, Mapping) else ():
        if key not in keys:
            hint = "Give one value, not a dict." if keys == (None,) else did_you_mean(key, keys)
            raise InputError(f"noise_sd has the key {key!r}, but there are no such outputs. {hint}")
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
    warn([*runs._notices, *(notice for _, notices in found for notice in notices)])
    kept = KeptEmulator(
        priors=runs._priors,
        keys=None if keys[0] is None else tuple(keys),
        series=tuple(EmulatedSeries(training, training.loo_rmse) for training, _ in found),
        runs=kept_runs(runs, runs._design),
        notices=tuple(each for each in runs._notices if each.code != "prior_beyond_runs"),
        inputs=runs.inputs,
    )
    return restored_emulator(kept)
