"""Independent scalar priors as one pytree of fixed shape.

Each parameter z is a smooth function of an unbounded coordinate u whose prior is close to a
standard normal. What is left over is tabulated, so every distribution compiles to the same
program and can be stored without a pickle. The table is exact for uniform, normal and log-normal
priors, and a cubic interpolant for the rest.
"""

from dataclasses import dataclass, fields

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array, pad

REAL, ABOVE, BELOW, BETWEEN = range(4)
_SPACING, _MIDDLE = 0.033, 300
KNOTS = np.sinh(_SPACING * np.arange(-_MIDDLE, _MIDDLE + 1))


def constrain(kind: Array, low: Array, high: Array, x: Array, xp: Array = jnp) -> Array:
    """Map the real line onto a support of the given kind."""
    erfc = jax.lax.erfc if xp is jnp else special.erfc
    growth = xp.exp(xp.where(kind == ABOVE, x, 0) - xp.where(kind == BELOW, x, 0))
    between = low + (high - low) * 0.5 * erfc(-x * 0.5**0.5)
    one_sided = xp.where(kind == ABOVE, low + growth, high - growth)
    return xp.where(kind == REAL, x, xp.where(kind == BETWEEN, between, one_sided))


def log_stretch(kind: Array, low: Array, high: Array, x: Array, xp: Array = jnp) -> Array:
    """``ln dz/dx`` of `constrain`."""
    between = xp.log(xp.where(kind == BETWEEN, high - low, 1)) - x**2 / 2 - LOG_ROOT_TWO_PI
    one_sided = xp.where(kind == ABOVE, x, -x)
    return xp.where(kind == REAL, 0, xp.where(kind == BETWEEN, between, one_sided))


def unconstrain(kind: Array, low: Array, high: Array, z: Array, xp: Array = jnp) -> Array:
    """The inverse of `constrain`, finite even on and beyond the bounds."""
    ndtri = jax.scipy.special.ndtri if xp is jnp else special.ndtri
    limits = xp.finfo(z.dtype)
    share = (z - low) / xp.where(kind == BETWEEN, high - low, 1)
    between = ndtri(xp.clip(share, limits.eps, 1 - limits.eps))
    distance = xp.where(kind == ABOVE, z - low, xp.where(kind == BELOW, high - z, 1))
    logarithm = xp.log(xp.maximum(distance, limits.tiny**0.5))
    one_sided = xp.where(kind == ABOVE, logarithm, -logarithm)
    return xp.where(kind == REAL, z, xp.where(kind == BETWEEN, between, one_sided))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PriorTable:
    """``z = constrain(location + scale u)``, and ``ln p(u) = ln N(u) + excess(u)``."""

    kind: Array  # (P,)
    low: Array  # (P,), 0 where the support has no such bound
    high: Array
    location: Array
    scale: Array
    active: Array  # (P,), 0 for padding
    excess: Array  # (P, knots)
    slope: Array  # (P, knots), the derivative of the excess

    @property
    def uniform(self) -> np.ndarray:
        """True for each prior that is uniform."""
        return (self.kind == BETWEEN) & ~self.excess.any(axis=1)

    def padded(self, width: int) -> "PriorTable":
        """The same priors with inert parameters added, up to ``width``.

        Uniform priors lose their empty table, whose interpolation is slow to compile.
        """
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        if not self.excess.any():
            columns |= {"excess": self.excess[:, :0], "slope": self.slope[:, :0]}
        return PriorTable(
            **{
                name: pad(column, width, *column.shape[1:], fill=float(name == "scale"))
                for name, column in columns.items()
            }
        )

    def to_parameters(self, u: Array, xp: Array = jnp) -> Array:
        """Parameters in the user's units."""
        return constrain(self.kind, self.low, self.high, self.location + self.scale * u, xp)

    def to_unbounded(self, z: Array, xp: Array = jnp) -> Array:
        """The inverse of `to_parameters`."""
        return (unconstrain(self.kind, self.low, self.high, z, xp) - self.location) / self.scale

    def _excess(self, u: Array, xp: Array) -> Array:
        if not self.excess.size:
            return xp.zeros_like(u)
        knots, rows = xp.asarray(KNOTS, dtype=u.dtype), xp.arange(len(self.kind))
        u = xp.clip(u, knots[0], knots[-1])
        cell = xp.clip(xp.floor(xp.arcsinh(u) / _SPACING).astype(int) + _MIDDLE, 0, 2 * _MIDDLE - 1)
        width = knots[cell + 1] - knots[cell]
        t = (u - knots[cell]) / width
        excess, slope = xp.asarray(self.excess), xp.asarray(self.slope)
        first, rise = excess[rows, cell], excess[rows, cell + 1] - excess[rows, cell]
        left, right = slope[rows, cell] * width - rise, slope[rows, cell + 1] * width - rise
        return first + t * rise + t * (1 - t) * ((1 - t) * left - t * right)

    def log_unbounded(self, u: Array, xp: Array = jnp) -> Array:
        """The log prior density of each coordinate of u."""
        return self.active * (self._excess(u, xp) - u**2 / 2 - LOG_ROOT_TWO_PI)

    def log_density(self, z: Array, xp: Array = jnp) -> Array:
        """The log prior density of each parameter, minus infinity outside its support."""
        u = self.to_unbounded(z, xp)
        x = self.location + self.scale * u
        # A bounded prior's two squares cancel, so they are subtracted before anything is added.
        rest = -(u**2) / 2 - LOG_ROOT_TWO_PI - log_stretch(self.kind, self.low, self.high, x, xp)
        value = self.active * (rest + self._excess(u, xp) - xp.log(self.scale))
        has_low = (self.kind == ABOVE) | (self.kind == BETWEEN)
        has_high = (self.kind == BELOW) | (self.kind == BETWEEN)
        return xp.where((has_low & (z < self.low)) | (has_high & (z > self.high)), -xp.inf, value)

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of u, and each prior's mass below it (grid, P), by the trapezoid rule."""
        grid = np.sinh(_SPACING * np.linspace(-_MIDDLE, _MIDDLE, 16 * _MIDDLE + 1))
        density = np.exp(self.log_unbounded(np.tile(grid[:, None], len(self.kind)), np))
        cells = (density[1:] + density[:-1]) / 2 * np.diff(grid)[:, None]
        return grid, np.vstack([np.zeros(len(self.kind)), cells.cumsum(0)])

    def quantile_unbounded(self, probability: np.ndarray) -> np.ndarray:
        """The u below which each prior has the given probability, (n, P)."""
        u = special.ndtri(np.clip(probability, 1e-16, 1 - 1e-16))
        tabulated = np.flatnonzero(np.any(self.excess != 0, axis=1))
        if len(tabulated):
            grid, mass = self.cumulative()
            for p in tabulated:
                u[:, p] = np.interp(probability[:, p], mass[:, p] / mass[-1, p], grid)
        return u

    def quantile(self, probability: Array) -> np.ndarray:
        """Quantiles in the user's units, (n, P), for probabilities (n, P) or (n, 1)."""
        probability = np.broadcast_to(probability, (len(probability), len(self.kind)))
        return self.to_parameters(self.quantile_unbounded(probability), np)
