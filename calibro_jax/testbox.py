"""The paper's test box as a JAX simulator, in seven variants, with generated weather.

| Variant | The box |
| --- | --- |
| M1 | sealed, with walls of one material |
| M2 | walls of three layers: board, insulation, board |
| M3 | M2 with a crack that the wind blows through |
| M4 | M2 with the window's transmittance as a parameter |
| M5 | M3 with the range of the crack moved down |
| M6 | M5 with the range of the board's heat capacity moved down |
| M7 | M6 with a heater that has a heat capacity of its own |

Units: conductivity ``*_k`` in W/mK, heat capacity ``*_c`` in kJ/m³K, ``crack_area`` in mm² and
``heater_lag`` in minutes. ``rc`` is the radiant share of the heater's output.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, check_choice, check_whole, did_you_mean
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import new_views
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting
from calibro_jax._simulators import thermal
from calibro_jax._simulators.designs import design

__all__ = [
    "PRIORS",
    "TRUTH",
    "ensemble",
    "heat_loss_coefficient",
    "measurements",
    "simulator",
    "weather",
]

_LAYERED = {
    "wall_ext_k": (0.7, 1.3),
    "wall_ext_c": (2240.0, 4160.0),
    "wall_ins_k": (0.035, 0.065),
    "wall_ins_c": (112.0, 208.0),
    "rc": (0.53, 0.98),
}
_M6 = _LAYERED | {"crack_area": (10.0, 610.0), "wall_ext_c": (1440.0, 3360.0)}
#: Each variant's parameters with their uniform ranges, from the paper's table.
PRIORS: dict[str, dict[str, tuple[float, float]]] = {
    "M1": {"wall_k": (0.07, 0.13), "wall_c": (1680.0, 3120.0), "rc": (0.53, 0.98)},
    "M2": _LAYERED,
    "M3": _LAYERED | {"crack_area": (700.0, 1300.0)},
    "M4": _LAYERED | {"window_t": (0.5, 0.72)},
    "M5": _LAYERED | {"crack_area": (10.0, 610.0)},
    "M6": _M6,
    "M7": _M6 | {"heater_lag": (5.0, 60.0)},
}
#: The parameters of M3 that make the paper's synthetic measurements.
TRUTH = {
    "wall_ext_k": 1.05,
    "wall_ext_c": 3361.0,
    "wall_ins_k": 0.048,
    "wall_ins_c": 179.0,
    "rc": 0.79,
    "crack_area": 790.0,
}
_COLUMNS = ("Te", "Gv", "Ws", "Wd", "RHP")
_respond = jax.jit(thermal.respond, static_argnums=2)
_heat_loss_coefficient = jax.jit(thermal.heat_loss_coefficient)


def weather(
    steps: int = 384, *, seed: int = 0, step: str = "15min", heated: bool = True
) -> pd.DataFrame:
    """Summer weather and random heat pulses, indexed by time.

    Args:
        steps: N.
        seed: The same seed gives the same weather.
        step: The length of a step.
        heated: False for a box that floats freely.

    Returns:
        (N, 5): outdoor temperature ``Te`` (°C), sun on the window ``Gv`` (W/m²), wind speed ``Ws``
        (m/s), wind direction ``Wd`` (degrees) and heating power ``RHP`` (W).

    Raises:
        InputError: There are fewer than two steps.

    Example:
        >>> testbox.weather(96, step="1h").shape
        (96, 5)
    """
    check_whole("steps", steps, 2)
    generator = np.random.default_rng([seed, 58])
    length = pd.Timedelta(step).total_seconds() / 3600
    hours = length * np.arange(steps)

    def wander(memory: float) -> np.ndarray:
        decay, values = np.exp(-length / memory), generator.standard_normal(steps)
        for i in range(1, steps):
            values[i] = decay * values[i - 1] + np.sqrt(1 - decay**2) * values[i]
        return values

    afternoon = np.cos(2 * np.pi * (hours - 15) / 24)
    daylight = np.maximum(np.cos(2 * np.pi * (hours - 12) / 24) - 0.05, 0) ** 1.5
    # Pulses of 30 minutes to 8 hours, in random order and evenly spread on a logarithmic scale.
    switches = np.cumsum(generator.choice([0.5, 1, 2, 4, 8], int(2 * hours[-1]) + 2))
    columns = (
        21 + 5 * afternoon + 1.5 * wander(20) + 0.3 * wander(1),
        450 * daylight / (1 + np.exp(-1.8 - 1.6 * wander(4))),
        np.abs(3.2 + 0.8 * afternoon + 1.8 * wander(4) + 0.5 * wander(0.3)),
        (100 + 25 * afternoon + 70 * wander(6)) % 360,
        81.0 * heated * (np.searchsorted(switches, hours, side="right") % 2 == 0),
    )
    time = pd.date_range("2013-06-28", periods=steps, freq=pd.Timedelta(step), name="time")
    return pd.DataFrame(dict(zip(_COLUMNS, columns)), time)


def _forcing(conditions: pd.DataFrame) -> tuple[dict[str, np.ndarray], float]:
    for name in _COLUMNS:
        if name not in conditions:
            raise InputError(f"The weather lacks {name!r}. {did_you_mean(name, conditions)}")
    steps = np.diff(conditions.index)
    if not isinstance(conditions.index, pd.DatetimeIndex) or len(set(steps)) != 1:
        raise InputError("The weather needs an index of evenly spaced dates.")
    columns = {name: conditions[name].to_numpy(dtype=float) for name in _COLUMNS}
    if not np.isfinite(list(columns.values())).all():
        raise InputError("The weather has gaps, and the box needs a value at every step.")
    return columns, pd.Timedelta(steps[0]).total_seconds()


def _pick(outputs: dict[str, Array], output: str) -> Any:
    check_choice("output", output, ("indoor", "flux", "both"))
    return outputs if output == "both" else outputs[output]


def _priors(variant: str | Mapping[str, Any]) -> Mapping[str, Any]:
    if isinstance(variant, str):
        check_choice("variant", variant, tuple(PRIORS))
        return PRIORS[variant]
    known = {name for priors in PRIORS.values() for name in priors}
    for name in variant:
        if name not in known:
            raise InputError(f"The box has no parameter {name!r}. {did_you_mean(name, known)}")
    for name in PRIORS["M1" if "wall_k" in variant else "M2"]:
        if name not in variant:
            raise InputError(f"The box needs the parameter {name!r}.")
    return variant


def simulator(
    variant: str | Mapping[str, Any], conditions: pd.DataFrame, *, output: str = "indoor"
) -> Callable[[ArrayLike], jax.Array | dict[str, jax.Array]]:
    """A JAX function from a variant's parameters (P,), in the order of its priors, to a series.

    Args:
        variant: ``"M1"`` to ``"M7"``, or priors of your own for some of the box's parameters.
        conditions: A table like that of `weather`.
        output: The ``"indoor"`` temperature, the heat ``"flux"`` into the walls, or a dict of
            ``"both"``.

    Returns:
        The function. Its series is (N,), a value per row of ``conditions``.

    Raises:
        InputError: A name is unknown, or the conditions have gaps or uneven steps.

    Example:
        >>> testbox.simulator("M3", weather)(z).shape
        (384,)
    """
    names, (columns, step) = list(_priors(variant)), _forcing(conditions)

    def simulate(z: Array) -> Any:
        values = jnp.asarray(z, dtype=float)
        named = dict(zip(names, values, strict=True))
        return _pick(_respond(named, new_views(columns), step), output)

    return simulate


def _respond_to_each(step: float, parameters: dict[str, Array], forcing: dict[str, Array]) -> Any:
    return jax.vmap(lambda each: thermal.respond(each, forcing, step))(parameters)


def _outputs(parameters: pd.DataFrame, conditions: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each output (M, N), for a row of parameters per run."""
    forcing, step = _forcing(conditions)
    columns = {name: column.to_numpy(dtype=float) for name, column in parameters.items()}
    with fitting():
        return jax.device_get(Program(_respond_to_each, step, optimised=False)(columns, forcing))


def ensemble(
    variant: str | Mapping[str, Any],
    conditions: pd.DataFrame,
    runs: int = 100,
    *,
    seed: int = 0,
    output: str = "indoor",
) -> Ensemble:
    """Runs of a variant over its priors.

    Args:
        variant: As for `simulator`.
        conditions: Likewise.
        runs: M.
        seed: Of the design.
        output: As for `simulator`.

    Returns:
        An `Ensemble` with outputs (M, N).

    Raises:
        InputError: As for `simulator`.

    Example:
        >>> testbox.ensemble("M1", weather, 30)
        Ensemble(30 runs of ['wall_k', 'wall_c', 'rc'])
    """
    priors = _priors(variant)
    parameters = design(priors, runs, seed=seed)
    outputs = _outputs(parameters, conditions)
    return Ensemble(parameters, _pick(outputs, output), priors, time=conditions.index)


def measurements(
    conditions: pd.DataFrame,
    parameters: Mapping[str, float] | None = None,
    *,
    seed: int = 0,
    noise: float = 0.1,
    output: str = "indoor",
) -> Measurements:
    """What a box would log.

    Args:
        conditions: A table like that of `weather`, which becomes the boundary conditions.
        parameters: The box's. The default is `TRUTH`.
        seed: Of the noise.
        noise: Its sd, as a share of the signal's. The default is the paper's variance ratio of 0.01.
        output: ``"indoor"`` or ``"flux"``.

    Returns:
        `Measurements` (N,), with the true noise level stated.

    Raises:
        InputError: As for `simulator`.

    Example:
        >>> sealed_box = testbox.measurements(weather, testbox.TRUTH | {"crack_area": 0})
    """
    check_choice("output", output, ("indoor", "flux"))
    values = {name: [float(value)] for name, value in _priors(parameters or TRUTH).items()}
    signal = _outputs(pd.DataFrame(values), conditions)[output][0]
    noise_sd = noise * signal.std()
    generator = np.random.default_rng([seed, len(output)])
    return Measurements(
        pd.Series(signal + noise_sd * generator.standard_normal(len(signal)), conditions.index),
        boundary=conditions,
        noise_sd=noise_sd,
        angles=["Wd"],
        name=output,
        unit="°C" if output == "indoor" else "W/m²",
    )


def heat_loss_coefficient(parameters: Mapping[str, Any]) -> jax.Array:
    """The conduction through the envelope per kelvin. Air leakage is not part of it.

    Args:
        parameters: Those of any variant, by name.

    Returns:
        A scalar, in W/K.

    Raises:
        InputError: A parameter is unknown or missing.

    Example:
        >>> loss = fit.derive(testbox.heat_loss_coefficient)
    """
    return _heat_loss_coefficient(dict(_priors(dict(parameters))))
