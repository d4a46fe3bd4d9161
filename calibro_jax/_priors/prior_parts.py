"""What ties parameters together or makes them discrete, on top of their independent priors.

A part acts on its own ``columns`` of the parameters z or of their unbounded coordinates u. Whatever u
is, z is one that the simulator can take. All methods take any leading axes, in NumPy or in JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from scipy import special

from calibro_jax._runtime.arrays import Array

_STATIC = {"static": True}
_WALL_SOFTNESS = 2e-4  # prior sds. Draws beyond a wall are discarded, so it only shapes the search.
_RULED_OUT = 1e3  # nats: finite, so that gradients are


def put(whole: Array, columns: tuple[int, ...], values: Array, xp: Array) -> Array:
    """``whole`` with ``values`` in those columns."""
    if not columns:
        return whole
    source = np.full(whole.shape[-1], -1)
    source[list(columns)] = range(len(columns))
    return xp.where(source >= 0, values[..., source], whole)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Correlated:
    """Coordinates that are mixed, and whose prior is a mixture of normals.

    A component may hold only under certain options, whose coordinates are the last of the columns.
    """

    columns: tuple[int, ...] = field(metadata=_STATIC)
    mixing: Array  # (d, d), symmetric
    log_peaks: Array  # (K,), each component's log density at its mean over a standard normal's
    means: Array  # (K, d)
    whitening: Array  # (K, d, d)
    cells: Array  # (K, 2, options): the bounds within which each component holds
    # Of a distribution that the mixture only resembles: its log density in u. It is not stored.
    true_density: Callable[[np.ndarray], np.ndarray] | None = field(default=None, metadata=_STATIC)

    @property
    def mixed(self) -> tuple[int, ...]:
        """The columns that are not options."""
        return self.columns[: len(self.mixing)]

    def log_tilt(self, u: Array, xp: Array) -> Array:
        """ln of the mixture over the standard normal."""
        own, size = u[..., np.array(self.columns)], len(self.mixing)
        offsets, options = own[..., None, :size] - self.means, own[..., None, size:]
        squares = xp.sum(xp.einsum("kij,...kj->...ki", self.whitening, offsets) ** 2, -1)
        outside = xp.sum((options < self.cells[:, 0]) | (options >= self.cells[:, 1]), -1)
        terms = self.log_peaks - squares / 2 - _RULED_OUT * outside
        total = (special.logsumexp if xp is np else jax.nn.logsumexp)(terms, axis=-1)
        return total + xp.sum(own[..., :size] ** 2, -1) / 2

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (count, columns) of u."""
        low, high = special.ndtr(self.cells).transpose(1, 0, 2)
        volumes = np.log(high - low).sum(1) - np.linalg.slogdet(self.whitening)[1]
        k = generator.choice(len(volumes), count, p=special.softmax(self.log_peaks + volumes))
        normal = generator.standard_normal((count, len(self.mixing), 1))
        own = self.means[k] + np.linalg.solve(self.whitening[k], normal)[..., 0]
        return np.hstack([own, special.ndtri(generator.uniform(low[k], high[k]))])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Fractions:
    """Positive amounts, each divided by their sum."""

    columns: tuple[int, ...] = field(metadata=_STATIC)
    total: Array  # a typical sum, which the parameters say nothing of
    log_constant: Array  # turns the density of amounts with that sum into one of the fractions

    def forward(self, z: Array, xp: Array) -> Array:
        """From the amounts."""
        own = z[..., np.array(self.columns)]
        return put(z, self.columns, own / xp.sum(own, -1, keepdims=True), xp)

    def nearest(self, z: Array, xp: Array) -> Array:
        """That are allowed."""
        return self.forward(z, xp)

    def inverse(self, z: Array, xp: Array) -> Array:
        """Amounts that give these fractions."""
        return put(z, self.columns, self.total * z[..., np.array(self.columns)], xp)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Options:
    """A uniform number whose range is shared out among some values, by their probabilities."""

    columns: tuple[int, ...] = field(metadata=_STATIC)
    edges: Array  # (K + 1,), from 0 to 1
    values: Array  # (K,)

    def index(self, z: Array, xp: Array) -> Array:
        """Of the nearest value, (..., 1)."""
        return xp.argmin(xp.abs(z[..., np.array(self.columns)] - self.values), -1)[..., None]

    def forward(self, z: Array, xp: Array) -> Array:
        """From the uniform number."""
        index = xp.sum(z[..., np.array(self.columns)] >= self.edges[1:-1], -1, keepdims=True)
        return put(z, self.columns, xp.asarray(self.values)[index], xp)

    def nearest(self, z: Array, xp: Array) -> Array:
        """That is allowed."""
        return put(z, self.columns, xp.asarray(self.values)[self.index(z, xp)], xp)

    def inverse(self, z: Array, xp: Array) -> Array:
        """The middle of the option's share."""
        middles = xp.asarray(self.edges[1:] + self.edges[:-1]) / 2
        return put(z, self.columns, middles[self.index(z, xp)], xp)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Walls:
    """Linear constraints, ``slopes @ z < limits``, scaled so that a prior sd is one."""

    columns: tuple[int, ...] = field(metadata=_STATIC)
    slopes: Array  # (C, d)
    limits: Array  # (C,)
    inside: Array  # (d,), a point that meets them all
    log_mass: Array  # of the prior within them

    def excess(self, z: Array) -> Array:
        """By how much each is broken, (..., C)."""
        return z[..., np.array(self.columns)] @ self.slopes.T - self.limits

    def log_tilt(self, z: Array, xp: Array) -> Array:
        """Within the walls, what makes the prior integrate to one. Beyond them it falls steeply."""
        return (
            -self.log_mass - xp.sum((xp.maximum(self.excess(z), 0) / _WALL_SOFTNESS) ** 2, -1) / 2
        )

    def nearest(self, z: Array, xp: Array, margin: float = 1e-9) -> Array:
        """Moved towards the inside, until each wall is that share of the way further on."""
        room = self.limits - self.slopes @ self.inside
        reach = xp.max(1 + self.excess(z) / room, -1, keepdims=True) / (1 - margin)
        own = z[..., np.array(self.columns)]
        moved = self.inside + (own - self.inside) / xp.maximum(reach, 1)
        return put(z, self.columns, xp.where(reach > 1, moved, own), xp)


Part = Correlated | Fractions | Options | Walls
