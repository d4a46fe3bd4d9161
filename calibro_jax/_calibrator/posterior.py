"""One record's posterior and evidence: a pure function of a key, the record and its prior."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from calibro_jax._calibrator import model_error, modes
from calibro_jax._calibrator.model_error import Linear, ModelError
from calibro_jax._calibrator.named_error import NamedError, exact_log_prob
from calibro_jax._calibrator.problem import BILLS, Member, Problem, error_model, readings_in
from calibro_jax._likelihoods.interface import Readings
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.small_matrices import Normal, cholesky, log_diagonal
from calibro_jax._sampling.compiled import Draws, fit_start, weighted_draws
from calibro_jax._sampling.proposal import BLOCK, Proposal, Start

_BILLS_SHARE = 0.1  # of a typical bill: the error that the first search takes bills to have
_OWN_STARTS = 32  # draws of a named likelihood's own parameters, to set out from the best
# The end of a search is a mode that was missed if it is within so many nats of the best draw, and its
# weight would be this many times that of all the draws together.
_RIVAL_NATS, _RIVAL_WEIGHT = 4.0, 10.0
# In sds of ln precision and of ln slow variance: how well a residual's differences guess them.
_GUESS_SDS = np.array([0.6, 1.5])


@dataclass(frozen=True)
class Plan:
    """The shape of the program."""

    most_blocks: int  # of draws of the parameters
    error_blocks: int  # of draws of each error under "auto"
    temperatures: int = 1
    for_fleet: bool = False  # Its priors may be a population's, and its draws come with gradients.

    @property
    def draws(self) -> int:
        """The most that there is room for."""
        return self.most_blocks * BLOCK


class Effort(NamedTuple):
    """What may differ between calls of one program."""

    blocks: Any
    pilots: Any
    error_pilots: Any
    fresh: Any  # whether to search for the mode, rather than set out from the guide's


class Guide(NamedTuple):
    """A record's prior and where to look, with an entry for each block of its coordinates."""

    priors: tuple[Normal, ...]  # with triangular roots
    starts: tuple[Normal, ...]
    alone: Any  # True for the user's own priors, to which ``priors`` are then only near
    centred: Any  # whether to keep a widened posterior from sliding to the middle of those
    varying: Any  # (P,): 1 for a parameter that differs between a population's members, else 0

    @classmethod
    def unpooled(cls, problem: Problem, centred: bool = True) -> "Guide":
        """For a record by itself."""
        priors = tuple(Normal(np.zeros(each), np.eye(each)) for each in problem.dimensions)
        return cls(priors, priors, np.True_, np.bool_(centred), np.zeros(problem.count))


class Posterior(NamedTuple):
    """What is found for one record."""

    draws: tuple[Draws, ...]  # by block
    log_evidences: Array  # (blocks,), whose sum is the record's
    emulator_error: Array  # its length, in sds of the record's error
    misfit: Array  # the RMS residual, in sds of the stated or the apparent noise
    rival: Array  # whether a mode lies where the draws do not
    errors: tuple[Any, ...]  # each series' likelihood of the parameters


def log_normal(normal: Normal, inverse: Array, x: Array) -> Array:
    """The log density, given the ``inverse`` of its root."""
    white = inverse @ (x - normal.mean)
    return -jnp.sum(white**2 / 2 + LOG_ROOT_TWO_PI) - log_diagonal(normal.root)


def _inverse(normal: Normal) -> Array:
    return cholesky(normal.root @ normal.root.T)[1]


class Observed:
    """A member under a problem, with what follows from its readings alone."""

    def __init__(self, problem: Problem, member: Member) -> None:
        self.problem, self.member = problem, member
        pairs = list(zip(problem.series, member.records))
        self.readings = [readings_in(record, each.settings) for each, record in pairs]
        self.models = [error_model(*pair, each) for pair, each in zip(pairs, self.readings)]

    def own(self, index: int, x: Array) -> Array:
        """A series' own parameters, from their coordinates."""
        return self.problem.series[index].own(self.member.records[index], x)

    def log_own_prior(self, index: int, x: Array) -> Array:
        """The likelihood's own prior, as a density of those coordinates."""
        value = self.models[index].log_prior(self.readings[index], self.own(index, x))
        value += jnp.log(self.problem.series[index].scale).sum()
        return jnp.where(
            self.readings[index].weight.any(), value, -jnp.sum(x**2 / 2 + LOG_ROOT_TWO_PI)
        )

    def misses(self, outputs: list[Array]) -> list[Array]:
        """Each series' readings less its output, and 0 at a gap."""
        return [
            (each.weight > 0) * (each.observed - output)
            for each, output in zip(self.readings, outputs)
        ]

    def log_likelihood(self, errors: tuple[Any, ...], outputs: list[Array], x: Array) -> Array:
        """An error of None takes a named likelihood's emulator as exact."""
        total, named = 0.0, self.problem.named_slices
        for index, (error, output) in enumerate(zip(errors, outputs)):
            if index in named:
                given = (
                    self.models[index],
                    self.readings[index],
                    output,
                    self.own(index, x[named[index]]),
                )
                total += exact_log_prob(*given) if error is None else error.log_prob(*given)
            else:
                total += error.log_prob(self.misses(outputs)[index])
        return total

    def search(self) -> Array:
        """The ends (S, P) of least squares from the priors, the best first."""
        priors = []
        for each, r, model in zip(self.problem.series, self.readings, self.models):
            shape, rate = r.shape, r.rate * r.noise_sd**2
            if each.settings.kind == BILLS:
                shape, rate = 1.0, (_BILLS_SHARE * model.typical) ** 2
            priors.append((shape + r.count / 2, 2 * rate))

        def weighted(x: Array) -> list[Array]:
            found = self.misses(self.problem.outputs(self.member, x))
            return [r.weight * miss for r, miss in zip(self.readings, found)]

        return modes.least_squares(weighted, priors, self.problem.count)

    def linear(self, x: Array) -> list[Linear]:
        """Each series near scores x (P,)."""
        slopes, fitted = jax.jacfwd(
            lambda x: (self.problem.outputs(self.member, x),) * 2, has_aux=True
        )(x)
        return [Linear(*each, x) for each in zip(fitted, slopes)]


def _guessed_drift(seen: Observed, index: int, white: model_error.WhiteFit) -> Normal:
    """Where a log's noise and slow error roughly lie, from the differences of its residual."""
    r, series = seen.readings[index], seen.problem.series[index]
    joined = (r.weight[1:] > 0) & (r.weight[:-1] > 0)
    noise = (jnp.sum(joined * jnp.diff(white.residual) ** 2) / 2 + white.variance) / (
        joined.sum() + 1
    )
    slow = jnp.maximum(white.variance - noise, 0) + 0.02 * noise
    guess = jnp.array([-jnp.log(noise), jnp.log(slow), 0.0]) - seen.own(index, jnp.zeros(3))
    sds = (
        _GUESS_SDS
        + 3 / jnp.sqrt(white.free)
        + jnp.array([0, 2]) * jnp.minimum(noise / white.variance, 1)
    )
    precisions = jnp.append((series.scale[:2] / sds) ** 2, 0)
    mean = precisions * guess / series.scale / (1 + precisions)
    return Normal(mean, jnp.diag((1 + precisions) ** -0.5))


def _with_pooled_noise(seen: Observed, index: int, guide: Guide, prior: Normal) -> Any:
    """A log's readings, with the Gamma prior of their precision that matches the population's. It is that of the
    noise and the slow error together, since a short record cannot tell the two apart."""
    r = seen.readings[index]
    shape = 0.5 + 1 / (seen.problem.series[index].scale[0] * prior.root[0, 0]) ** 2
    precision, slow, _ = seen.own(index, prior.mean)
    pooled = jnp.sqrt(jnp.exp(-precision) + jnp.exp(slow)), shape, shape - 0.5
    sd, shape, rate = (
        jnp.where(guide.alone, *each) for each in zip((r.noise_sd, r.shape, r.rate), pooled)
    )
    return replace(r, noise_sd=sd, shape=shape, rate=rate)


def _model_error(
    seen: Observed,
    index: int,
    linear: Linear,
    parameters: Normal,
    factors: Array,
    guide: Guide,
    key: Array,
    plan: Plan,
    effort: Effort,
) -> tuple[ModelError, Draws]:
    """A series under ``"auto"``: the likelihood of the parameters, and draws of its error's own."""
    block = 1 + seen.problem.automatic.index(index)
    r, model, prior, start = (
        seen.readings[index],
        seen.models[index],
        guide.priors[block],
        guide.starts[block],
    )
    inverse, unbounded = _inverse(prior), np.zeros(len(prior.mean), bool)
    is_bills, present = seen.problem.series[index].settings.kind == BILLS, r.weight.any()

    def log_prior(x: Array) -> Array:
        return jnp.where(guide.alone, seen.log_own_prior(index, x), log_normal(prior, inverse, x))

    def under(given: tuple[Readings, Linear, Normal], x: Array) -> Array:
        value = model_error.marginal_log_prob(model, *given, seen.own(index, x))
        return log_prior(x) + jnp.where(present, value, 0)

    given, freed = (r, linear, parameters), is_bills and plan.for_fleet
    density = partial(
        under, model_error.with_free_total(model, *given, guide.varying) if freed else given
    )
    if not is_bills:
        white = model_error.white_fit(r, linear, parameters)
        guess = _guessed_drift(seen, index, white)
        start = jax.tree.map(lambda *both: jnp.where(effort.fresh, *both), guess, start)
    first, second = jax.random.split(key)
    proposal = fit_start(
        lambda _, x: (density(x), None),
        None,
        Proposal.near(start, unbounded),
        first,
        effort.error_pilots,
    )[0]
    blocks = plan.error_blocks
    draws = weighted_draws(density, proposal, second, blocks, blocks, 1, plan.for_fleet)
    if freed:  # The evidence still counts the total.
        gains = jax.vmap(partial(under, given))(draws.positions) - draws.log_densities
        gain = logsumexp(jnp.where(draws.weights > 0, jnp.log(draws.weights) + gains, -jnp.inf))
        draws = draws._replace(log_weights=draws.log_weights + gain)
    if is_bills:
        own = seen.own(index, draws.positions)
        # Averaged over these draws, the covariance is ruled by the largest errors, which a member far from the
        # others supports. Over a fleet that takes true differences for error, so there the typical error counts.
        own = jnp.where(guide.alone, own, draws.weights @ own)
        return model_error.bills_error(
            model, r, linear, own, draws.weights, factors, guide.alone
        ), draws
    likeliest = jnp.max(draws.log_densities - jax.vmap(log_prior)(draws.positions))
    pooled, ratio = _with_pooled_noise(seen, index, guide, prior), 2 * (likeliest - white.log_prob)
    return model_error.log_error(pooled, linear, parameters, white, ratio, factors), draws


def _diagnostics(
    seen: Observed, errors: tuple[Any, ...], x: Array, emulated: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The `Posterior`'s ``emulator_error`` and ``misfit``."""
    square, misfits = 0.0, []
    misses = seen.misses(seen.problem.outputs(seen.member, x))
    for index, (error, r, (factors, rest)) in enumerate(zip(errors, seen.readings, emulated)):
        if isinstance(error, NamedError):
            precision, misfit = error.curvature, error.pearson
        else:
            precision = error.precision.weight**2 * error.scale(misses[index])
            misfit = jnp.sum((r.weight * misses[index]) ** 2) / r.noise_sd**2
            if isinstance(error, model_error.BillsError):
                misfit = jnp.sum((misses[index] / (_BILLS_SHARE * seen.models[index].typical)) ** 2)
                # A model that is far too low misses by no more than the bills themselves, so its own size counts.
                read, fitted = (
                    jnp.abs(each).sum() for each in (r.observed, r.observed - misses[index])
                )
                misfit *= (
                    jnp.maximum(
                        seen.models[index].power * read / (fitted + 1e-6 * read + 1e-300), 1
                    )
                    ** 2
                )
        square += precision @ (jnp.sum(factors**2, axis=1) + rest)
        misfits.append(misfit / r.count)
    return jnp.sqrt(square), jnp.sqrt(jnp.max(jnp.array(misfits)))


def posterior(
    plan: Plan, problem: Problem, effort: Effort, member: Member, guide: Guide, key: Array
) -> Posterior:
    """Least squares, each series' error, a start fitted by pilots, and then the draws."""
    seen, count, named = Observed(problem, member), problem.count, problem.named_slices
    prior, keys = guide.priors[0], jax.random.split(key, 2 + len(problem.series))
    inverse, known = _inverse(prior), guide.starts[0].mean
    ends = modes.either(effort.fresh, seen.search, known[:count])
    linear = seen.linear(ends[0])
    emulated = problem.emulator_error(member, problem.parameters(ends[0]))

    errors: list[Any] = [None] * len(problem.series)
    near, error_draws = Normal(prior.mean[:count], prior.root[:count, :count]), []
    for index in problem.automatic:
        errors[index], drawn = _model_error(
            seen,
            index,
            linear[index],
            near,
            emulated[index][0],
            guide,
            keys[2 + index],
            plan,
            effort,
        )
        near = model_error.updated(errors[index], seen.readings[index], linear[index], near)[0]
        error_draws.append(drawn)

    def log_prior(x: Array) -> Array:
        own = sum(seen.log_own_prior(index, x[part]) for index, part in named.items())
        return jnp.where(
            guide.alone, problem.log_prior(x[:count]) + own, log_normal(prior, inverse, x)
        )

    def density(errors: Any, x: Array) -> tuple[Array, list[Array]]:
        outputs = problem.outputs(member, x)
        return log_prior(x) + seen.log_likelihood(errors, outputs, x), seen.misses(outputs)

    def expanded(at: Array) -> Any:
        lines = seen.linear(at[:count])
        return lambda x: (
            log_prior(x)
            + seen.log_likelihood(
                tuple(errors),
                [each.fitted + each.slopes @ (x[:count] - each.at) for each in lines],
                x,
            )
        )

    if named:
        drawn = modes.prior_points(prior)
        beside = drawn[:_OWN_STARTS].at[:, :count].set(ends[0])
        starts = jnp.vstack([known, beside, drawn[_OWN_STARTS:]])
        near = modes.laplace(lambda x: density(errors, x)[0], expanded, starts)
        emulated = problem.emulator_error(member, problem.parameters(near.mean))
        outputs = problem.outputs(member, near.mean)
        for index, part in named.items():
            own = seen.own(index, near.mean[part])
            errors[index] = NamedError.at(
                seen.models[index], seen.readings[index], outputs[index], own, emulated[index][0]
            )
    else:  # A linear step can overshoot where a bound flattens the slope.
        near = near._replace(mean=ends[0] + modes.capped(near.mean - ends[0]))

    def centred(errors: Any, misses: list[Array], weights: Array, left: Array) -> Any:
        new = tuple(
            error if index in named else error.centred(misses[index], weights, left)
            for index, error in enumerate(errors)
        )
        return jax.tree.map(lambda *both: jnp.where(guide.centred & (left > 0), *both), new, errors)

    proposal, final = fit_start(
        density,
        tuple(errors),
        Proposal.near(near, problem.bounded),
        keys[0],
        effort.pilots,
        centred,
    )
    draws = weighted_draws(
        lambda x: density(final, x)[0],
        proposal,
        keys[1],
        plan.most_blocks,
        effort.blocks,
        plan.temperatures,
        plan.for_fleet,
    )
    draws = _within_walls(problem, draws)

    # Under "auto" the evidence is the error's own, and the draws only correct it for what is not linear.
    log_evidence, left = draws.log_integral, Normal(prior.mean[:count], prior.root[:count, :count])
    for index in problem.automatic:
        left, part = model_error.updated(final[index], seen.readings[index], linear[index], left)
        log_evidence -= part
    rivals = jnp.tile(near.mean, (len(ends), 1)).at[:, :count].set(ends)
    heights = jax.vmap(lambda x: density(final, x)[0])(rivals)
    weights = heights - Start.of(proposal).log_density(rivals) - draws.log_integral
    rival = (heights > draws.log_densities.max() - _RIVAL_NATS) & (
        weights > jnp.log(_RIVAL_WEIGHT * effort.blocks * BLOCK)
    )
    return Posterior(
        (draws, *error_draws),
        jnp.stack([log_evidence, *(each.log_integral for each in error_draws)]),
        *_diagnostics(seen, final, near.mean if named else ends[0], emulated),
        rival.any(),
        final,
    )


def _within_walls(problem: Problem, draws: Draws) -> Draws:
    """The density falls steeply beyond a constraint, and the prior is zero there."""
    if not problem.priors.parts:
        return draws
    inside = problem.is_allowed(draws.positions)
    return draws._replace(log_weights=jnp.where(inside, draws.log_weights, -jnp.inf))
