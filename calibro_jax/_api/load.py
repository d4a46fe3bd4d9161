"""`load`: a saved fit, back in Python."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from calibro_jax._api.fit import Fit
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError
from calibro_jax._storage import saved_fit


def load(path: str | os.PathLike[str], *, simulator: Callable[..., Any] | None = None) -> Fit:
    """Restore a fit from `Fit.save`, emulator included.

    Args:
        path: The file.
        simulator: For a fit that called a JAX simulator directly, that function again, since a
            file holds no code. Without it the results load, but nothing can be evaluated.

    Returns:
        The `Fit`.

    Raises:
        InputError: The file is missing, damaged or from a later release, or it holds an emulator
            and a simulator was passed.

    Example:
        >>> fit.save("fit.nc")
        >>> cj.load("fit.nc").rmse == fit.rmse
        True
    """
    model = saved_fit.load(path)
    if simulator is None:
        return Fit(model)
    if model.series[0].training is not None:
        raise InputError(f"{path} holds an emulator, so it takes no simulator.")
    return Fit(replace(model, simulator=Snapshot(simulator, model.simulator_priors.names)))
