"""Dissolved oxygen in an aerated sewage tank: a simulator that the method was never tuned on."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

PRIORS = {
    "transfer": (1.6, 3.2),  # per hour, at an air flow of 1
    "uptake": (0.6, 1.4),  # per hour: how fast the sewage is used up
    "endogenous": (2.0, 5.0),  # mg/l an hour, which the sludge breathes by itself at 15 °C
    "strength": (4.0, 9.0),  # mg/l an hour of oxygen demand, at an inflow of 1
    "warming": (0.04, 0.1),  # per kelvin, by which the sludge breathes faster
    "probe_lag": (8.0, 25.0),  # minutes
}
DEFAULTS = {"liquor_strength": 3.0, "surface_transfer": 0.0}
MINUTES = 10


def operation(steps: int, seed: int) -> pd.DataFrame:
    """The air flow, the inflow and the return liquor (each about 1), and the temperature (°C)."""
    generator = np.random.default_rng([seed, 23])

    def held(shortest: int, longest: int, values: np.ndarray) -> np.ndarray:
        ends = np.cumsum(generator.integers(shortest, longest, steps))
        return values[np.searchsorted(ends, np.arange(steps))]

    def wander(kept: float) -> np.ndarray:
        shocks = generator.standard_normal(steps + 300)
        return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)[300:]

    day = np.sin(2 * np.pi * (np.arange(steps) * MINUTES / 1440 - 0.3))
    columns = {
        "Air": held(3, 12, generator.uniform(0.6, 1.6, steps)),
        "Inflow": np.exp(0.2 * day + 0.25 * wander(0.9)),
        "Liquor": held(4, 16, 1.0 * (generator.random(steps) < 0.3)),
        "Temp": 15 + 3 * wander(0.96),
    }
    time = pd.date_range("2024-05-06", periods=steps, freq=f"{MINUTES}min", name="time")
    return pd.DataFrame(columns, time)


def oxygen(parameters, forcing):
    """At the probe, in mg/l."""
    p, hours = DEFAULTS | parameters, MINUTES / 60
    left, trailing = jnp.exp(-hours * p["uptake"]), jnp.exp(-MINUTES / p["probe_lag"])

    def step(state, row):
        (demand, dissolved, shown), (air, inflow, liquor, temperature) = state, row
        demand += hours * (p["strength"] * inflow + p["liquor_strength"] * liquor)
        breathing = p["endogenous"] * jnp.exp(p["warming"] * (temperature - 15))
        # Both kinds of uptake slow down as the oxygen runs out.
        wanted = ((1 - left) * demand + hours * breathing) / (0.5 + dissolved)
        aerated = hours * (p["transfer"] * air + p["surface_transfer"])
        dissolved = (dissolved + 10.0 * aerated) / (1 + aerated + wanted)
        shown = trailing * shown + (1 - trailing) * dissolved
        return (left * demand, dissolved, shown), shown

    rows = tuple(forcing[name] for name in ("Air", "Inflow", "Liquor", "Temp"))
    start = 0 * p["strength"] + 6.0
    return jax.lax.scan(step, (p["strength"] / p["uptake"], start, start), rows)[1]
