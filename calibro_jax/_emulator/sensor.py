"""How a sensor reads the simulated series: on a clock that may be off, and with an offset."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._data.transforms import Transform
from calibro_jax._runtime.arrays import Array


def delayed(values: Array, place: Array, late: Array, xp: Array = jnp) -> Array:
    """Values (..., N) as they were ``late`` before each ``place`` (N,), and held beyond the ends.

    The spline is Catmull and Rom's: it passes through the values, and its slope is continuous.
    """
    position = xp.interp(place - late, place, xp.arange(len(place), dtype=place.dtype))
    left = xp.floor(position)
    t = position - left
    a, b, c, d = (
        values[..., xp.clip(left.astype(int) + k, 0, len(place) - 1)] for k in range(-1, 3)
    )
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sensor:
    """Each offset is a known number plus a product with the parameters, which picks one out or none."""

    place: Array  # (N,), of each step, in typical steps
    known: Array  # (2,): by how many steps the stamps run late, and what the sensor adds
    picks: Array  # (2, P)
    transform: Transform = field(metadata={"static": True})

    def read(self, values: Array, z: Array, xp: Array = jnp) -> Array:
        """The readings of a series (..., N) on the fitted scale, at parameters that may be padded."""
        late, added = self.known + self.picks @ z[: self.picks.shape[1]]
        values = delayed(values, xp.asarray(self.place), late, xp)
        return self.transform.simulated(self.transform.restore(values, xp) + added, xp)

    def read_each(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        """For series (n, N), each at its own parameters (n, P)."""
        return np.array([self.read(*each, np) for each in zip(values, z)]).reshape(values.shape)
