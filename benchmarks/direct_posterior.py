"""The posterior and the evidence on a simulator itself, by methods that the library does not use.

It is tempered SMC with differential-evolution moves, and hundreds more of those at the end to fill
the tails of a curved ridge. The noise is white, with the library's default prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, spatial, special, stats

from benchmarks.common import float64
from calibro_jax._priors.priors import make_priors

KERNELS = 128
PARTICLES, MOVES, LAST_MOVES = 1024, 8, 240


def noise_shape(count):
    """The shape of the library's default prior on the noise's precision, for so many measurements."""
    return max(2.0, 0.1 * count)


def log_likelihood(box, measured):
    """From parameters (n, P) to the Student-t density of the raw measurements."""
    observed, count = measured.observed, len(measured)
    shape, scale = noise_shape(count), jnp.log if box.transform == "log" else lambda y: y
    rate = shape * box.noise_sd**2
    constant = (
        special.gammaln(shape + count / 2)
        - special.gammaln(shape)
        - count / 2 * np.log(2 * np.pi * rate)
    )
    constant -= np.log(observed).sum() if box.transform == "log" else 0

    @jax.jit
    @jax.vmap
    def density(z):
        square = jnp.sum((scale(box.simulate(z)) - scale(observed)) ** 2)
        return constant - (shape + count / 2) * jnp.log1p(square / (2 * rate))

    def evaluate(z):
        with float64():
            return np.nan_to_num(np.asarray(density(z)), nan=-1e12, neginf=-1e12)

    return evaluate


def _log_evidence(draws, log_density, generator):
    """By importance sampling from a Student-t on each of many neighbourhoods of the draws."""
    white = draws @ np.linalg.inv(np.linalg.cholesky(np.cov(draws.T))).T
    centres = white[generator.choice(len(draws), KERNELS, replace=False)]
    neighbours = spatial.KDTree(white).query(centres, len(draws) // 20)[1]
    kernels = [
        stats.multivariate_t(draws[rows].mean(0), 1.5 * np.cov(draws[rows].T), df=6)
        for rows in neighbours
    ]
    points = np.vstack([each.rvs(PARTICLES // 8, random_state=generator) for each in kernels])
    log_proposal = special.logsumexp(
        [each.logpdf(points) for each in kernels], axis=0, b=1 / KERNELS
    )
    log_target = np.concatenate(
        [log_density(part) for part in np.split(points, len(points) // PARTICLES)]
    )
    return float(special.logsumexp(log_target - log_proposal, b=1 / len(points)))


class Logarithms:
    """Log-uniform priors in coordinates in which they are flat, and in which a fixed product is a straight line."""

    def __init__(self, priors):
        self.low, self.high = np.log([[float(p.low), float(p.high)] for p in priors.values()]).T

    def quantile_unbounded(self, unit):
        return self.low + unit * (self.high - self.low)

    def log_unbounded(self, x, _):
        return np.where((x > self.low) & (x < self.high), -np.log(self.high - self.low), -np.inf)

    def to_parameters(self, x, _):
        return np.exp(np.clip(x, self.low, self.high))


def sample(box, measured, seed=0, table=None, moves=MOVES):
    """Draws (n, P), and ln evidence. ``moves`` are made at each temperature, in the coordinates of ``table``."""
    table, generator = table or make_priors(box.priors).table, np.random.default_rng([seed, 3])
    likelihood, width = log_likelihood(box, measured), len(box.priors)

    def terms(u):
        return table.log_unbounded(u, np).sum(1), likelihood(table.to_parameters(u, np))

    u = table.quantile_unbounded(generator.random((PARTICLES, width)))
    prior, fit = terms(u)

    def move(temperature):
        first, second = (generator.permutation(u) for _ in range(2))
        lengths = 10 ** generator.uniform(-1.5, 0, (PARTICLES, 1))
        trial = (
            u + lengths * (first - second) + 1e-4 * u.std(0) * generator.standard_normal(u.shape)
        )
        new_prior, new_fit = terms(trial)
        taken = np.log(generator.random(PARTICLES)) < new_prior - prior + temperature * (
            new_fit - fit
        )
        u[taken], prior[taken], fit[taken] = trial[taken], new_prior[taken], new_fit[taken]

    def efficiency(step):
        return 1 / np.sum(special.softmax(step * fit) ** 2) / PARTICLES - 0.7

    temperature, draws = 0.0, []
    while temperature < 1:
        left = 1 - temperature
        step = left if efficiency(left) > 0 else optimize.brentq(efficiency, 0, left, xtol=1e-14)
        rows = np.searchsorted(
            np.cumsum(special.softmax(step * fit)),
            (np.arange(PARTICLES) + generator.random()) / PARTICLES,
        )
        u, prior, fit = (each[rows.clip(max=PARTICLES - 1)] for each in (u, prior, fit))
        temperature = 1.0 if step == left else temperature + step
        for _ in range(moves):
            move(temperature)
    for sweep in range(LAST_MOVES):
        move(1.0)
        if sweep >= LAST_MOVES // 2 and sweep % 20 == 0:
            draws.append(u.copy())
    kept = np.vstack(draws)
    return table.to_parameters(kept, np), _log_evidence(kept, lambda x: sum(terms(x)), generator)
