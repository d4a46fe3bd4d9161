"""Readings that are independent given the simulated series, with any NumPyro distribution.

A model is a function of the simulated series and the `Readings` that returns their distribution. What
it draws with ``numpyro.sample`` are the likelihood's own parameters.

The emulator's error is integrated out by Laplace's method, which is exact for normal errors. Where a
distribution needs a positive mean, an emulated value below zero is raised to just above it. An emulator of
counts that span several powers of ten is coarse where they are low, so prefer ``max_runs`` there. If the
residual has a slow error, a likelihood of independent errors would rather blame the emulator for it, and
would be drawn to wherever the emulator is least sure. In that case the emulator's variance counts for no more
than it does at the best fit.
"""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import logsumexp
from numpyro import distributions as dist
from numpyro import handlers

from calibro_jax._errors import InputError
from calibro_jax._likelihoods.censoring import censored_log_prob
from calibro_jax._likelihoods.interface import STATIC, Gaussian, Likelihood, Predictive, Readings
from calibro_jax._runtime.arrays import CHUNK, Array
from calibro_jax._runtime.precision import call_on_copies
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import fitting

Model = Callable[[Array, Readings], dist.Distribution]
_SHORT = 200  # steps, up to which those calls take less time than optimising their programs would
_NEWTON_STEPS = 2  # over the emulator's error: one is exact for normal errors, and counts need two
# Of Gauss-Hermite quadrature, which serve while the emulator errs less than the readings
_NODES = 7
# Of the mean reading: an emulator may stray below zero, where counts have no density.
_LEAST_MEAN = 1e-6
_LEAST_CHANCE = 1e-7  # likewise for a probability, at either end; float32 can still tell it from 1
# NumPyro keeps its handlers in one list for the whole process, and programs are traced in threads.
_HANDLERS = threading.RLock()


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Hidden from any NumPyro model that calls this one. Unchecked, since gaps hold placeholders."""
    with _HANDLERS, handlers.block(), numpyro.validation_enabled(False):
        yield


def _sampled(trace: dict[str, Any]) -> dict[str, Any]:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


@dataclass(frozen=True)
class FromFunction:
    """A user's function as a `Model`."""

    function: Callable[[Array], dist.Distribution]

    def __call__(self, simulated: Array, _: Readings) -> dist.Distribution:
        found = self.function(simulated)
        while isinstance(found, dist.Independent | dist.ExpandedDistribution):
            found = found.base_dist
        if not isinstance(found, dist.Distribution):
            raise InputError(
                f"The likelihood must return a NumPyro distribution, not {type(found).__name__}. "
                "Return it without sampling from it, as in `lambda simulated: dist.Poisson(simulated)`."
            )
        if found.event_shape or found.batch_shape != simulated.shape:
            raise InputError(
                f"The likelihood must return one distribution for each of the {len(simulated)} steps, but "
                f'its shape is {found.shape()}. For errors that are correlated, use likelihood="drift".'
            )
        return found


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Independent(Likelihood):
    """A `Model` as a likelihood."""

    model: Model = field(metadata=STATIC)
    # The name and the unbounded shape of each of its own parameters
    sites: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata=STATIC)
    positive: bool = field(metadata=STATIC)  # whether the model needs a simulated value above zero
    discrete: bool = field(metadata=STATIC)
    # (2, N): a working response and its precision, which tell roughly where the true series lies
    near: Array | None = None
    # The most that the emulator's summed variance counts for. `ResidualAnalysis` says why.
    ceiling: Array = field(default_factory=lambda: np.float64(np.inf))

    @classmethod
    def builder(cls, model: Model) -> Callable[[Readings], "Independent"]:
        """What a `Family` builds with."""
        return functools.partial(cls.of, model)

    @classmethod
    def of(cls, model: Model, readings: Readings) -> "Independent":
        """Trace the model once, to learn its parameters and its domain."""
        found: dict[str, Any] = {}

        def inspect(readings: Readings) -> None:
            with _isolated(), handlers.trace() as trace, handlers.seed(rng_seed=0):
                found["discrete"] = model(readings.observed, readings).support.is_discrete
            for name, site in _sampled(trace).items():
                if site["is_observed"] or site["fn"].support.is_discrete:
                    raise InputError(
                        f"The likelihood's site {name!r} is observed or discrete. It may sample only "
                        "continuous parameters, and must return the readings' distribution."
                    )
            found["sites"] = tuple(
                (name, tuple(dist.biject_to(site["fn"].support).inverse_shape(site["value"].shape)))
                for name, site in _sampled(trace).items()
            )

        with fitting():
            jax.eval_shape(inspect, readings)
            plain = cls(model, found["sites"], False, found["discrete"])
            positive = not Program(_takes_negatives, optimised=False)(plain, readings)
        return cls(model, found["sites"], positive, found["discrete"])

    @property
    def own_count(self) -> int:
        """The length of ``own``."""
        return sum(math.prod(shape) for _, shape in self.sites)

    def given(
        self, readings: Readings, simulated: Array, own: Array
    ) -> tuple[Any, Array, dict[str, Array]]:
        """The readings' distribution, the log prior of ``own``, and its values by name."""
        if isinstance(self.model, FromFunction):
            with _isolated():
                return call_on_copies(self._given, readings, simulated, own)
        return self._given(readings, simulated, own)

    def _given(
        self, readings: Readings, simulated: Array, own: Array
    ) -> tuple[Any, Array, dict[str, Array]]:
        ends = np.cumsum([math.prod(shape) for _, shape in self.sites], dtype=int)
        parts = {
            name: part.reshape(shape)
            for (name, shape), part in zip(self.sites, jnp.split(own, ends))
        }
        log_priors, values = [], {}

        def constrained(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample":
                return None
            to_support, part = dist.biject_to(site["fn"].support), parts[site["name"]]
            value = values[site["name"]] = to_support(part)
            log_priors.append(
                site["fn"].log_prob(value).sum()
                + to_support.log_abs_det_jacobian(part, value).sum()
            )
            return value

        if self.positive:
            least = _LEAST_MEAN * jax.lax.stop_gradient(
                jnp.abs(readings.observed).sum() / readings.count
            )
            size = jnp.hypot(simulated, least) + jnp.abs(simulated)
            simulated = jnp.where(simulated > 0, size, least**2 / size) / 2
        with _isolated(), handlers.substitute(substitute_fn=constrained):
            distribution = self.model(simulated, readings)
        if "probs" in distribution.arg_constraints:
            distribution.probs = jnp.clip(distribution.probs, 1e-30, 1 - _LEAST_CHANCE)
        return distribution, sum(log_priors), values

    def pointwise(self, readings: Readings, simulated: Array, own: Array) -> Array:
        """The log density (N,) of each reading, which is 0 at a gap."""
        seen = readings.weight > 0
        # A gap takes the least reading, which its distribution is the likeliest to have in its support.
        least = jax.lax.stop_gradient(jnp.where(seen, readings.observed, jnp.inf).min())
        observed = jnp.where(seen, readings.observed, least)
        with _isolated():
            terms = censored_log_prob(
                self.given(readings, simulated, own)[0], observed, readings.limits
            )
        return jnp.where(seen, terms, 0)

    def derivatives(self, readings: Readings, simulated: Array, own: Array) -> tuple[Array, Array]:
        """The slope (N,) of `pointwise` by each simulated value, and its downward curvature or else 0."""
        slope = jax.grad(lambda values: self.pointwise(readings, values, own).sum())
        first, second = jax.jvp(slope, (simulated,), (jnp.ones_like(simulated),))
        return first, jnp.maximum(-second, 0)

    def log_prob(self, readings: Readings, output: Gaussian, own: Array) -> Array:
        """By Laplace's method over the emulator's error, which is exact for normal errors."""
        share = 1 / jnp.maximum(1, output.variances.sum() / self.ceiling)
        factors, mean = output.factors(share), output.mean
        best = self.pointwise(readings, mean, own).sum()
        if not factors.shape[1]:
            return best + readings.log_jacobian

        def solved(slope: Array, curvature: Array) -> tuple[Array, Array]:
            inner = jnp.eye(len(slope)) + factors.T @ (curvature[:, None] * factors)
            log_determinant, products = output.gaussian_terms(
                inner, jnp.column_stack([jnp.eye(len(slope)), slope])
            )
            return products[:-1, -1], log_determinant

        def better_of(state: tuple[Array, Array], trial: Array) -> tuple[Array, Array]:
            value = self.pointwise(readings, mean + factors @ trial, own).sum() - trial @ trial / 2
            return jnp.where(value > state[1], trial, state[0]), jnp.where(
                value > state[1], value, state[1]
            )

        def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            slope, curvature = self.derivatives(readings, mean + factors @ state[0], own)
            step, log_determinant = solved(slope @ factors - state[0], curvature)
            return better_of(state, state[0] + step), log_determinant

        start = jnp.zeros(factors.shape[1], best.dtype), best
        # Where the emulator is poor, its mean is too far off to start from.
        if self.near is not None:
            response, precision = self.near
            start = better_of(
                start, solved((precision * (response - mean)) @ factors, precision)[0]
            )
        (_, best), log_determinants = jax.lax.scan(newton, start, length=_NEWTON_STEPS)
        return best - log_determinants[-1] / 2 + readings.log_jacobian

    def log_prior(self, readings: Readings, own: Array) -> Array:
        """From the distributions that the model samples its parameters from."""
        return self.given(readings, readings.observed, own)[1]

    def sample_prior(
        self, readings: Readings, generator: np.random.Generator, n: int
    ) -> np.ndarray:
        """Draws (n, own_count) from `log_prior`."""
        if not self.sites:
            return np.empty((n, 0))
        return self._each(_draw_own, readings, generator.integers(2**31, size=n))

    def own_values(self, readings: Readings, own: np.ndarray) -> dict[str, np.ndarray]:
        """An array of parameters has a row for each element, as ``name[0]``."""
        found = self._each(_own_values, readings, own) if self.sites else {}
        return {
            name + (str(list(index)) if index else ""): found[name][(slice(None), *index)]
            for name, _ in self.sites
            for index in np.ndindex(found[name].shape[1:])
        }

    def columns(self, output_columns: int) -> int:
        """With a few for the distribution's own arrays."""
        return output_columns + 8

    def products(self, steps: int, output_columns: int) -> int:
        """Those of the curvature's matrix, at the start and at each of Newton's steps."""
        return (1 + _NEWTON_STEPS) * steps * output_columns**2

    def predictive(
        self,
        readings: Readings,
        means: np.ndarray,
        variances: np.ndarray,
        own: np.ndarray,
        generator: np.random.Generator,
    ) -> Predictive:
        """A new reading has a draw of the emulator's error, and the density integrates over it."""
        sds, seeds = np.sqrt(variances), generator.integers(2**31, size=len(own))
        drawn = generator.normal(means, sds)
        return Predictive(*self._each(_predict, readings, means, sds, drawn, own, seeds))

    def new_reading(
        self, readings: Readings, simulated: Array, own: Array, key: Array
    ) -> tuple[Array, Array]:
        """A draw (N,) of the readings, were they not censored, and their `expected_reading`."""
        with _isolated():
            sample = self.given(readings, simulated, own)[0].sample(key)
        return sample.astype(float), expected_reading(self, readings, simulated, own)

    def log_likelihoods(
        self, readings: Readings, simulated: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Of series (n, N) that are taken as exact, each with its ``own`` (n, own_count)."""
        return np.nan_to_num(
            self._each(_total, readings, simulated, own), nan=-np.inf, neginf=-np.inf
        )

    def _each(self, function: Callable[..., Any], readings: Readings, *rows: np.ndarray) -> Any:
        count, program = (
            len(rows[0]),
            Program(_mapped, function, optimised=len(readings.weight) > _SHORT),
        )
        with fitting():
            parts = [
                program(
                    self, readings, [row[np.arange(first, first + CHUNK) % count] for row in rows]
                )
                for first in range(0, count, CHUNK)
            ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def _mapped(
    function: Callable[..., Any], likelihood: Independent, readings: Readings, rows: list[Array]
) -> Any:
    return jax.vmap(functools.partial(function, likelihood, readings))(*rows)


def _takes_negatives(likelihood: Independent, readings: Readings) -> Array:
    simulated, own = jnp.full_like(readings.observed, -0.5), jnp.zeros(likelihood.own_count)
    distribution = likelihood.given(readings, simulated, own)[0]
    # `given` has clipped any probability, so one that was negative now lies on its floor.
    valid = jnp.all(distribution.probs > 1e-30) if "probs" in distribution.arg_constraints else True
    for name, constraint in distribution.arg_constraints.items():
        if not isinstance(constraint, type(dist.constraints.dependent)):
            valid &= jnp.all(constraint(getattr(distribution, name)))
    return valid


def _draw_own(likelihood: Independent, readings: Readings, seed: Array) -> Array:
    return call_on_copies(_drawn_own, likelihood, readings, seed)


def _drawn_own(likelihood: Independent, readings: Readings, seed: Array) -> Array:
    with _isolated(), handlers.trace() as trace, handlers.seed(rng_seed=jax.random.key(seed)):
        likelihood.model(readings.observed, readings)
    sites = _sampled(trace).values()
    return jnp.concatenate([dist.biject_to(s["fn"].support).inv(s["value"]).ravel() for s in sites])


def _own_values(likelihood: Independent, readings: Readings, own: Array) -> dict[str, Array]:
    return likelihood.given(readings, readings.observed, own)[2]


def _total(likelihood: Independent, readings: Readings, simulated: Array, own: Array) -> Array:
    return likelihood.pointwise(readings, simulated, own).sum()


def expected_reading(
    likelihood: Independent, readings: Readings, simulated: Array, own: Array
) -> Array:
    """The distribution's centre (N,): its location if it has one and no mean, and else its mean."""
    distribution = likelihood.given(readings, simulated, own)[0]
    if isinstance(distribution, dist.StudentT | dist.Cauchy):
        return jnp.broadcast_to(distribution.loc, simulated.shape)
    with contextlib.suppress(NotImplementedError):
        return jnp.where(jnp.isfinite(distribution.mean), distribution.mean, simulated)
    return simulated


def _predict(
    likelihood: Independent,
    readings: Readings,
    mean: Array,
    sd: Array,
    drawn: Array,
    own: Array,
    seed: Array,
) -> tuple[Array, Array, Array]:
    sample, expected = likelihood.new_reading(readings, drawn, own, jax.random.key(seed))
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    at_nodes = jax.vmap(lambda node: likelihood.pointwise(readings, mean + node * sd, own))(nodes)
    density = logsumexp(at_nodes, axis=0, b=weights[:, None] / weights.sum())
    return sample, density, expected
