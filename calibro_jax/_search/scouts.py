"""Following each ridge to its ends, as a profile likelihood does.

A particle is a compromise between the pulls on all of its parameters, so on a ridge the particles
crowd towards the middle. The next runs, the edge of the emulator's trust and the sampler's start all
follow them, and the ends would never be seen. A scout leaves a particle for a value of one parameter
that is drawn from its prior, while the others do whatever keeps the fit.
"""

import numpy as np

from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._sampling.logarithms import Logarithms
from calibro_jax._search.ladder import Ladder
from calibro_jax._search.particles import SLACK, Particles, sensitivity

_COUNT = 128  # some ten for each end of each of six parameters
_STEPS = 24  # enough to cross the priors, with every other step refused
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 0.4  # in prior sds
_LONGER, _SHORTER = 1.5, 0.4  # the next stride, after a step that is taken and one that is refused
_DAMPING = 4.0  # times the priors' precision: it keeps a parameter that does nothing where it is
_KNOWN = 1.0  # variance, in units of the tolerance: in more doubt, there is no ridge to follow
_PINNED = 0.02  # of its prior's sd: a parameter whose particles spread less is on no long ridge
_EDGE = 1e-3  # of a prior's mass, at either end, where no scout goes
_JITTER = 1e-10  # of its diagonal, so that rounding leaves a precision positive


class _Terrain:
    """The density on a ladder, over the logarithms of positive parameters, where a fixed product is a line."""

    def __init__(self, ladder: Ladder, priors: PriorTable, tolerance: float) -> None:
        self._ladder, self._priors, self._tolerance = ladder, priors, tolerance
        self._logarithms = Logarithms.of_priors(priors)
        self._logged = self._logarithms.used > 0
        shares = np.outer([_EDGE, 0.16, 0.84, 1 - _EDGE], np.ones(len(priors.kind)))
        self.low, below, above, self.high = self.coordinates(priors.quantile_unbounded(shares))
        self.sd = (above - below) / 2

    def coordinates(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._logged, self._logarithms.of(u), u)

    def positions(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logged, self._logarithms.positions(x), x)

    def look(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus twice the log density (n,), which is infinite in doubt, and Gauss-Newton's slope and precision."""
        ladder, priors, u = self._ladder, self._priors, self.positions(x)
        rungs, misses, uncertainty = ladder.consult(priors.to_parameters(u, np))
        log_slopes = self._logarithms.log_slopes(u) * self._logged
        prior = np.sum(priors.log_unbounded(u, np) - log_slopes, axis=1) + priors.log_tilt(u, np)
        cost = np.sum(misses**2, axis=1) / self._tolerance - 2 * prior
        cost[uncertainty * ladder.spreads[rungs] > _KNOWN * self._tolerance] = np.inf
        slope, curvature = np.zeros(u.shape), np.zeros((*u.shape, u.shape[1]))
        for index in np.unique(rungs):
            emulator, own = ladder.rungs[index].emulator, rungs == index
            jacobian = sensitivity(emulator, priors, u[own]) * np.exp(-log_slopes[own, :, None])
            slope[own] = np.einsum("npq,nq->np", jacobian, misses[own] @ emulator.axes)
            curvature[own] = jacobian @ jacobian.mT * (1 + _JITTER * np.eye(u.shape[1]))
        damping = np.diag(_DAMPING / self.sd**2)
        return cost, slope / self._tolerance, curvature / self._tolerance + damping


def _follow(
    terrain: _Terrain, starts: np.ndarray, led: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Each start (n, P), with its coordinate ``led`` (n,) as near to its goal (n,) as it can get and still fit."""
    x, rows = starts.copy(), np.arange(len(starts))
    cost, slope, precision = terrain.look(x)
    limit, strides, unit = cost.min() + SLACK, np.full(len(x), _FIRST_STRIDE), np.eye(x.shape[1])
    for _ in range(_STEPS):
        if not len(rows := rows[~np.isclose(x[rows, led[rows]], goals[rows])]):
            break
        own = np.arange(len(rows)), led[rows]
        reach = strides[rows] * terrain.sd[led[rows]]
        stride = np.clip(goals[rows] - x[rows][own], -reach, reach)
        # The least-squares step, given that the led coordinate moves by the stride.
        sides = np.stack([-slope[rows], unit[led[rows]]], axis=2)
        free, along = np.linalg.solve(precision[rows], sides).transpose(2, 0, 1)
        step = free + along * ((stride - free[own]) / along[own])[:, None]
        trial = np.clip(x[rows] + step, terrain.low, terrain.high)
        found = terrain.look(trial)
        taken = found[0] < np.maximum(limit, cost[rows])
        for kept, new in zip((x, cost, slope, precision), (trial, *found)):
            kept[rows[taken]] = new[taken]
        strides[rows] = np.minimum(
            strides[rows] * np.where(taken, _LONGER, _SHORTER), _LONGEST_STRIDE
        )
    return x


def with_scouts(
    particles: Particles,
    ladder: Ladder,
    priors: PriorTable,
    tolerance: float,
    generator: np.random.Generator,
) -> Particles:
    """The particles and, once the emulator knows most of their places, the scouts that got further."""
    known = particles.weighty & (particles.variance < _KNOWN)
    if 2 * known.sum() <= particles.weighty.sum():
        return particles
    terrain = _Terrain(ladder, priors, tolerance)
    cloud = terrain.coordinates(particles.positions[known]).clip(terrain.low, terrain.high)
    if not len(loose := np.flatnonzero((cloud.std(0) > _PINNED * terrain.sd) & ~priors.discrete)):
        return particles
    led = np.resize(loose, _COUNT)
    own, starts = (np.arange(_COUNT), led), generator.choice(cloud, _COUNT)
    drawn = terrain.coordinates(priors.quantile_unbounded(generator.random(starts.shape)))
    goals = drawn.clip(terrain.low, terrain.high)[own]
    x = _follow(terrain, starts, led, goals)
    # One that was stopped among the particles has found only the edge that they already show.
    beyond = (x[own] < cloud.min(0)[led]) | (x[own] > cloud.max(0)[led])
    if not len(u := terrain.positions(x[beyond | np.isclose(x[own], goals)])):
        return particles
    z = priors.to_parameters(u, np)
    rungs, misses, uncertainty = ladder.consult(z)
    variance = uncertainty * ladder.spreads[rungs] / tolerance
    expected, every = np.sum(misses**2, axis=1) / tolerance + variance, np.ones(len(u), bool)
    return particles.joined(Particles(u, z, rungs, variance, expected, every, scout=every))
