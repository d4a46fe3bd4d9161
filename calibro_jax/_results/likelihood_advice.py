"""Warnings that a series' errors are not what its likelihood takes them for."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from calibro_jax._data.noise import noise_prior
from calibro_jax._diagnosis.distribution import counts, heavy_tails
from calibro_jax._diagnosis.fanning import fanning
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedSeries
from calibro_jax._screening.record import with_suspects

# A noise level is contradicted if it is off by this factor, and chance would do that so rarely.
_NOISE_FACTOR, _NOISE_CHANCE = 1.3, 1e-3


def count_notices(series: FittedSeries) -> list[Notice]:
    """A warning if ``"auto"`` was given what looks like counts."""
    measured, usable = series.measured, series.measured._usable
    if measured._is_named or measured.unit or series.error.covariance is not None:
        return []
    fitted = measured.observed - measured._in_own_units(series.error.residual)
    if not (counted := counts(measured.observed[usable], fitted[usable])):
        return []
    message = (
        f"{series.name!r} looks like counts, but was fitted with normal errors, which biases a fit where "
        f'counts are low. Try likelihood="{counted[0]}"{", without the transform" * bool(measured.transform)}.'
    )
    return [Notice("looks_like_counts", message, counted[1])]


def _shape_notices(series: FittedSeries) -> Iterator[Notice]:
    measured, error, name = series.measured, series.error, series.name
    weight, observed = noise_prior(measured).weight, measured.observed
    usable = weight > 0
    fitted = (observed - measured._in_own_units(error.residual))[usable]
    residual = (weight * error.residual)[usable]
    if (
        not measured.transform
        and observed[usable].min() >= 0
        and (fanned := fanning(fitted, residual))
    ):
        kind = fanned[0] if observed[usable].min() > 0 else "sqrt"
        message = (
            f"The noise of {name!r} is about {fanned[1]:.2g} times as large at its high values as "
            f'at its low ones, but is fitted as even. Fit again with transform="{kind}", and let '
            '`compare` choose between the two. Or try likelihood="proportional".'
        )
        yield Notice("noise_grows", message, fanned[1])
    elif not error.structured:
        spikes = with_suspects(measured, series.record)._transformed - series.mean
        rows = [
            each.rows
            for each in series.record.suspects
            if each.column is None and each.reason == "spike"
        ]
        if ratio := heavy_tails(np.concatenate([residual, *(spikes[each] for each in rows)])):
            message = (
                f"The errors of {name!r} have heavy tails: their sd is {ratio:.1f} times that of their bulk, so "
                'a few readings sway the fit. Try likelihood="student_t".'
            )
            yield Notice("heavy_tails", message, ratio)


def _level_notices(series: FittedSeries) -> Iterator[Notice]:
    error, noise, name = series.error, noise_prior(series.gaussian), series.name
    # A slow error is the model's, so only a residual that is white can show the noise to be louder.
    seen = error.white_variance if error.structured else error.total_variance
    too_quiet, free = error.total_variance < noise.sd**2, error.degrees_of_freedom
    ratio = float(np.sqrt((error.total_variance if too_quiet else seen) / noise.sd**2))
    counted = series.working is not None and series.working.counts
    far_off = ratio > _NOISE_FACTOR or too_quiet and ratio < 1 / _NOISE_FACTOR and not counted
    if (
        not (noise.stated and far_off)
        or _NOISE_CHANCE < special.chdtr(free, free * ratio**2) < 1 - _NOISE_CHANCE
    ):
        return
    if series.measured.noise_sd is not None and series.measured._likelihood_name != "proportional":
        stated = noise_prior(series.measured).sd
        source, step = (
            ("bootstrapped by `resample`", "State noise_sd for the averages")
            if series.measured._bootstrapped
            else (
                "stated",
                "State it for one fitted step, after any `resample`, or leave noise_sd out",
            )
        )
        message = (
            f"The noise sd of {name!r} was {source} as {stated:.3g}, but the residual shows about "
            f"{ratio * stated:.3g}. So the intervals rest on a wrong level. {step}."
        )
        yield Notice("noise_mismatch", message, ratio * stated)
    elif not too_quiet:
        step = (
            'likelihood="negative_binomial"'
            if series.measured.likelihood == "poisson"
            else "one that allows more"
        )
        message = (
            f"{name!r} scatters {ratio:.1f} times as much as its likelihood allows, so the intervals are "
            f"too narrow. Try {step}."
        )
        yield Notice("overdispersed", message, ratio)


def likelihood_notices(series: FittedSeries) -> Iterator[Notice]:
    """For a residual that is the record's own: neither the emulator's error nor a fault of the record."""
    if (
        not series.measured._is_named
        and series.error.covariance is None
        and not count_notices(series)
    ):
        yield from _shape_notices(series)
    yield from _level_notices(series)
