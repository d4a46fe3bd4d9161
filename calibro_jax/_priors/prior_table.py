"""The priors as one pytree of fixed shape: independent scalar ones, and any parts that tie them.

Each parameter z is a smooth function of an unbounded coordinate u whose prior is close to a
standard normal. What is left over is tabulated, so every distribution compiles to the same
program and can be stored without a pickle. The table is exact for uniform, normal and log-normal
priors, and a cubic interpolant for the rest.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._priors.prior_parts import Correlated, Fractions, Options, Part, Walls, put
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array, pad

REAL, ABOVE, BELOW, BETWEEN = range(4)
_SPACING, _MIDDLE = 0.033, 300  # The knots are 0.033 apart in the middle, and reach out to 10,000.
KNOTS = np.sinh(_SPACING * np.arange(-_MIDDLE, _MIDDLE + 1))
_MOST_COMBINATIONS = 64  # of options, that are all tried. Of more, one changes at a time.
# Passes over the options; and draws that fix a marginal quantile to about 1%.
_OPTION_ROUNDS, _MARGINAL_DRAWS = 3, 8192
_P = TypeVar("_P", bound=Part)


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
    parts: tuple[Part, ...] = ()

    def _arrays(self) -> dict[str, Array]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "parts"}

    def parts_of(self, kind: type[_P]) -> list[_P]:
        """Those of one class."""
        return [part for part in self.parts if isinstance(part, kind)]

    def within(self, *kinds: type) -> np.ndarray:
        """True for each parameter that a part of these classes acts on."""
        columns = [c for part in self.parts if isinstance(part, kinds) for c in part.columns]
        return np.isin(np.arange(len(self.kind)), columns)

    @property
    def tied(self) -> np.ndarray:
        """True for each parameter whose prior depends on another's."""
        return self.within(Correlated, Fractions, Walls)

    @property
    def discrete(self) -> np.ndarray:
        """True for each parameter with options."""
        return self.within(Options)

    @property
    def uniform(self) -> np.ndarray:
        """True for each coordinate whose normal CDF is uniform on a range."""
        mixed = self.within(Correlated) & ~self.discrete
        return (self.kind == BETWEEN) & ~self.excess.any(axis=1) & ~mixed

    def take(self, order: Sequence[int]) -> "PriorTable":
        """Of those parameters. A part keeps all of its columns or none."""
        place = {int(old): new for new, old in enumerate(order)}
        parts = [
            replace(part, columns=tuple(place[c] for c in part.columns))
            for part in self.parts
            if any(c in place for c in part.columns)
        ]
        arrays = {name: each[list(place)] for name, each in self._arrays().items()}
        return PriorTable(**arrays, parts=tuple(parts))

    @classmethod
    def joined(cls, tables: Sequence["PriorTable"]) -> "PriorTable":
        """The parameters of each in turn."""
        firsts = itertools.accumulate((len(each.kind) for each in tables), initial=0)
        parts = [
            replace(part, columns=tuple(first + c for c in part.columns))
            for first, each in zip(firsts, tables)
            for part in each.parts
        ]
        arrays = {
            key: np.concatenate([getattr(t, key) for t in tables]) for key in tables[0]._arrays()
        }
        return cls(**arrays, parts=tuple(parts))

    def padded(self, width: int) -> "PriorTable":
        """The same priors for a compiled program, with inert parameters added up to ``width``.

        Uniform priors lose their empty table, whose interpolation is slow to compile.
        """
        columns = self._arrays()
        if not self.excess.any():
            columns |= {"excess": self.excess[:, :0], "slope": self.slope[:, :0]}
        arrays = {
            name: pad(column, width, *column.shape[1:], fill=float(name == "scale"))
            for name, column in columns.items()
        }
        parts = (
            replace(p, true_density=None) if isinstance(p, Correlated) else p for p in self.parts
        )
        return PriorTable(**arrays, parts=tuple(parts))

    def _unwalled(self, u: Array, xp: Array) -> Array:
        for mix in self.parts_of(Correlated):
            u = put(u, mix.mixed, u[..., np.array(mix.mixed, int)] @ mix.mixing, xp)
        z = constrain(self.kind, self.low, self.high, self.location + self.scale * u, xp)
        for part in self.parts:
            z = part.forward(z, xp) if isinstance(part, Fractions | Options) else z
        return z

    def to_parameters(self, u: Array, xp: Array = jnp) -> Array:
        """Parameters in the user's units."""
        z = self._unwalled(u, xp)
        for walls in self.parts_of(Walls):
            z = walls.nearest(z, xp)
        return z

    def _amounts(self, z: Array, xp: Array) -> Array:
        for part in self.parts:
            z = part.inverse(z, xp) if isinstance(part, Fractions | Options) else z
        return z

    def to_unbounded(self, z: Array, xp: Array = jnp) -> Array:
        """The inverse of `to_parameters`."""
        x = unconstrain(self.kind, self.low, self.high, self._amounts(z, xp), xp)
        u = (x - self.location) / self.scale
        for mix in self.parts_of(Correlated):
            u = put(u, mix.mixed, u[..., np.array(mix.mixed, int)] @ xp.linalg.inv(mix.mixing), xp)
        return u

    def allowed(self, z: np.ndarray) -> np.ndarray:
        """Parameters within their ranges, moved to options, to a sum of one and within the walls."""
        for part in self.parts:
            z = z if isinstance(part, Correlated) else part.nearest(z, np)
        return z

    def is_walled_in(self, u: Array, xp: Array = np) -> Array:
        """Whether positions (n, P) meet the constraints."""
        z = self._unwalled(u, xp)
        each = [xp.ones(len(u), bool), *((w.excess(z) < 0).all(1) for w in self.parts_of(Walls))]
        return xp.stack(each).all(0)

    @property
    def option_rounds(self) -> int:
        """How often a search should go on from the best of `other_options`."""
        count = np.prod([float(len(part.values)) for part in self.parts_of(Options)])
        return _OPTION_ROUNDS if count > _MOST_COMBINATIONS else int(count > 1)

    def other_options(self, z: np.ndarray) -> np.ndarray:
        """Parameters (n, P) that differ from z in their options alone."""
        parts = self.parts_of(Options)
        if self.option_rounds <= 1:
            columns = tuple(part.columns[0] for part in parts)
            combinations = itertools.product(*(part.values for part in parts))
            rows = [put(z, columns, np.array(each), np) for each in combinations if each]
        else:
            rows = [put(z, p.columns, value[None], np) for p in parts for value in p.values]
        return np.reshape([row for row in rows if (row != z).any()], (-1, len(z)))

    def given(self, z: np.ndarray) -> "PriorTable":
        """With the options that z has, whatever their coordinates are. Its arrays keep their shapes."""
        u, parts = self.to_unbounded(z, np), list(self.parts)
        for i, part in enumerate(parts):
            if isinstance(part, Options):
                parts[i] = replace(part, values=np.full_like(part.values, z[part.columns[0]]))
            elif isinstance(part, Correlated):
                own = u[list(part.columns[len(part.mixed) :])]
                holds = (part.cells[:, :1] <= own) & (own < part.cells[:, 1:])
                parts[i] = replace(part, cells=holds * np.array([[-1e3], [1e3]]))
        return replace(self, parts=tuple(parts))

    def log_tilt(self, u: Array, xp: Array = jnp) -> Array:
        """ln of the joint prior over the product of `log_unbounded`'s."""
        tilts = [mix.log_tilt(u, xp) for mix in self.parts_of(Correlated)]
        return sum([*tilts, *(w.log_tilt(self._unwalled(u, xp), xp) for w in self.parts_of(Walls))])

    def log_remainder(self, u: np.ndarray) -> np.ndarray:
        """ln of the true prior (n,) over the one in `log_tilt`, by which draws are weighed at the end."""
        remainder = np.where(self.is_walled_in(u), 0, -np.inf)
        for mix in self.parts_of(Correlated):
            if mix.true_density is not None:
                own = u[:, mix.mixed]
                taken = mix.log_tilt(u, np) - np.sum(own**2 / 2 + LOG_ROOT_TWO_PI, 1)
                remainder += np.nan_to_num(
                    mix.true_density(own) - taken, nan=-np.inf, neginf=-np.inf
                )
        return remainder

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
        """The log prior density of each parameter, minus infinity outside its support.

        With parts, only the sum has a meaning.
        """
        given, u, z = z, self.to_unbounded(z, xp), self._amounts(z, xp)
        x = unconstrain(self.kind, self.low, self.high, z, xp)
        # A bounded prior's two squares cancel, so they are subtracted before anything is added.
        rest = -(u**2) / 2 - LOG_ROOT_TWO_PI - log_stretch(self.kind, self.low, self.high, x, xp)
        value = self.active * (rest + self._excess(u, xp) - xp.log(self.scale))
        if self.parts:
            value += self._log_joint(given, u, xp)[..., None] / len(self.kind)
        has_low = (self.kind == ABOVE) | (self.kind == BETWEEN)
        has_high = (self.kind == BELOW) | (self.kind == BETWEEN)
        return xp.where((has_low & (z < self.low)) | (has_high & (z > self.high)), -xp.inf, value)

    def _log_joint(self, z: Array, u: Array, xp: Array) -> Array:
        total = xp.zeros(z.shape[:-1])
        for part in self.parts:
            if isinstance(part, Correlated):
                total += part.log_tilt(u, xp) - xp.linalg.slogdet(part.mixing)[1]
            elif isinstance(part, Walls):
                total += xp.where(xp.all(part.excess(z) < 0, -1), -part.log_mass, -xp.inf)
            elif isinstance(part, Options):
                total += xp.log(xp.diff(xp.asarray(part.edges)))[part.index(z, xp)[..., 0]]
            else:
                total += part.log_constant
        return total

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
        """Parameters (n, P) at points (n, P) of the unit cube: their quantiles, if they are independent."""
        return self.to_parameters(self.quantile_unbounded(probability), np)

    def sample_unbounded(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (count, P) of u under the joint prior."""
        kept = np.empty((0, len(self.kind)))
        while len(kept) < count:
            u = self.quantile_unbounded(generator.random((count, len(self.kind))))
            for mix in self.parts_of(Correlated):
                u[:, mix.columns] = mix.sample(generator, count)
            kept = np.vstack([kept, u[self.is_walled_in(u)]])
        return kept[:count]

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (count, P) of the parameters."""
        return self.to_parameters(self.sample_unbounded(generator, count), np)

    def marginal_quantile(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """Each parameter's own quantiles (n, P)."""
        found = self.quantile(np.tile(np.asarray(levels)[:, None], len(self.kind)))
        if not self.tied.any():
            return found
        draws = self.sample(np.random.default_rng(0), _MARGINAL_DRAWS)
        return np.where(self.tied, np.quantile(draws, levels, axis=0, method="inverted_cdf"), found)
