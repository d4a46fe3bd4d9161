"""What a user passes for the simulator of many records, as a `Source`."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from calibro_jax._api.emulator import Emulator, as_source
from calibro_jax._calibrator.sources import ONLY, Source
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import InputError
from calibro_jax._priors.priors import make_priors
from calibro_jax._simulators.simulator import Simulator


class _WithoutInputs:
    """A JAX function of the parameters alone, as one that is also given inputs."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __call__(self, z: Any, _: Any) -> Any:
        return self.function(z)


def takes_inputs(function: Callable[..., Any]) -> bool:
    """Whether a JAX simulator has a second argument, for ``x``. One with a default is its own affair."""
    with contextlib.suppress(TypeError, ValueError):
        inspect.signature(function).bind(None)
        return False
    return not isinstance(function, _WithoutInputs)


def of_two_arguments(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    """A JAX simulator as a function of z and x."""
    return (
        function
        if takes_inputs(function) or isinstance(function, _WithoutInputs)
        else _WithoutInputs(function)
    )


def _ensemble(runs: Any, priors: Any, constraints: Any) -> Ensemble:
    if isinstance(runs, Emulator):
        runs, priors, constraints = as_source(runs, priors, constraints), None, None
        if not isinstance(runs, Ensemble):
            raise InputError(
                "This emulator has no runs, and so no error to allow for: it stands for a JAX simulator, or is a copy "
                "made by JAX. Pass that simulator with `priors`, or the emulator as fit_emulator or the fit gave it."
            )
    if not isinstance(runs, Ensemble):
        raise InputError(
            f"A dict of runs must hold a cj.Ensemble or an emulator under each name, not a {type(runs).__name__}."
        )
    return runs if priors is None and not constraints else runs._under(priors, constraints)


def source_of(runs: Any, priors: Any, constraints: Any) -> Source:
    """From an ensemble or an emulator, a dict of those by name, or a JAX function with its priors."""
    if isinstance(runs, Ensemble | Emulator):
        return Source.of({ONLY: _ensemble(runs, priors, constraints)})
    if isinstance(runs, Mapping) and runs:
        return Source.of(
            {str(name): _ensemble(each, priors, constraints) for name, each in runs.items()}
        )
    if isinstance(runs, Simulator):
        raise InputError(
            "This simulator has to be run. Make an ensemble with cj.simulate, or give a fleet max_runs=300."
        )
    if not callable(runs):
        raise InputError(
            "The first argument must be a cj.Ensemble, an emulator, or a JAX function with `priors`."
        )
    return Source(make_priors(priors, constraints), function=of_two_arguments(runs))
