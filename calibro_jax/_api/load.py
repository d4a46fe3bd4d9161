"""`load`: a saved fit or emulator, back in Python."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from calibro_jax._api.emulator import Emulator, restored_emulator
from calibro_jax._api.fit import Fit
from calibro_jax._api.fleet import Fleet
from calibro_jax._api.sources import of_two_arguments
from calibro_jax._data.likelihood_settings import FUNCTION
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.kept_emulator import KeptEmulator
from calibro_jax._inference.working import is_same_likelihood
from calibro_jax._storage import saved_fit


def load(
    path: str | os.PathLike[str],
    *,
    simulator: Callable[..., Any] | None = None,
    likelihood: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
) -> Fit | Fleet | Emulator:
    """Restore a fit from `Fit.save`, emulator included, a fleet from `Fleet.save`, or an emulator from `Emulator.save`.

    Args:
        path: The file.
        simulator: For a fit that called a JAX simulator directly, that function again, since a
            file holds no code. Without it the results load, but nothing can be evaluated.
        likelihood: Likewise for a likelihood that was a function, or a dict of those by series.

    Returns:
        The `Fit`, the `Fleet` or the `Emulator`.

    Raises:
        InputError: The file is missing, damaged or from a later release, or a function was passed
            for which it has no use.

    Example:
        >>> fit.save("fit.nc")
        >>> cj.load("fit.nc").rmse == fit.rmse
        True
    """
    model = saved_fit.load_either(path)
    if isinstance(model, FleetModel):
        return Fleet(_fleet_with_code(model, path, simulator, likelihood))
    if simulator is not None:
        if isinstance(model, KeptEmulator) or model.series[0].training is not None:
            raise InputError(f"{path} holds an emulator, so it takes no simulator.")
        model = replace(model, simulator=Snapshot(simulator, model.simulator_priors.names))
    if isinstance(model, KeptEmulator):
        if likelihood is not None:
            raise InputError(f"{path} holds an emulator alone, so it takes no likelihood.")
        return restored_emulator(model)
    return Fit(model if likelihood is None else _with_functions(model, likelihood))


def _fleet_with_code(
    model: FleetModel, path: object, simulator: Any, likelihood: Any
) -> FleetModel:
    if simulator is not None:
        if model.ensembles:
            raise InputError(f"{path} holds an emulator, so it takes no simulator.")
        model = replace(model, function=of_two_arguments(simulator))
    if likelihood is None:
        return model
    lacking = {
        name
        for own in model.measured.values()
        for name, each in own.items()
        if each.likelihood == FUNCTION
    }
    functions = _functions(sorted(lacking), likelihood)
    measured = {
        row: {
            name: each._with(likelihood=functions[name]) if name in functions else each
            for name, each in own.items()
        }
        for row, own in model.measured.items()
    }
    return replace(model, measured=measured)


def _functions(lacking: list[str], given: Any) -> Mapping[str, Any]:
    functions = given if isinstance(given, Mapping) else dict.fromkeys(lacking or [""], given)
    if not set(functions) <= set(lacking) or not all(map(callable, functions.values())):
        raise InputError(
            f"likelihood must be a function, or a dict of them, for the series whose likelihood was one: {lacking}."
        )
    return functions


def _with_functions(model: FittedModel, given: Any) -> FittedModel:
    functions = _functions(
        [s.name for s in model.series if s.measured.likelihood == FUNCTION], given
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
