"""A lithium cell as an equivalent circuit, under a load and a charger: a simulator from a third field."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

PRIORS = {
    "capacity": (14.0, 26.0),  # Ah
    "charge": (0.45, 0.65),  # the share of it that is there at the start
    "resistance": (0.015, 0.035),  # ohm, at 20 °C
    "polarisation": (0.01, 0.03),  # ohm, of the branch that relaxes
    "relaxation": (15.0, 45.0),  # minutes
    "activation": (0.02, 0.05),  # per kelvin, by which cold raises both resistances
}
DEFAULTS = {"charger_gain": 1.0, "self_discharge": 0.0}
MINUTES = 5


def duty(steps: int, seed: int) -> pd.DataFrame:
    """The load and the charger's current (A), and the cell's temperature (°C)."""
    generator = np.random.default_rng([seed, 11])

    def spells(shortest: int, longest: int, share: float, most: float) -> np.ndarray:
        which = np.searchsorted(
            np.cumsum(generator.integers(shortest, longest, steps)), np.arange(steps)
        )
        return (generator.uniform(0.3 * most, most, steps) * (generator.random(steps) < share))[
            which
        ]

    load, charger = spells(2, 9, 0.5, 4.0), spells(4, 14, 0.5, 4.0)
    shocks = generator.standard_normal(steps + 300)
    wander = signal.lfilter([np.sqrt(1 - 0.97**2)], [1, -0.97], shocks)[300:]
    columns = {
        "Load": load,
        "Charger": charger * load.mean() / charger.mean(),
        "Temp": 16 + 9 * wander,
    }
    return pd.DataFrame(
        columns, pd.date_range("2024-02-05", periods=steps, freq=f"{MINUTES}min", name="time")
    )


def voltage(parameters, forcing):
    """At the terminals, in volts."""
    p = DEFAULTS | parameters
    kept = jnp.exp(-MINUTES / p["relaxation"])

    def step(state, row):
        (charge, polarised), (load, charger, temperature) = state, row
        current, cold = (
            load - p["charger_gain"] * charger,
            jnp.exp(p["activation"] * (20 - temperature)),
        )
        charge -= (current + p["self_discharge"]) * MINUTES / 60 / p["capacity"]
        polarised = kept * polarised + (1 - kept) * cold * p["polarisation"] * current
        at_rest = 3.45 + 0.45 * charge + 0.3 * (charge - 0.4) ** 2
        return (charge, polarised), at_rest - cold * p["resistance"] * current - polarised

    rows = tuple(forcing[name] for name in ("Load", "Charger", "Temp"))
    return jax.lax.scan(step, (p["charge"], 0 * p["charge"]), rows)[1]
