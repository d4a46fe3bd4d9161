"""What a member's posterior draws give at some steps: the simulator's series, and new readings of it."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from calibro_jax._calibrator.posterior import Observed
from calibro_jax._calibrator.problem import BILLS, Member, Problem, error_model
from calibro_jax._likelihoods.drift import Drift
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.small_matrices import whiten
from calibro_jax._sampling.estimate import ENDS_95, Z_95

_RESIDUAL_DRAWS = 32  # Once it is projected, little of a residual varies between draws.
_NEWTON_STEPS = 2  # The start is already near, and on that scale the function is nearly straight.


class Band(NamedTuple):
    """One series (N,), on the fitted scale."""

    mean: Array
    sd: Array  # of the simulator over the posterior, with the emulator's own
    expected: Array  # the mean of a new reading
    error_sd: Array  # of a reading about the simulator, for a typical draw
    low: Array  # of a new reading
    high: Array
    slopes: Array  # (N, P), by the parameters' scores
    emulator: Array  # (N, Q): columns whose standard normal amounts make the emulator's error
    residual: Array  # from `_projected_residual`, or (0,) where the readings are not to be judged
    scale: Array  # (2,): the zero and the typical size of bills


def new_readings(
    seen: Observed, index: int, model: Any, simulated: Array, own: Array, key: Array
) -> tuple[Array, Array, Array]:
    """For draws (n, N): readings, their means, and their variances where the errors are normal, or else NaN."""
    r = seen.readings[index]
    unit = 1 / seen.member.records[index].weight ** 2
    if isinstance(model, Drift):
        white = jnp.exp(-model.log_precision(r, own, jnp))
        variance = white[:, None] * unit + jnp.exp(own[:, -2:-1])
    elif seen.problem.series[index].settings.kind == BILLS:
        variance = model.stated * r.noise_sd**2 * unit + model.model_variance(simulated, own, jnp)
    else:
        drawn, expected = jax.vmap(model.new_reading, (None, 0, 0, 0))(
            r, simulated, own, jax.random.split(key, len(own))
        )
        return drawn, expected, jnp.full_like(simulated, jnp.nan)
    return (
        simulated + jnp.sqrt(variance) * jax.random.normal(key, simulated.shape),
        simulated,
        variance,
    )


def _mixture_interval(means: Array, sds: Array) -> Array:
    """The central 95% (2, N) of an even mixture of normals (n, N), by Newton's method on its normal score."""
    scores = np.array([[-Z_95], [Z_95]])
    reach = jnp.hypot(means.std(0), jnp.exp(jnp.log(sds).mean(0)))

    def step(_: int, ends: Array) -> Array:
        z = (ends[:, None] - means) / sds
        found = ndtri(ndtr(z).mean(1))
        slope = (jnp.exp((found[:, None] ** 2 - z**2) / 2) / sds).mean(1)
        return ends + jnp.clip((scores - found) / slope, -reach, reach)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, step, means.mean(0) + scores * reach)


def own_draws(seen: Observed, index: int, positions: tuple[Array, ...]) -> Array:
    """A series' own parameters (n, k), from the positions of each block."""
    problem = seen.problem
    if index in problem.named_slices:
        return seen.own(index, positions[0][:, problem.named_slices[index]])
    return seen.own(index, positions[1 + problem.automatic.index(index)])


def _projected_residual(
    seen: Observed,
    index: int,
    model: Any,
    x: Array,
    own: Array,
    root: Array,
    link: tuple[Array, Array],
) -> Array:
    """The standardised residual (N,) at scores x, less what parameters with a prior of that ``root`` could take up.

    A posterior draw and the readings are distributed as the truth and the readings are. So the mean of this
    over draws has no bias, where that of the residual at the posterior's mean grows with the simulator's curvature.
    ``link`` is what a named likelihood adds to the simulated value, and its error's sd.
    """
    line, r, (shift, sd) = seen.linear(x)[index], seen.readings[index], link
    if seen.problem.series[index].settings.kind == BILLS:
        sd = jnp.sqrt(
            new_readings(seen, index, model, line.fitted[None], own[None], jax.random.key(0))[2][0]
        )
    weight = jnp.where((r.weight > 0) & (sd > 0), 1 / sd, 0)
    expected = line.fitted + shift
    expected = expected if r.limits == (None, None) else jnp.clip(expected, *r.limits)
    miss, slopes = weight * (r.observed - expected), weight[:, None] * (line.slopes @ root)
    frame = whiten(jnp.eye(len(root)) + slopes.T @ slopes, slopes.T)[1]
    return miss - (frame @ miss) @ frame


def bands(
    _: None,
    problem: Problem,
    __: None,
    member: Member,
    positions: tuple[Array, ...],
    scales: Array,
    root: Array,
    seed: Array,
) -> list[Band]:
    """From equally weighted positions (n, D) of each block. ``scales`` (series, 2) are those of the bills
    that were fitted, or NaN to take them from the simulator. ``root`` (P, P) is that of the member's prior, or is
    empty for no residual."""
    positions = jax.tree.map(lambda each: each.astype(float), positions)
    seen, centre = Observed(problem, member), positions[0][:, : problem.count].mean(0)
    outputs = jax.vmap(lambda x: problem.simulated(member, problem.parameters(x)))(positions[0])
    emulated, linear, found = (
        problem.emulator_error(member, problem.parameters(centre)),
        seen.linear(centre),
        [],
    )
    for index, (series, record, drawn) in enumerate(zip(problem.series, member.records, outputs)):
        model, (factors, rest), mean = seen.models[index], emulated[index], drawn.mean(0)
        scale, unsure = scales[index], jnp.sum(factors**2, axis=1) + rest
        if series.settings.kind == BILLS:
            model = error_model(series, record, replace(seen.readings[index], observed=mean))
            scale = jnp.where(jnp.isnan(scale), jnp.stack([model.zero, model.typical]), scale)
            model = replace(model, zero=scale[0], typical=scale[1])
        own, key = (
            own_draws(seen, index, positions),
            jax.random.fold_in(jax.random.key(seed), index),
        )
        sd = jnp.sqrt(drawn.var(0) + unsure)
        if isinstance(model, Drift) or series.settings.kind == BILLS:
            variances = new_readings(seen, index, model, drawn, own, key)[2]
            expected, error_sd = mean, jnp.exp(jnp.log(variances).mean(0) / 2)
            low, high = _mixture_interval(drawn, jnp.sqrt(variances + unsure))
        else:
            drawn += jnp.sqrt(unsure) * jax.random.normal(key, drawn.shape)
            sample, centres, _ = new_readings(seen, index, model, drawn, own, key)
            expected, error_sd = centres.mean(0), 1.25 * jnp.abs(sample - centres).mean(0)
            ordered, outside = jnp.sort(sample, axis=0), int(ENDS_95[0] * (len(sample) + 1))
            low, high = ordered[outside - 1], ordered[-outside]
        residual = mean[:0]
        if root.size:
            at = functools.partial(
                _projected_residual,
                seen,
                index,
                model,
                own=own.mean(0),
                root=root,
                link=(expected - mean, error_sd),
            )
            residual = jax.vmap(at)(positions[0][:_RESIDUAL_DRAWS, : problem.count]).mean(0)
        found.append(
            Band(
                mean,
                sd,
                expected,
                error_sd,
                low,
                high,
                linear[index].slopes,
                factors,
                residual,
                scale,
            )
        )
    return found
