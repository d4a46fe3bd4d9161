"""Simulators with wide priors or rough responses, and measurements of each with a known truth."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import calibro_jax as cj
from benchmarks import catchment
from calibro_jax import testbox


def _integrate(slope, state, step, steps, every):
    """Fourth-order Runge-Kutta, giving the state after each ``every`` steps."""

    def advance(x, _):
        a = slope(x)
        b = slope(x + step / 2 * a)
        c = slope(x + step / 2 * b)
        return x + step / 6 * (a + 2 * b + 2 * c + slope(x + step * c)), None

    def stride(x, _):
        x = jax.lax.scan(advance, x, length=every)[0]
        return x, x

    return jax.lax.scan(stride, state, length=steps // every)[1]


def predator_and_prey(z):
    """Lotka and Volterra's two populations, counted ten times each over about two cycles."""
    birth, predation, death, growth = z

    def slope(logs):
        prey, predators = jnp.exp(logs)
        return jnp.array([birth - predation * predators, growth * prey - death])

    return jnp.exp(_integrate(slope, jnp.log(jnp.array([30.0, 1.0])), 0.05, 400, 40)).T.ravel()


def epidemic(z):
    """The infectious per million in an SEIR model, every five days."""
    contact, recovery, onset, seeded = z

    def slope(x):
        infected = contact * x[0] * x[2]
        return jnp.array([-infected, infected - onset * x[1], onset * x[1] - recovery * x[2]])

    start = jnp.array([1.0, 1e-6 * seeded, 1e-6 * seeded])
    return 1e6 * _integrate(slope, start, 0.5, 300, 10)[:, 2]


_WEATHER = testbox.weather()
_FORCING = _WEATHER[["Te", "RHP", "Gv"]].to_numpy()


def two_nodes(z):
    """The air of a room whose heater and sun warm it, and whose wall stores heat."""
    inner, outer, air, wall, aperture, leak = z  # K/W, K/W, Wh/K, Wh/K, m², W/K
    flows = jnp.array(
        [
            [-1 / inner - leak, 1 / inner, leak, 1, aperture],
            [1 / inner, -1 / inner - 1 / outer, 1 / outer, 0, 0],
        ]
    )
    rates = 0.25 * flows / jnp.array([[air], [wall]])
    # The exponential of a 2 × 2 matrix with real eigenvalues, in closed form.
    a, mean = rates[:, :2], jnp.trace(rates[:, :2]) / 2
    gap = jnp.sqrt((a[0, 0] - mean) ** 2 + a[0, 1] * a[1, 0])
    keep = jnp.exp(mean) * (
        jnp.cosh(gap) * jnp.eye(2) + jnp.sinh(gap) / gap * (a - mean * jnp.eye(2))
    )
    inverse = jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]]) / (mean**2 - gap**2)
    driven = _FORCING @ (inverse @ (keep - jnp.eye(2)) @ rates[:, 2:]).T

    def step(x, push):
        x = (keep * x[None, :]).sum(1) + push
        return x, x[0]

    return jax.lax.scan(step, jnp.array([25.0, 25.0]), driven)[1]


_CLIMATE = {key: column.to_numpy() for key, column in catchment.climate(384, 0).items()}
_RIVER = {
    "capacity": (50.0, 500.0),
    "shape": (0.5, 5.0),
    "quick_share": (0.09, 0.9),
    "recession": (15.0, 150.0),
    "routing": (0.5, 5.0),
    "melt": (0.03, 0.3),
}


def river(z):
    """The catchment of the trust study."""
    return catchment.flow(dict(zip(_RIVER, z)), _CLIMATE)


_HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24])


def drug(z):
    """The blood's level after a tablet. Swapping the two rates fits as well, so there are two modes."""
    uptake, removal, volume = z
    middle, half = (uptake + removal) / 2, (uptake - removal) / 2
    return 100 / volume * uptake * jnp.exp(-middle * _HOURS) * jnp.sinh(half * _HOURS) / half


def spring(z):
    """A stiffening spring that rings down. Every wrong number of cycles is a local optimum."""
    stiffness, damping, hardening, start = z

    def slope(x):
        return jnp.array([x[1], -stiffness * x[0] - damping * x[1] - hardening * x[0] ** 3])

    return _integrate(slope, jnp.array([start, 0.0]), 0.05, 240, 4)[:, 0]


_WEAK = np.random.default_rng(30).standard_normal((25, 4)) @ np.sin(
    np.arange(1, 5)[:, None] * np.linspace(0, 9, 384)
)


def thirty(z):
    """The room with five of its parameters among 25 more, of which 10 do very little and 15 nothing."""
    room = two_nodes(jnp.append(z[::6], 0.6))
    others = z.reshape(5, 6)[:, 1:].ravel()
    return room + 2e-4 * (others[:10] - 1) @ _WEAK[:10]


def thermostat(z):
    """The mean power of an on/off heater in each quarter of an hour, under a set point that drops at night."""
    loss, capacity, aperture = z  # W/K, Wh/K, m²
    minutes = np.repeat(_FORCING, 5, axis=0)
    target = np.repeat(np.where(_WEATHER.index.hour < 6, 30.0, 35.0), 5)

    def step(state, row):
        (inside, on), ((outside, _, sun), wanted) = state, row
        on = jnp.where(inside < wanted - 0.5, 1.0, jnp.where(inside > wanted + 0.5, 0.0, on))
        inside += 0.05 * (150 * on + aperture * sun - loss * (inside - outside)) / capacity
        return (inside, on), 150 * on

    return jax.lax.scan(step, (30.0, 0.0), (minutes, target))[1].reshape(-1, 5).mean(1)


@dataclass(frozen=True)
class BlackBox:
    """A JAX simulator, so that it can be sampled directly too, with its priors and its noise."""

    simulate: Callable
    priors: dict
    noise_sd: float
    transform: str | None = None
    boundary: pd.DataFrame | None = None
    truth: dict | None = None

    @cached_property
    def function(self):
        """As a black box takes it: from a dict of parameters to a NumPy series."""
        compiled, names = jax.jit(self.simulate), list(self.priors)

        def run(parameters):
            with jax.enable_x64(True):
                return np.asarray(compiled(np.array([parameters[name] for name in names])))

        return run

    def ensemble(self, runs, seed):
        """A space-filling design and its outputs."""
        table = cj.design(self.priors, runs, seed=seed)
        return cj.Ensemble(table, [self.function(row) for _, row in table.iterrows()], self.priors)

    def experiment(self, seed):
        """Its own truth or one drawn from the priors, and measurements of that."""
        drawn = cj.design(self.priors, 1, seed=1000 + seed).iloc[0]
        truth = drawn if self.truth is None else pd.Series(self.truth, dtype=float)
        clean = self.function(truth)
        noise = self.noise_sd * np.random.default_rng([seed, 11]).standard_normal(len(clean))
        observed = clean * np.exp(noise) if self.transform == "log" else clean + noise
        return truth, cj.Measurements(
            observed, self.boundary, self.noise_sd, transform=self.transform
        )


BOXES = {
    "predator and prey": BlackBox(
        predator_and_prey,
        {
            "birth": dist.LogNormal(-0.125, 0.5),
            "predation": dist.LogNormal(-3.0, 0.5),
            "death": dist.LogNormal(-0.125, 0.5),
            "growth": dist.LogNormal(-3.0, 0.5),
        },
        0.1,
        "log",
    ),
    "epidemic": BlackBox(
        epidemic,
        {
            "contact": dist.LogNormal(np.log(0.5), 0.5),
            "recovery": dist.LogNormal(np.log(0.125), 0.3),
            "onset": (0.1, 1.0),
            "seeded": (3.0, 30.0),
        },
        0.1,
        "log",
    ),
    "two nodes": BlackBox(
        two_nodes,
        {
            "inner": (0.02, 0.2),
            "outer": (0.08, 0.8),
            "air": (3.0, 30.0),
            "wall": (20.0, 200.0),
            "aperture": (0.03, 0.3),
            "leak": (0.2, 2.0),
        },
        0.1,
        boundary=_WEATHER[["Te", "RHP", "Gv", "Ws"]],
    ),
    "catchment": BlackBox(river, _RIVER, 0.1, boundary=pd.DataFrame(_CLIMATE)),
}
#: No setting of the method was chosen on these two.
UNTUNED = {
    "drug": BlackBox(
        drug, {"uptake": (0.1, 1.0), "removal": (0.1, 1.0), "volume": (5.0, 50.0)}, 0.1, "log"
    ),
    "spring": BlackBox(
        spring,
        {
            "stiffness": (1.0, 10.0),
            "damping": (0.05, 0.5),
            "hardening": (0.1, 1.0),
            "start": (0.5, 1.5),
        },
        0.05,
    ),
}
_ROOM = list(BOXES["two nodes"].priors.items())
FIVE = BlackBox(lambda z: two_nodes(jnp.append(z, 0.6)), dict(_ROOM[:5]), 0.1)
THIRTY = BlackBox(
    thirty,
    dict(_ROOM[i // 6] if i % 6 == 0 else (f"other_{i}", (0.5, 1.5)) for i in range(30)),
    0.1,
)
THERMOSTAT = BlackBox(
    thermostat, {"loss": (2.0, 8.0), "capacity": (10.0, 100.0), "aperture": (0.02, 0.2)}, 1.0
)
