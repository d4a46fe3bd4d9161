"""What many records share, what is each one's own, and the simulator's output for one of them.

A record's coordinates are in blocks that are sampled apart. The first has the simulator's parameters,
each as the normal score of its prior, and then those of any named likelihoods. Each series under
``"auto"`` adds a block for the parameters of its error.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from calibro_jax._data import noise
from calibro_jax._data.readings import bills_scale
from calibro_jax._data.transforms import Transform
from calibro_jax._emulator.processes import Processes
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._likelihoods.interface import STATIC, Likelihood, Limits, Readings
from calibro_jax._priors.prior_parts import Correlated, Fractions
from calibro_jax._priors.prior_table import BETWEEN, PriorTable
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array

NAMED, LOG, BILLS = "named", "log", "bills"  # The last two are what "auto" takes a series for.
_SCORES = np.linspace(-5.5, 5.5, 111)  # at which a prior's coordinate is tabulated


@dataclass(frozen=True)
class SeriesSettings:
    """What the records of one series have in common."""

    key: str | None  # among the simulator's outputs
    kind: str
    transform: Transform
    limits: Limits  # on the fitted scale
    stated: bool  # whether the noise level is
    confidence: float | None
    known: bool  # whether that level is exact
    summed: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Series:
    """One series' emulator and likelihood. The likelihood's own parameters are ``centre + scale × x``."""

    processes: Processes | None  # None for a JAX simulator
    named: Likelihood | None
    centre: Array  # under a noise level of 1
    slope: Array  # of the centre, by ln of that level
    scale: Array
    settings: SeriesSettings = field(metadata=STATIC)

    def own(self, record: "Record", x: Array, xp: Array = jnp) -> Array:
        """The likelihood's own parameters, from coordinates (..., k)."""
        return self.centre + self.slope * xp.log(record.noise_sd) + self.scale * x


class Record(NamedTuple):
    """One series of one member. It is padded with gaps, so that members share their programs."""

    observed: Array  # (N,), in the user's units; NaN at a gap
    weight: Array  # (N,), noise_sd over each step's own
    noise_sd: Array  # as stated, or else one that is typical of such records
    elapsed: Array  # (N,)
    per_year: Array  # steps
    offset: Array  # (N,). These three are the emulator's, at these steps, on the fitted scale.
    basis: Array  # (N, Q)
    truncation: Array  # (N,)


class Member(NamedTuple):
    """A record for each series, and the known inputs: a vector for an emulator, or a JAX simulator's ``x``."""

    records: tuple[Record, ...]
    inputs: Any


def score_table(priors: PriorTable) -> np.ndarray:
    """Each prior's coordinate (P, knots) at `_SCORES`, or no knots if the coordinates are normal scores."""
    if not priors.excess.any():
        return np.zeros((len(priors.kind), 0))
    levels = np.tile(special.ndtr(_SCORES)[:, None], len(priors.kind))
    return priors.quantile_unbounded(levels).T


def from_scores(table: Array, scores: Array, xp: Array = jnp) -> Array:
    """The priors' coordinates (..., P), by a Catmull-Rom spline that goes on straight at its ends."""
    if not table.size:
        return scores
    place = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    cell = xp.clip(xp.floor(place).astype(int), 1, len(_SCORES) - 3)
    a, b, c, d = (xp.asarray(table)[xp.arange(len(table)), cell + k] for k in (-1, 0, 1, 2))
    t = xp.clip(place - cell, 0, 1)
    bend = t * (1 - t) * ((1 - t) * (2 * b - a - c) + t * (2 * c - b - d)) / 2
    return b + (place - cell) * (c - b) + bend


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """The priors, and each series' surrogate and likelihood."""

    priors: PriorTable
    scores: Array  # from `score_table`
    series: tuple[Series, ...]
    simulator: Snapshot | None = field(metadata=STATIC)

    @property
    def count(self) -> int:
        """P, the number of the simulator's parameters."""
        return len(self.priors.kind)

    @property
    def named_slices(self) -> dict[int, slice]:
        """By series, where a named likelihood's coordinates lie in the first block."""
        found, first = {}, self.count
        for index, each in enumerate(self.series):
            if each.settings.kind == NAMED:
                found[index] = slice(first, first := first + len(each.centre))
        return found

    @property
    def automatic(self) -> list[int]:
        """The series under ``"auto"``, in the order of their blocks."""
        return [index for index, each in enumerate(self.series) if each.settings.kind != NAMED]

    @property
    def dimensions(self) -> list[int]:
        """Of each block."""
        first = self.count + sum(len(self.series[index].centre) for index in self.named_slices)
        return [first, *(len(self.series[index].centre) for index in self.automatic)]

    @property
    def bounded(self) -> Array:
        """True for each coordinate of the first block whose parameter lies between bounds."""
        own = (self.priors.kind == BETWEEN) & ~self.priors.within(Correlated, Fractions)
        return jnp.pad(own, (0, self.dimensions[0] - self.count))

    def parameters(self, x: Array, xp: Array = jnp) -> Array:
        """In the user's units (..., P), from the first block's coordinates."""
        return self.priors.to_parameters(from_scores(self.scores, x[..., : self.count], xp), xp)

    def log_prior(self, x: Array) -> Array:
        """Of the parameters' scores (P,)."""
        tilt = self.priors.log_tilt(from_scores(self.scores, x)) if self.priors.parts else 0.0
        return tilt - jnp.sum(x**2 / 2 + LOG_ROOT_TWO_PI)

    def is_allowed(self, x: Array) -> Array:
        """Whether positions (n, D) meet the priors' constraints."""
        return self.priors.is_walled_in(from_scores(self.scores, x[:, : self.count]), jnp)

    def simulated(self, member: Member, z: Array) -> list[Array]:
        """Each series (N,) at parameters z (P,), on the fitted scale."""
        if self.simulator is None:
            return [
                record.offset + record.basis @ each.processes.means(_padded(each, member, z))
                for each, record in zip(self.series, member.records)
                if each.processes is not None
            ]
        output, found = self.simulator(z, member.inputs), []
        for settings, record in zip((each.settings for each in self.series), member.records):
            own = jnp.asarray(output if settings.key is None else output[settings.key], z.dtype)
            found.append(settings.transform.simulated(own.reshape(record.observed.shape), jnp))
        return found

    def outputs(self, member: Member, x: Array) -> list[Array]:
        """Likewise from the first block's coordinates. A gap takes 1, which any likelihood can."""
        pairs = zip(member.records, self.simulated(member, self.parameters(x)))
        return [jnp.where(jnp.isfinite(record.observed), values, 1) for record, values in pairs]

    def emulator_error(self, member: Member, z: Array) -> list[tuple[Array, Array]]:
        """For each series: columns (N, Q) whose standard normal amounts make that error at z, and the
        variance (N,) of the rest."""
        variances = (
            z[:0] if each.processes is None else each.processes.moments(_padded(each, member, z))[1]
            for each in self.series
        )
        return [
            (record.basis * jnp.sqrt(variance + 1e-300), record.truncation)
            for record, variance in zip(member.records, variances)
        ]


def _padded(series: Series, member: Member, z: Array) -> Array:
    assert series.processes is not None
    both = jnp.concatenate([z, member.inputs])
    return jnp.pad(both, (0, len(series.processes.centre) - len(both)))


def _estimated_sd(values: Array, seen: Array, otherwise: Array) -> Array:
    """`estimate_sd` of the readings that are there, if they are enough."""
    if len(values) < noise.LEAST_STEPS:
        return otherwise
    count, kept = seen.sum(), values[jnp.argsort(~seen, stable=True)]
    sd = jnp.sqrt(jnp.var(values, where=seen) + 1e-300)
    whole = jnp.arange(len(values) - 3) < count - 3
    sizes = jnp.abs(jnp.diff(kept, 3)) / np.sqrt(20)
    middle = jnp.sort(jnp.where(whole, sizes, jnp.inf))[jnp.array([count - 4, count - 3]) // 2]
    rounded = jnp.sum(whole & (sizes <= 1e-9 * sd)) > noise.ROUNDED_SHARE * (count - 3)
    square = jnp.sum(whole * sizes**2) / jnp.maximum(count - 3, 1)
    typical = jnp.where(rounded, jnp.sqrt(square + 1e-300), noise.MAD_TO_SD * middle.mean())
    enough = count >= noise.LEAST_STEPS
    return jnp.where(enough, jnp.maximum(typical, noise.LEAST_SD * sd), otherwise)


def readings_in(record: Record, settings: SeriesSettings, xp: Array = jnp) -> Readings:
    """`readings_of`, for a record that is traced. A series with no reading counts one, of no weight.

    In NumPy the noise level is the record's typical one, and not estimated.
    """
    seen, transform = xp.isfinite(record.observed), settings.transform
    raw = xp.where(seen, record.observed, 1)
    if settings.limits != (None, None):
        low, high = (each if each is None else transform.restore(each) for each in settings.limits)
        raw = xp.clip(raw, low, high)
    observed, count = xp.where(seen, transform.measured(raw, xp), 0), xp.maximum(seen.sum(), 1.0)
    exact = seen
    for side, limit in zip((-1, 1), settings.limits):
        if limit is not None:
            beyond = side * (observed - limit) > -1e-12 * abs(limit)
            observed, exact = xp.where(seen & beyond, limit, observed), exact & ~beyond
    shape, rate = noise.precision_prior(count, settings.stated, settings.confidence, xp)
    return Readings(
        observed=observed,
        weight=seen * record.weight,
        elapsed=record.elapsed,
        noise_sd=record.noise_sd
        if settings.stated or xp is np
        else _estimated_sd(observed, seen, record.noise_sd),
        shape=xp.asarray(shape, float),
        rate=xp.asarray(rate, float),
        count=count,
        log_weight=xp.sum(seen * xp.log(record.weight)),
        log_jacobian=xp.sum(exact * transform.log_slope(raw, xp)),
        known=settings.known,
        limits=settings.limits,
    )


def error_model(series: Series, record: Record, readings: Readings, xp: Array = jnp) -> Any:
    """The named likelihood, or that of the evidence under ``"auto"``."""
    settings = series.settings
    if settings.kind == BILLS:
        zero, typical = bills_scale(
            readings.observed, readings.weight > 0, settings.summed, settings.transform.kind, xp
        )
        power = float(settings.transform.kind is None)
        return Bills(zero, typical, power, float(settings.stated), record.per_year, 1.0)
    return series.named or Drift.for_ranking(readings, 1.0, xp)
