"""The problems that are timed, all on the test box."""

import jax
import numpy as np

import calibro_jax as cj
from benchmarks.common import float64
from calibro_jax import testbox
from calibro_jax._simulators.thermal import respond


def box(steps: int = 384, variant: str = "M3"):
    """Runs and measurements. The default is paper size, and M2 lacks the box's leak."""
    weather = testbox.weather(steps)
    return testbox.ensemble(variant, weather), testbox.measurements(weather)


def many_parameters():
    """1,000 runs of 20 parameters: the box, with gains on the heater and the sun that vary by the hour."""
    weather = testbox.weather()
    gains = {f"{name} gain {k}": (0.9, 1.1) for name in ("RHP", "Gv") for k in range(7)}
    priors = testbox.PRIORS["M3"] | gains
    table = cj.design(priors, 1000)
    block = np.arange(384) * 7 // 384

    def simulate(z):
        forcing = {name: column.to_numpy() for name, column in weather.items()}
        forcing |= {"RHP": forcing["RHP"] * z[6:13][block], "Gv": forcing["Gv"] * z[13:][block]}
        return respond(dict(zip(testbox.PRIORS["M3"], z)), forcing, 900.0)["indoor"]

    with float64():
        outputs = np.asarray(jax.jit(jax.vmap(simulate))(table.to_numpy()))
    return cj.Ensemble(table, outputs, priors), testbox.measurements(weather)


SIZES = {
    "paper size": box,
    "paper size, with a fault": lambda: box(variant="M2"),
    "876 steps, with a fault": lambda: box(876, "M2"),
    "8,760 steps, with a fault": lambda: box(8760, "M2"),
    "1,000 runs of 20 parameters": many_parameters,
}
