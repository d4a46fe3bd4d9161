"""Warnings about a finished fit, each with its figure and a next step."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from calibro_jax._analysis.inputs import Prepared
from calibro_jax._analysis.propagation import in_chunks
from calibro_jax._analysis.records import FitRecord, SeriesRecord
from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import Notice
from calibro_jax._model.surrogate import Emulated
from calibro_jax._sampling.weights import moments


def piled_bounds(record: FitRecord) -> list[str | None]:
    """Per parameter, the bound of its prior that the data push it against, or None.

    The posterior must hug the bound and fall away from it as fast as a half-normal does, so
    that a peak merely near a bound does not count. Nor does a prior that itself lives there.
    """
    mean, covariance = moments(record.draws, record.posterior.weights)
    typical = record.priors.table.quantile(np.array([[0.5]]))[0]
    sides: list[str | None] = [None] * len(mean)
    for side, bound in zip(("lower", "upper"), record.priors.support):
        distance = np.abs(mean - bound)
        piled = distance < np.minimum(
            1.25 * np.sqrt(np.diag(covariance)), 0.25 * abs(typical - bound)
        )
        for index in np.flatnonzero(piled & np.isfinite(bound)):
            sides[index] = side
    return sides


def _parameter_notices(record: FitRecord) -> Iterator[Notice]:
    priors = record.priors
    mean, covariance = moments(record.draws, record.posterior.weights)
    sd = np.sqrt(np.diag(covariance))
    centre = priors.table.quantile((np.arange(200)[:, None] + 0.5) / 200).mean(0)
    kept, moved = sd / priors.spread, np.abs(mean - centre) / priors.spread
    for index, (name, side) in enumerate(zip(priors.names, piled_bounds(record))):
        low, high = priors.ranges[:, index]
        if side is not None:
            bound = priors.support[int(side == "upper"), index]
            # The range is only moved, since a change of its width would sway the Bayes factor.
            shift = 0.75 * (high - low) if side == "upper" else -0.75 * (high - low)
            if low >= 0:
                shift = max(shift, -0.95 * low)
            step = (
                f"If physics allows, try a variant with the range moved to {low + shift:.4g} to "
                f"{high + shift:.4g}."
                if shift
                else "Try a variant without it."
            )
            message = f"{name!r} is piled against its {side} bound, {bound:.4g}. {step}"
            yield Notice("at_bound", message, float(bound))
        elif kept[index] > 0.9 and moved[index] < 0.3:
            message = (
                f"The data hardly inform {name!r}: its posterior keeps {min(kept[index], 1):.0%} of "
                "the prior's sd. Fix it at a known value, or measure something that depends on it."
            )
            yield Notice("uninformed", message, float(kept[index]))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.outer(sd, sd)
    for first, second in zip(*np.nonzero(np.triu(np.abs(correlation) > 0.9, 1))):
        message = (
            f"{priors.names[first]!r} and {priors.names[second]!r} trade off (correlation "
            f"{correlation[first, second]:+.2f}): the data fix a combination of them far better "
            "than either. Measure one separately, or add a series that tells them apart."
        )
        yield Notice("trade_off", message, float(correlation[first, second]))


def emulator_share(series: SeriesRecord, surrogate: Emulated, draws: np.ndarray) -> float:
    """The emulator's error over the posterior, in units of the error that the fit must bear anyway.

    It is the length of the error vector, since an error spread thinly over many steps moves the
    parameters as much as one that is concentrated. What lies outside the basis is spread over
    directions that the parameters barely reach, so it counts per step, from a quarter of the noise.
    """
    usable = series.measured._usable
    noise = max(series.error.widened_variance, series.error.total_variance)
    variance = np.mean([v[:, usable].mean(0) for _, v in in_chunks(surrogate, draws[:128])], axis=0)
    truncation = surrogate.truncation[usable]
    inside = max((variance - truncation).sum(), 0) / min(draws.shape[1], series.basis.shape[1])
    return float(np.sqrt((inside + 16 * truncation.mean()) / noise))


def _series_notices(
    record: FitRecord, series: SeriesRecord, prepared: Prepared, draws: np.ndarray
) -> Iterator[Notice]:
    name, error, measured = series.name, series.error, series.measured
    noise = noise_prior(measured, record.method == "paper")
    usable = noise.weight > 0
    margin = 4 * np.sqrt(error.white_variance) / noise.weight[usable]
    outputs, observed = prepared.outputs[:, usable], measured.observed[usable]
    # Runs near the edge of the priors are rare, so the envelope is given some slack.
    margin += outputs.std(0)
    outside = np.mean((observed < outputs.min(0) - margin) | (observed > outputs.max(0) + margin))
    if outside > 0.05:
        message = (
            f"{outside:.0%} of the measurements of {name!r} lie outside the range of all the runs. "
            "Check the units and the alignment in time, then widen the priors or add what the "
            "model lacks."
        )
        yield Notice("outside_envelope", message, float(outside))

    if isinstance(prepared.surrogate, Emulated):
        share = emulator_share(series, prepared.surrogate, draws)
        if share > 1:
            message = (
                f"The emulator of {name!r} is too coarse for these data: over the posterior its "
                f"error weighs {share:.1f} times as much as the measurements', and widens the "
                "intervals. Add runs where `fit.propose_runs` suggests, or narrow the priors."
            )
            yield Notice("emulator_coarse", message, share)

    # A slow error is the model's, so only a residual that is white can show the noise to be louder.
    seen = error.white_variance if error.structured else error.total_variance
    too_quiet, free = error.total_variance < noise.sd**2, error.degrees_of_freedom
    ratio = np.sqrt((error.total_variance if too_quiet else seen) / noise.sd**2)
    chance = special.chdtr(free, free * ratio**2)
    if (
        noise.stated
        and (ratio < 1 / 1.3 and too_quiet or ratio > 1.3)
        and not 1e-3 < chance < 0.999
    ):
        message = (
            f"The noise sd of {name!r} was stated as {noise.sd:.3g}, but the residual shows about "
            f"{ratio * noise.sd:.3g}. Check the sensor's figure, or leave noise_sd out."
        )
        yield Notice("noise_mismatch", message, float(ratio * noise.sd))

    confirmed = [cause for cause in error.causes if cause.confirmed]
    if confirmed:
        size = np.sqrt(max(error.total_variance - error.white_variance, 0))
        message = (
            f"The error of {name!r} (about {size:.2g} beyond the noise) depends on "
            f"{', '.join(repr(cause.boundary) for cause in confirmed)}. The parameters have absorbed "
            "some of that fault, so they may be biased beyond their intervals. Improve how the "
            f"model responds to {confirmed[0].boundary!r}, and compare the variants."
        )
        yield Notice("biased_parameters", message, float(size))
    for group in dict.fromkeys(tuple(sorted((c.boundary, *c.alike))) for c in confirmed if c.alike):
        message = (
            f"{' and '.join(map(repr, group))} are too alike in these data to tell which causes the "
            f"error of {name!r}. Try an upgrade for each, or measure while they differ."
        )
        yield Notice("alike_causes", message, float(len(group)))
    if error.unexplained_sd > 0.3 * np.sqrt(error.white_variance):
        widened = "The intervals allow for it. " if record.method == "robust" else ""
        message = (
            f"{name!r} has a structured error of sd {error.unexplained_sd:.2g} that no boundary "
            f"condition explains. {widened}Look for sensor drift, a wrong initial state, or a "
            "condition that was not passed."
        )
        yield Notice("unexplained_error", message, error.unexplained_sd)
    if error.too_short:
        message = (
            f"{name!r} has only {usable.sum()} measurements, too few to judge model error by. The "
            "intervals assume that there is none: treat them as the narrowest plausible, or add data."
        )
        yield Notice("short_series", message, float(usable.sum()))


def diagnose(record: FitRecord, prepared: list[Prepared], draws: np.ndarray) -> list[Notice]:
    """Every warning that the results call for. ``draws`` are equally weighted."""
    notices = [
        notice
        for series, each in zip(record.series, prepared)
        for notice in _series_notices(record, series, each, draws)
    ]
    return notices + list(_parameter_notices(record))
