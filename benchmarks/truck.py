"""A truck's speed along a road: a simulator that was written after the corrected intervals were fixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

PRIORS = {
    "mass": (14.0, 26.0),  # tonnes
    "power": (180.0, 300.0),  # kW at the wheels, at full throttle
    "drag": (2.8, 5.2),  # N per (m/s)² of air speed
    "rolling": (0.005, 0.011),  # of the weight
    "exposure": (0.5, 1.0),  # the share of the mast's headwind that reaches the road
    "engine_lag": (4.0, 14.0),  # seconds
}
DEFAULTS = {"retarder": 9.0, "idle_power": 0.0}  # kN at full use, and kW
SECONDS, _GRAVITY = 4, 9.81


def journey(steps: int, seed: int) -> pd.DataFrame:
    """The throttle and the retarder (0 to 1), the road's slope (%) and the headwind (m/s)."""
    generator = np.random.default_rng([seed, 31])

    def held(shortest: int, longest: int, values: np.ndarray) -> np.ndarray:
        ends = np.cumsum(generator.integers(shortest, longest, steps))
        return values[np.searchsorted(ends, np.arange(steps))]

    def wander(kept: float) -> np.ndarray:
        shocks = generator.standard_normal(steps + 300)
        return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], shocks)[300:]

    braking = generator.uniform(0.4, 1, steps) * (generator.random(steps) < 0.2)
    columns = {
        "Throttle": held(3, 12, generator.uniform(0.05, 0.8, steps)),
        "Retarder": held(2, 7, braking),
        "Slope": 0.8 * wander(0.85),
        "Wind": 6 * wander(0.95),
    }
    time = pd.date_range("2024-09-02 08:00", periods=steps, freq=f"{SECONDS}s", name="time")
    return pd.DataFrame(columns, time)


def speed(parameters, forcing):
    """In m/s."""
    p = DEFAULTS | parameters
    trailing, kilograms = jnp.exp(-SECONDS / p["engine_lag"]), 1000 * p["mass"]

    def step(state, row):
        (velocity, opened), (throttle, retarder, slope, wind) = state, row
        opened = trailing * opened + (1 - trailing) * throttle
        air = velocity + p["exposure"] * wind
        force = 1000 * (opened * p["power"] + p["idle_power"]) / jnp.hypot(velocity, 5.0)
        force -= p["drag"] * air * jnp.abs(air) + 1000 * p["retarder"] * retarder
        force -= kilograms * _GRAVITY * (p["rolling"] + slope / 100)
        velocity += SECONDS * force / kilograms
        return (velocity, opened), velocity

    rows = tuple(forcing[name] for name in ("Throttle", "Retarder", "Slope", "Wind"))
    return jax.lax.scan(step, (0 * p["mass"] + 20.0, 0 * p["mass"] + 0.4), rows)[1]
