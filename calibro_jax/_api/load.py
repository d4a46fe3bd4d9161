"""`load`: a saved fit or emulator, back in Python."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from calibro_jax._api.emulator import Emulator, restored_emulator
from calibro_jax._api.fit import Fit
from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.kept_emulator import KeptEmulator
from calibro_jax._inference.working import is_same_likelihood
from calibro_jax._storage import saved_fit


def load(
    path: str | os.PathLike[str],
    *,
    simulator: Callable[..., Any] | None = None,
    likelihood: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
) -> Fit | Emulator:
    """Restore a fit from `Fit.save`, emulator included, or an emulator from `Emulator.save`.

    Args:
        path: The file.
        simulator: For a fit that called a JAX simulator directly, that function again, since a
            file holds no code. Without it the results load, but nothing can be evaluated.
        likelihood: Likewise for a likelihood that was a function, or a dict of those by series.

    Returns:
        The `Fit`, or the `Emulator`.

    Raises:
        InputError: The file is missing, damaged or from a later release, or a function was passed
            for which it has no use.

    Example:
        >>> fit.save("fit.nc")
        >>> cj.load("fit.nc").rmse == fit.rmse
        True
    """
    model = saved_fit.load_either(path)
    if simulator is not None:
        if isinstance(model, KeptEmulator) or model.series[0].training is not None:
            raise InputError(f"{path} holds an emulator, so it takes no simulator.")
        model = replace(model, simulator=Snapshot(simulator, model.simulator_priors.names))
    if isinstance(model, KeptEmulator):
        if likelihood is not None:
            raise InputError(f"{path} holds an emulator alone, so it takes no likelihood.")
        return restored_emulator(model)
    return Fit(model if likelihood is None else _with_functions(model, likelihood))


def _with_functions(model: FittedModel, given: Any) -> FittedModel:
    lacking = [series.name for series in model.series if series.measured.likelihood == FUNCTION]
    functions = given if isinstance(given, Mapping) else dict.fromkeys(lacking or [""], given)
    if not set(functions) <= set(lacking) or not all(map(callable, functions.values())):
        raise InputError(
            f"likelihood must be a function, or a dict of them, for the series whose likelihood was one: {lacking}."
        )
    series = (
        replace(s, measured=s.measured._with(likelihood=functools.partial(functions[s.name])))
        if s.name in functions
        else s
        for s in model.series
    )
    model = replace(model, series=tuple(series))
    for each in model.series:
        if each.name in functions:
            _check_same(each)
    return model


def _check_same(series: FittedSeries) -> None:
    """The function must give the readings the density that the fit's gave them at its best estimate."""
    assert series.working is not None
    if not is_same_likelihood(series.measured, series.working):
        raise InputError(
            f"This function is not the likelihood that {series.name!r} was fitted with: it gives the readings "
            "another density. Pass the function of the fit, or fit again with this one."
        )
