"""A daily rainfall-runoff model of a glacier-fed, dammed river: a simulator unlike the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

PRIORS = {
    "capacity": (100.0, 300.0),  # mm of water that the soil holds
    "shape": (1.0, 3.0),  # how sharply runoff rises as the soil fills
    "quick_share": (0.3, 0.7),  # of the runoff, the rest going to groundwater
    "recession": (20.0, 80.0),  # days, of the groundwater
    "routing": (1.0, 3.0),  # days, of the channel
    "melt": (0.05, 0.15),  # mm per degree-day
}
DEFAULTS = {"routing": 1e-3, "melt": 0.0, "release_share": 0.8, "evaporation": 1.0}


def climate(steps: int, seed: int) -> pd.DataFrame:
    """Rain (mm), temperature (°C), sunshine (MJ/m²) and what the dam upstream releases (mm)."""
    generator = np.random.default_rng([seed, 7])

    def wander(memory: float) -> np.ndarray:
        decay = np.exp(-1 / memory)
        shocks = generator.standard_normal(steps + 200)
        return signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], shocks)[200:]

    day = np.arange(steps)
    wet = wander(2) > 0.3
    spells = np.searchsorted(np.cumsum(generator.integers(4, 20, steps)), day)
    columns = {
        "Rain": wet * generator.gamma(0.9, 8.0, steps),
        "Temp": 7 - 8 * np.cos(2 * np.pi * (day - 25) / 365) + 3.5 * wander(4),
        "Sun": (13 - 8 * np.cos(2 * np.pi * day / 365))
        * (1 - 0.25 * wet)
        * np.exp(0.2 * wander(2)),
        "Release": generator.uniform(0, 1.5, steps)[spells],
    }
    return pd.DataFrame(columns, pd.date_range("2020-01-01", periods=steps, name="time"))


def flow(parameters, forcing):
    """The river's flow in mm per day."""
    p = DEFAULTS | parameters

    def day(state, row):
        (soil, ground, channel), (rain, temperature, sun, release) = state, row
        runoff = rain * jnp.minimum(soil / p["capacity"], 1.0) ** p["shape"]
        soil += rain - runoff - 0.17 * p["evaporation"] * sun * soil / p["capacity"]
        ground += (1 - p["quick_share"]) * runoff
        base = ground / p["recession"]
        channel += p["quick_share"] * runoff
        routed = channel * -jnp.expm1(-1 / p["routing"])
        extra = p["melt"] * jax.nn.softplus(temperature - 4) + p["release_share"] * release
        return (soil, ground - base, channel - routed), routed + base + extra

    rows = tuple(forcing[name] for name in ("Rain", "Temp", "Sun", "Release"))
    return jax.lax.scan(day, (0.6 * p["capacity"], 0.6 * p["recession"], 0.0), rows)[1]
