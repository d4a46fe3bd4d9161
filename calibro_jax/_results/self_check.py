"""A fit's answer beside plain least squares on the same simulator."""

from collections.abc import Iterator

import numpy as np

from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries

_MUCH_WORSE = 1.5  # times the RMSE of least squares: the widening itself allows 1.15
_VISIBLE = 0.05  # of the readings' sd: a smaller excess error cannot be seen in a plot
_TOTAL = 0.05  # of the readings' total: the limit of ASHRAE Guideline 14
_CHANCE_SDS = 3.0  # Noise alone seldom moves a total further.
_ADVICE = (
    "Priors that disagree with the measurements, or an emulator that is too coarse, can do that. "
    "Do not rely on this fit: widen the priors, or add runs."
)


def _series_notices(series: FittedSeries, explained: bool) -> Iterator[Notice]:
    record, error, noise = series.gaussian, series.error, noise_prior(series.gaussian)
    usable = noise.weight > 0
    fitted, weight = record._transformed[usable], noise.weight[usable]
    ours = np.mean((weight * (fitted - series.mean[usable])) ** 2)
    # Least squares fits some of the noise too, which its variance here is corrected for.
    theirs = max(error.total_variance, noise.stated * noise.sd**2)
    if ours > _MUCH_WORSE**2 * theirs and ours - theirs > (_VISIBLE * np.std(weight * fitted)) ** 2:
        ratio = float(np.sqrt(ours / np.mean((weight * error.residual[usable]) ** 2).clip(1e-300)))
        message = (
            f"This fit follows {series.name!r} much worse than the simulator can: its error is "
            f"{ratio:.2g} times that of least squares. {_ADVICE}"
        )
        yield Notice("worse_than_least_squares", message, ratio)
        return
    observed = series.measured.observed[usable]
    best = series.as_read(record._transformed - error.residual)[usable]
    bias, least = (
        np.sum(observed - each) / np.abs(observed).sum()
        for each in (series.fitted_values[usable], best)
    )
    chance = _CHANCE_SDS * np.std(observed - best) / np.sqrt(len(best)) / np.abs(observed).mean()
    said = f"This fit's total of {series.name!r} is {abs(bias):.0%} too {'low' if bias > 0 else 'high'}"
    if abs(bias) - abs(least) > max(_TOTAL, chance * noise.stated):
        message = f"{said}, where least squares misses by {abs(least):.0%}. {_ADVICE}"
        yield Notice("misses_total", message, float(bias))
    elif abs(bias) > max(_TOTAL, chance) and not (explained or record.transform or series.working):
        message = (
            f"{said}, and least squares misses it too. Within these priors the simulator cannot match "
            "both the level and the shape: widen the priors, or add what the model lacks."
        )
        yield Notice("misses_total", message, float(bias))


def in_other_units(model: FittedModel) -> bool:
    """Whether a series seems to be in another unit than its runs."""
    return any(fault.code == "unit_mismatch" for s in model.series for fault in s.error.faults)


def self_check(model: FittedModel) -> Iterator[Notice]:
    """Warnings where the posterior's mean series is far from what the simulator can give."""
    for series in () if in_other_units(model) else model.series:
        yield from _series_notices(series, bool(series.error.faults))
