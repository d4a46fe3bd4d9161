"""A finite-volume thermal model of the Annex 58 round-robin test box.

The box is a cube, 0.96 m inside, with 12 cm walls and one window. Its nodes are the air, the
heater, the pane, and the cells of one wall that stands for all six. Steps are implicit.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._runtime.arrays import Array

_GLASS_AREA = 0.52**2
_WALL_AREA = 6 * 0.96**2 - _GLASS_AREA
_AIR = 1200.0  # J/m³K
_AIR_CAPACITY = _AIR * 0.96**3
_GLASS_CAPACITY = 2.1e6 * 0.004 * _GLASS_AREA  # the inner pane
_INSIDE, _OUTSIDE = 3.5, 20.0  # W/m²K: convection within, convection and radiation without
_RADIATION = 5.0  # W/m²K, between the pane and the walls
_GLAZING = 4.2  # W/m²K, from the inner pane to the outdoor air
_SUNLIT = 0.1  # share of the south façade's irradiance that the white faces absorb, on average
_THICKNESS = (0.006, 0.009, 0.015, 0.02, 0.02, 0.02, 0.015, 0.015)
_INSULATION = np.array([0, 0, 0, 1, 1, 1, 0, 0], dtype=bool)
_NODE_AIR, _NODE_GLASS, _NODE_SURFACE, _NODES = 0, 1, 2, 3 + len(_THICKNESS)
_LONGEST_SUBSTEP = 300.0  # s
_DAY = 86400.0
_SPIN_UP_DAYS = 3

DEFAULTS = {"window_t": 0.61, "crack_area": 0.0, "heater_lag": 0.0}


def _network(p: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """Capacities, the conductance matrix, and each node's conductance to the outdoors."""
    if "wall_k" in p:
        layers = p["wall_k"], p["wall_k"], p["wall_c"], p["wall_c"]
    else:
        layers = p["wall_ins_k"], p["wall_ext_k"], p["wall_ins_c"], p["wall_ext_c"]
    thickness = np.array(_THICKNESS)
    half = thickness / 2 / jnp.where(_INSULATION, *layers[:2])
    cells = 1e3 * jnp.where(_INSULATION, *layers[2:]) * thickness * _WALL_AREA
    capacity = jnp.concatenate([jnp.array([_AIR_CAPACITY, _GLASS_CAPACITY, 0.0]), cells])
    pairs = [(_NODE_AIR, _NODE_GLASS), (_NODE_AIR, _NODE_SURFACE), (_NODE_GLASS, _NODE_SURFACE)]
    pairs += [(node, node + 1) for node in range(_NODE_SURFACE, _NODES - 1)]
    incidence = np.array([np.eye(_NODES)[a] - np.eye(_NODES)[b] for a, b in pairs])
    films = jnp.array([_INSIDE * _GLASS_AREA, _INSIDE * _WALL_AREA, _RADIATION * _GLASS_AREA])
    links = jnp.concatenate([films, _WALL_AREA / (half + jnp.append(0.0, half[:-1]))])
    outdoors = jnp.zeros(_NODES).at[_NODE_GLASS].set(_GLAZING * _GLASS_AREA)
    outdoors = outdoors.at[-1].set(_WALL_AREA / (half[-1] + 1 / _OUTSIDE))
    return capacity, incidence.T @ (links[:, None] * incidence) + jnp.diag(outdoors), outdoors


def heat_loss_coefficient(p: Mapping[str, Array]) -> Array:
    """The steady heat flow through the envelope, per kelvin between the air and outdoors, in W/K."""
    _, conductance, _ = _network(p)
    return 1 / jnp.linalg.inv(conductance)[_NODE_AIR, _NODE_AIR]


def respond(p: Mapping[str, Array], weather: Mapping[str, Array], step: float) -> dict[str, Array]:
    """Each step's mean indoor temperature (°C) and heat flux into the walls (W/m²).

    The box starts from the state that a few repeats of the first day leave it in.
    """
    p = DEFAULTS | dict(p)
    capacity, conductance, outdoors = _network(p)
    substeps = int(np.ceil(step / _LONGEST_SUBSTEP))
    inertia = capacity * substeps / step
    inverse = jnp.linalg.inv(conductance + jnp.diag(inertia))
    air, surface, outer = np.eye(_NODES)[[_NODE_AIR, _NODE_SURFACE, -1]]
    heated = p["rc"] * surface + (1 - p["rc"]) * air
    sunlit = p["window_t"] * _GLASS_AREA * surface + _SUNLIT / _OUTSIDE * outdoors * outer
    # Air enters by half of the crack and leaves by the other, hardest with wind on the window.
    pressure = 0.6 - 0.3 * jnp.cos(jnp.radians(weather["Wd"]))
    leak = _AIR * 0.6 * 1e-6 * p["crack_area"] / 8**0.5 * weather["Ws"] * jnp.sqrt(pressure)
    lag = jnp.maximum(60 * p["heater_lag"], 1e-3) * substeps / step  # in substeps
    retained = jnp.exp(-1 / lag)

    def advance(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
        (temperature, emitted), (outside, sun, power, leak) = state, row
        total = jnp.zeros(_NODES)
        for _ in range(substeps):
            delivered = power + (emitted - power) * lag * (1 - retained)
            emitted = power + (emitted - power) * retained
            gains = (outdoors + leak * air) * outside + sunlit * sun + heated * delivered
            sealed = (inverse * (inertia * temperature + gains)[None, :]).sum(1)
            # The leak changes one entry of the matrix, which Sherman-Morrison corrects for.
            temperature = sealed - inverse[0] * leak * sealed[0] / (1 + leak * inverse[0, 0])
            total += temperature / substeps
        flux = -conductance[_NODE_SURFACE, 3] * (total[_NODE_SURFACE] - total[3]) / _WALL_AREA
        return (temperature, emitted), jnp.stack([total[_NODE_AIR], flux])

    rows = weather["Te"], jnp.maximum(weather["Gv"], 0), weather["RHP"], leak
    day = min(len(leak), max(1, round(_DAY / step)))
    outside, sun, power, draught = (column[:day].mean() for column in rows)
    gains = (outdoors + draught * air) * outside + sunlit * sun + heated * power
    steady = jnp.linalg.solve(conductance + draught * jnp.diag(air), gains)
    spun_up = tuple(jnp.concatenate([jnp.tile(c[:day], _SPIN_UP_DAYS), c]) for c in rows)
    _, outputs = jax.lax.scan(advance, (steady, power), spun_up)
    indoor, flux = outputs[_SPIN_UP_DAYS * day :].T
    return {"indoor": indoor, "flux": flux}
