"""``"auto"`` inside a compiled program: the error that a series shows, and the likelihood that allows for it.

As in a single fit, the centre is that of least squares, and the error only sets the width. Near the fit
the simulator is linear, so the parameters can be integrated out while the error's own are sampled.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from calibro_jax._diagnosis import bills, widening
from calibro_jax._likelihoods.bills import Bills
from calibro_jax._likelihoods.interface import Gaussian, Likelihood, Readings
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._runtime.small_matrices import (
    Normal,
    cholesky,
    log_diagonal,
    orthonormal,
    small_gaussian_terms,
    span,
    whiten,
)

_GAUSSIAN = 1e6  # A Gamma shape that makes a Student-t density Gaussian.
_TURNS = (
    2  # of orthogonal iteration; a Jacobian's singular values lie so far apart that few are enough
)


class Linear(NamedTuple):
    """A series near the fit: ``fitted + slopes @ (x - at)``."""

    fitted: Array  # (N,)
    slopes: Array  # (N, P)
    at: Array  # (P,)

    def miss(self, readings: Readings, x: Array) -> Array:
        """(N,), at scores x."""
        return (readings.weight > 0) * (readings.observed - self.fitted) - self.slopes @ (
            x - self.at
        )


def marginal_log_prob(
    likelihood: Likelihood, readings: Readings, linear: Linear, prior: Normal, own: Array
) -> Array:
    """The density of the readings, with the parameters integrated out. Levels stay those of the fit."""
    moved = replace(readings, observed=linear.fitted + linear.miss(readings, prior.mean))
    count = len(prior.mean)
    output = Gaussian(
        offset=linear.fitted,
        basis=linear.slopes @ prior.root,
        coefficients=jnp.zeros(count),
        variances=jnp.ones(count),
        step_variance=0 * linear.fitted,
        slight=False,
        gaussian_terms=small_gaussian_terms,
    )
    return likelihood.log_prob(moved, output, own)


def with_free_total(
    model: Bills, readings: Readings, linear: Linear, prior: Normal, varying: Array
) -> tuple[Readings, Linear, Normal]:
    """A member's bills as their error is judged: with its total left free, and as shares of its own level.

    Bills cannot tell a lasting error from a home that is unlike the others. Taken for error, such differences
    would narrow the population, and then look still more like error.
    """
    seen = readings.weight > 0
    slope = varying * (seen @ linear.slopes)
    added = jnp.outer(slope, slope) / (slope @ slope + 1e-300)
    read, fitted = (
        seen @ jnp.abs(each - model.zero) for each in (readings.observed, linear.fitted)
    )
    raised = (
        varying.any() * (read / (fitted + 1e-3 * read + 1e-300) - 1) * (linear.fitted - model.zero)
    )
    return (
        replace(readings, observed=readings.observed + raised),
        linear._replace(fitted=linear.fitted + raised),
        prior._replace(root=cholesky(prior.root @ prior.root.T + added)[0]),
    )


class Precision(NamedTuple):
    """``W (I + columns @ inner @ columns.T) W``, for a diagonal W."""

    weight: Array  # (N,)
    columns: Array  # (N, k)
    inner: Array  # (k, k)

    def squares(self, misses: Array) -> Array:
        """The quadratic form: a number for misses (N,), and (m, m) for (N, m)."""
        weighted = misses.T * self.weight
        inside = weighted @ self.columns
        return weighted @ weighted.T + inside @ self.inner @ inside.T


class LogError(NamedTuple):
    """As `Widened` has it: normal errors whose precision has a Gamma prior, to which model error adds."""

    precision: Precision
    count: Array
    shape: Array
    rate: Array
    added: Array  # to the shape, by further readings that all have the widened variance
    widened: Array
    total: Array  # the variance of the best fit's residual
    least_square: Array

    def _gamma(self) -> tuple[Array, Array]:
        return self.shape + self.added + self.count / 2, self.rate + self.added * self.widened

    def log_prob(self, miss: Array) -> Array:
        """Up to a constant."""
        power, rate = self._gamma()
        return -power * jnp.log1p(self.precision.squares(miss) / (2 * rate))

    def scale(self, miss: Array) -> Array:
        """The factor on ``precision`` near such a miss."""
        power, rate = self._gamma()
        return power / (rate + self.precision.squares(miss) / 2)

    def centred(self, misses: Array, weights: Array, left: Array) -> "LogError":
        """Widened only as far as the mean of a pilot's draws (n, N) still fits."""
        ratio = jnp.sum((self.precision.weight * (weights @ misses)) ** 2) / self.least_square
        return self._replace(
            widened=widening.tolerable_widening(self.widened, self.total, ratio, jnp)
        )


class BillsError(NamedTuple):
    """A covariance with the centre of quasi-Poisson least squares, and that estimate's true spread."""

    precision: Precision
    total_variance: Array  # of the error of the summed bills
    allowed: Array  # how far their total may be missed
    tilt: Array

    def log_prob(self, miss: Array) -> Array:
        """Up to a constant."""
        return -self.precision.squares(miss) / 2 - self.tilt * miss.sum()

    def scale(self, miss: Array) -> Array:
        """The factor on ``precision``."""
        return 1.0

    def centred(self, misses: Array, weights: Array, left: Array) -> "BillsError":
        """Tilted, after the last pilot but one, so that its draws (n, N) would keep the total."""
        tilt = bills.tilt_of_total(misses.sum(1), weights, self.total_variance, self.allowed, jnp)
        return self._replace(tilt=jnp.where(left == 1, tilt, self.tilt))


ModelError = LogError | BillsError


def updated(
    error: ModelError, readings: Readings, linear: Linear, prior: Normal
) -> tuple[Normal, Array]:
    """The posterior of a linear simulator, and ln of the integral of `log_prob` over the prior."""
    slopes, miss = linear.slopes @ prior.root, linear.miss(readings, prior.mean)
    squares, move = error.precision.squares(slopes), prior.root[:, 0] * 0
    near = readings.observed - linear.fitted
    for _ in range(1 + isinstance(error, LogError)):
        scale = error.scale(near)
        factor, inverse = cholesky(jnp.eye(len(move)) + scale * squares)
        pull = scale * error.precision.squares(jnp.column_stack([slopes, miss]))[:-1, -1]
        pull += getattr(error, "tilt", 0.0) * slopes.sum(0)
        move = inverse.T @ (inverse @ pull)
        near = miss - slopes @ move
    log_integral = error.log_prob(near) - move @ move / 2 - log_diagonal(factor)
    return Normal(prior.mean + prior.root @ move, prior.root @ inverse.T), log_integral


class WhiteFit(NamedTuple):
    """The fit under white noise of the likeliest level."""

    residual: Array  # (N,), weighted
    variance: Array
    free: Array  # degrees of freedom
    log_prob: Array  # as `marginal_log_prob` gives it


def white_fit(readings: Readings, linear: Linear, prior: Normal) -> WhiteFit:
    """By restricted maximum likelihood. A reading of the stated or typical noise keeps it from zero."""
    r = readings
    slopes = r.weight[:, None] * (linear.slopes @ prior.root)
    miss, count = r.weight * linear.miss(r, prior.mean), len(prior.mean)
    gram, pull, spare = slopes.T @ slopes, miss @ slopes, 1e-3

    def step(variance: Array, _: None) -> tuple[Array, WhiteFit]:
        factor, inverse = cholesky(jnp.eye(count) + gram / variance)
        move = inverse.T @ (inverse @ pull) / variance
        residual, free = miss - slopes @ move, r.count - count + jnp.sum(inverse**2)
        value = -(residual @ residual / variance + move @ move + r.count * jnp.log(variance)) / 2
        value += r.log_weight + r.log_jacobian - r.count * LOG_ROOT_TWO_PI - log_diagonal(factor)
        variance = (residual @ residual + spare * r.noise_sd**2) / (free + spare)
        return variance, WhiteFit(residual, variance, free + spare, value)

    first = jnp.sum((r.weight * (r.observed - linear.fitted)) ** 2) / r.count
    steps = jax.lax.scan(step, first + spare * r.noise_sd**2, length=3)[1]
    return jax.tree.map(lambda each: each[-1], steps)


def log_error(
    readings: Readings, linear: Linear, prior: Normal, white: WhiteFit, ratio: Array, factors: Array
) -> LogError:
    """``ratio`` is twice the log likelihood ratio of a slow error, and ``factors`` (N, Q) make the emulator's."""
    r, total = readings, white.variance
    slopes = r.weight[:, None] * (linear.slopes @ prior.root)
    slopes /= jnp.minimum(r.noise_sd, jnp.sqrt(total))
    directions = slopes[:, jnp.argsort(-jnp.sum(slopes**2, axis=0))]
    directions = jax.lax.fori_loop(
        0, _TURNS, lambda _, old: orthonormal(slopes @ (slopes.T @ old)), orthonormal(directions)
    )
    sizes = jnp.sqrt(jnp.sum((slopes.T @ directions) ** 2, axis=0) + 1e-12)
    directions *= jnp.clip(2 * sizes / widening.ABSORBS_ERROR - 1, 0, 1)
    hidden = widening.hidden_variance(directions, white.residual, r.count, jnp)
    rank = jnp.maximum(r.count - white.free, 1e-3)
    widened, weight = widening.widened_variance(
        total, hidden, sizes, rank + white.free, rank, r.noise_sd, ratio, jnp
    )
    columns = r.weight[:, None] * factors
    inverse = (
        cholesky(total * jnp.eye(columns.shape[1]) + columns.T @ columns)[1]
        if columns.size
        else columns[:0]
    )
    size = r.shape + r.count / 2
    return LogError(
        precision=Precision(r.weight, columns, -inverse.T @ inverse),
        count=r.count,
        shape=r.shape,
        rate=r.rate * r.noise_sd**2,
        added=size * weight / (1 - weight + size / _GAUSSIAN),
        widened=widened,
        total=total,
        least_square=total * white.free,
    )


def _mean_covariance(model: Bills, r: Readings, fitted: Array, own: Array, weights: Array) -> Array:
    """Of the error (N, N), over weighted draws (n, 5) of its parameters."""
    new, fading, yearly, memory, floor = jnp.exp(own).T[:, :, None]
    level, place = model.levels(fitted, floor), jnp.cumsum(r.elapsed)
    waves, apart = model.harmonics(r.elapsed), jnp.abs(place[:, None] - place)
    noise = model.stated * (r.noise_sd / jnp.where(r.weight > 0, r.weight, 1)) ** 2
    covariance = jnp.diag(weights @ (new * level) ** 2 + noise)
    covariance += (waves @ waves.T) * ((weights[:, None] * yearly**2 * level).T @ level)
    scales = fading * level
    lasting = scales[:, :, None] * scales[:, None, :] * jnp.exp(-apart / memory[:, :, None])
    return covariance + jnp.tensordot(weights, lasting, 1)


def bills_error(
    model: Bills,
    readings: Readings,
    linear: Linear,
    own: Array,
    weights: Array,
    factors: Array,
    alone: Array,
) -> BillsError:
    """From weighted draws (n, 5) of the error's parameters. ``factors`` (N, Q) make the emulator's error."""
    r, seen = readings, readings.weight > 0
    covariance = _mean_covariance(model, r, linear.fitted, own, weights) + factors @ factors.T
    covariance = jnp.where(seen[:, None] & seen, covariance, jnp.diag(jnp.diagonal(covariance)))
    miss = seen * (r.observed - linear.fitted)
    # Where a bound holds the fit back, it leaves error that the parameters were trusted to take up.
    covariance *= jnp.maximum(
        1, alone * jnp.sum(whiten(covariance, miss[:, None])[1] ** 2) / r.count
    )
    weight = r.weight / jnp.sqrt(model.levels(linear.fitted, bills.LEAST_LEVEL))
    scaled, frame = (
        covariance * jnp.outer(weight, weight),
        span(weight[:, None] * linear.slopes),
    )
    inside, filled, spare = frame.T @ scaled @ frame, frame.T @ frame, 1e-3
    rest = jnp.trace(scaled) * (1 + spare / r.count) - jnp.trace(inside) + 1e-300
    rest /= r.count - jnp.trace(filled) + spare
    identity = jnp.eye(len(inside))
    inside = inside / rest + (identity - filled)
    inverse = cholesky(inside)[1]
    summed = seen * jnp.sqrt(rest) / jnp.where(seen, weight, 1)
    return BillsError(
        precision=Precision(weight / jnp.sqrt(rest), frame, inverse.T @ inverse - identity),
        total_variance=summed @ summed
        + (summed @ frame) @ (inside - identity) @ (summed @ frame)
        + 1e-300,
        allowed=jnp.abs(miss.sum()) + bills.TOLERATED_BIAS * model.typical * r.count,
        tilt=jnp.zeros(()),
    )
