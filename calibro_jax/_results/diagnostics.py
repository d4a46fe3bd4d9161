"""Warnings about a finished fit, each with its figure and a next step."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._diagnosis.analysis import RecordFault
from calibro_jax._diagnosis.candidates import TREND
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._emulator.propagation import in_chunks
from calibro_jax._errors import Notice, rounded
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.bounds import piled_sides
from calibro_jax._results.changes import change_notices
from calibro_jax._results.expectation import emulated, expected_rmse, rmse_of
from calibro_jax._results.likelihood_advice import count_notices, likelihood_notices
from calibro_jax._results.self_check import in_other_units, self_check
from calibro_jax._runtime.arrays import CHUNK
from calibro_jax._sampling.weights import moments

_RANGE_SHIFT = 0.75  # of its width: the suggested range still overlaps the old one
_LARGEST_DROP = 0.95  # of a positive lower bound, so that the suggested range stays positive
# A parameter is uninformed if it keeps this share of its prior's sd, and moves by under so many.
_UNINFORMED_SD, _UNINFORMED_SHIFT = 0.9, 0.3
_UNINFORMED_RANK_SD = (
    0.8  # likewise of its quantiles under the prior, which leave a long tail no say
)
# While a search closes in, its emulator's error falls with about this power of the runs. It is the median
# over 62 stages of 9 searches of the hard posteriors. Nine in ten took half to twice the runs that it implies.
_ERROR_POWER = 4.0
# Of its prior's: an interval then spans over four fifths of a uniform range
_UNIDENTIFIED_SD = 0.75
_TRADE_OFF = 0.9  # At this correlation, fixing one parameter would more than halve the other's sd.
_TRUNCATION_WEIGHT = 4**2  # What lies outside the basis matters from a quarter of the noise.
_BLURRING = 2.0  # An emulator's squared error at one place is seldom more times its variance.
_MEAN_RMSE = 1.25  # over the best fit's: beyond the 15% that widening may add
_MOST_NAMED_SINGLY = 3  # uninformed parameters; more share one warning
_ALL_SEASONS = 320  # days: eleven bills still see every season
_NOTABLE_ERROR = 0.3  # noise sd: a smaller slow error adds under 10% to the variance


def piled_bounds(model: FittedModel) -> list[str | None]:
    """Per parameter, the bound of its prior that the data push it against, or None."""
    mean, covariance = moments(model.draws, model.posterior.weights)
    return piled_sides(model.priors, mean, np.sqrt(np.diag(covariance))).tolist()


def unidentified(model: FittedModel) -> tuple[str, ...]:
    """The parameters whose corrected posterior is nearly as wide as their prior."""
    corrected = model.corrected
    sd = np.sqrt(np.diag(moments(corrected.draws, corrected.posterior.weights)[1]))
    wide = (sd > _UNIDENTIFIED_SD * model.priors.spread) & ~_held(model)
    return tuple(name for name, is_wide in zip(model.priors.names, wide) if is_wide)


def _corrected_advice(model: FittedModel) -> str:
    if model.correction is None:
        return ""
    names = ", ".join(map(repr, unidentified(model)))
    left = f"They leave {names} unidentified" if names else "They still identify every parameter"
    return f"For their physical values, use the intervals of `fit.corrected`, which allow for the fault. {left}. "


def _held(model: FittedModel) -> np.ndarray:
    """True for each parameter that screening has taken out of every emulator, if there are several."""
    used = [k.roughness > 0 for s in model.series if s.training for k in s.training.kernels]
    held = ~np.any(used, axis=0) if used else np.zeros(len(model.priors.names), bool)
    held[len(model.simulator_priors.names) :] = False
    return held & (held.sum() > _MOST_NAMED_SINGLY)


def _is_like_its_prior(model: FittedModel) -> np.ndarray:
    """True for each parameter whose prior's quantiles are still spread evenly, as over decades of a rate."""
    edges = model.priors.table.marginal_quantile(np.linspace(0, 1, 101)[1:-1])
    ranks = np.transpose(
        [np.searchsorted(e, z) / 100 + 0.005 for e, z in zip(edges.T, model.draws.T)]
    )
    mean, covariance = moments(ranks, model.posterior.weights)
    even = (12 * np.diag(covariance) > _UNINFORMED_RANK_SD**2) & (
        12**0.5 * abs(mean - 0.5) < 2 * _UNINFORMED_SHIFT
    )
    return even | model.priors.table.discrete


def is_uninformed(model: FittedModel) -> np.ndarray:
    """True for each parameter whose posterior is hardly other than its prior."""
    priors, (mean, covariance) = model.priors, moments(model.draws, model.posterior.weights)
    kept, moved = (
        np.array([np.sqrt(np.diag(covariance)), np.abs(mean - priors.mean)]) / priors.spread
    )
    return (kept > _UNINFORMED_SD) & (moved < _UNINFORMED_SHIFT) & _is_like_its_prior(model)


def runs_to_resolve(model: FittedModel, share: float) -> int:
    """Roughly how many runs in all would bring the emulator's error down from ``share`` to a half."""
    training = model.series[0].overview or model.series[0].training
    assert training is not None
    wanted = len(training.design) * (2 * share) ** (1 / _ERROR_POWER)
    return int(-(-max(wanted, len(training.design) + 2 * len(model.priors.names)) // 10) * 10)


def _parameter_notices(model: FittedModel, coarse: float) -> Iterator[Notice]:
    """``coarse`` is the emulator's error over the measurements', where that is over 1, and else 0."""
    priors = model.priors
    mean, covariance = moments(model.draws, model.posterior.weights)
    sd = np.sqrt(np.diag(covariance))
    kept, uninformed = sd / priors.spread, is_uninformed(model)
    if (held := _held(model)).any():
        names = ", ".join(repr(name) for name, taken in zip(priors.names, held) if taken)
        message = (
            f"{held.sum()} of the {len(held)} parameters do nothing to speak of near the posterior, "
            f"and are held at their priors: {names}. If one should matter, check its spelling."
        )
        yield Notice("inert_parameters", message, float(held.sum()))
        uninformed &= ~held
    if coarse and uninformed.any():
        names = ", ".join(repr(name) for name, wide in zip(priors.names, uninformed) if wide)
        message = (
            f"The posterior of {names} is as wide as the prior, but the emulator is too coarse to tell whether "
            f"the data inform it. About {runs_to_resolve(model, coarse)} runs in all, aimed by `max_runs`, "
            "should show that."
        )
        yield Notice("unresolved_parameters", message, float(uninformed.sum()))
        uninformed[:] = False
    sides = piled_bounds(model)
    for index, (name, side) in enumerate(zip(priors.names, sides)):
        low, high = priors.ranges[:, index]
        if side is not None:
            bound = priors.support[int(side == "upper"), index]
            # The range is only moved, since a change of its width would sway the Bayes factor.
            shift = _RANGE_SHIFT * (high - low) * (1 if side == "upper" else -1)
            if low >= 0:
                shift = max(shift, -_LARGEST_DROP * low)
            step = (
                f"If physics allows, try a variant with the range moved to {low + shift:.4g} to "
                f"{high + shift:.4g}."
                if shift
                else "Try a variant without it."
            )
            message = (
                f"{name!r} is piled against its {side} bound, {bound:.4g}. Its true value may lie beyond, "
                f"with other parameters making up for that. {step}"
            )
            yield Notice("at_bound", message, float(bound))
    if (uninformed := uninformed & np.equal(sides, None)).any():  # type: ignore[call-overload]
        names = ", ".join(repr(name) for name, wide in zip(priors.names, uninformed) if wide)
        message = (
            f"The data hardly inform {names}: at least {min(kept[uninformed].min(), 1):.0%} of the prior's sd is "
            "left. Such an estimate only repeats what you assumed. Fix the parameter at a known value, or "
            "measure something that depends on it."
        )
        yield Notice("uninformed", message, float(kept[uninformed].min()))
    yield from _trade_offs(model, covariance)


def _trade_offs(model: FittedModel, covariance: np.ndarray) -> Iterator[Notice]:
    priors, sd = model.priors, np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.outer(sd, sd) * np.outer(*[~priors.table.discrete] * 2)
    pairs = {
        f"{priors.names[first]!r} and {priors.names[second]!r}": float(correlation[first, second])
        for first, second in zip(*np.nonzero(np.triu(np.abs(correlation) > _TRADE_OFF, 1)))
        if not any({first, second} <= group for group in priors.joint_groups)
    }
    if pairs:
        said = " ".join(f"{pair} trade off (correlation {r:+.2f})." for pair, r in pairs.items())
        message = (
            f"{said} The data fix a combination of such a pair far better than either. Measure one "
            "separately, or add a series that tells them apart."
        )
        yield Notice("trade_off", message, max(pairs.values(), key=abs))


def _emulator_variance(model: FittedModel, series: FittedSeries) -> tuple[float, float]:
    """Over the posterior: that inside the basis, summed over the steps, and that outside, per step."""
    if series.training is None:
        return 0.0, 0.0
    usable, surrogate = series.measured._usable, series.training.emulator
    chunks, squares = (
        in_chunks(surrogate, model.sample(CHUNK)),
        noise_prior(series.gaussian).weight ** 2,
    )
    variance = np.mean([(squares * v)[:, usable].mean(0) for _, v in chunks], axis=0)
    truncation = (squares * surrogate.truncation)[usable]
    return max((variance - truncation).sum(), 0), truncation.mean()


def _share(
    model: FittedModel, series: FittedSeries, inside: float, outside: float, borne: float
) -> float:
    """The emulator's error over the posterior, in units of an error of variance ``borne``.

    It is the length of the error vector, since an error spread thinly over many steps moves the
    parameters as much as one that is concentrated. What lies outside the basis is spread over
    directions that the parameters barely reach, so it counts per step.
    """
    inside /= min(len(model.priors.names), series.basis.shape[1])
    return float(np.sqrt((inside + _TRUNCATION_WEIGHT * outside) / borne))


def _coarse_notice(model: FittedModel, name: str, share: float) -> Notice:
    expected = expected_rmse(replace(model, several=True))
    low, high = expected.interval[name]  # type: ignore[misc, call-overload]
    message = (
        f"The emulator of {name!r} is too coarse for these data: over the posterior its error weighs "
        f"{share:.1f} times as much as the measurements', and widens the intervals. At the best "
        f"estimate, expect an RMSE of {low:.3g} to {high:.3g} from the simulator itself. Add "
        "runs near the posterior, by `max_runs` or where `fit.propose_runs` suggests: it may take about "
        f"{runs_to_resolve(model, share)} in all."
    )
    return Notice("emulator_coarse", message, share)


def _mean_notices(model: FittedModel) -> Iterator[Notice]:
    """On a curved ridge, or between two modes, the parameters' means do not fit together."""
    points = np.vstack([model.posterior.weights @ model.draws, model.sample(CHUNK - 1)])
    for series in model.series:
        found = rmse_of(series, emulated(model, series, points)[0])
        if found[0] > _MEAN_RMSE * np.quantile(found[1:], 0.9):
            message = (
                f"With every parameter at its mean, the RMSE of {series.name!r} is about {found[0]:.3g}, "
                f"against {np.median(found[1:]):.3g} for a posterior draw: the posterior is curved or "
                f"has several modes. Run the simulator at the best estimate, or at draws."
            )
            yield Notice("mean_fits_poorly", message, float(found[0]))


def upgrade(cause: Cause, measured: Measurements, spelled: Callable[[str], str] = repr) -> str:
    """What to build next, for a confirmed cause."""
    name = cause.boundary
    if cause.scales:
        return f"Let {' and '.join(map(spelled, cause.scales))} depend on {spelled(name)}"
    if name in measured.boundary:
        return f"Improve how the model responds to {spelled(name)}"
    if name == TREND:
        return "Check the sensor for drift, or add what changes slowly to the model"
    return f"Add what follows the {name} to the model, such as occupants or a timer"


def _bill_notices(series: FittedSeries) -> Iterator[Notice]:
    error, measured = series.error, series.measured
    for step in error.estimated:
        first, second = measured.periods[step], measured.periods[step + 1]
        message = (
            f"The bills of {series.name!r} that start on {first.left:%Y-%m-%d} and {second.left:%Y-%m-%d} "
            "miss in opposite directions, as they would if the read between them was estimated. Only "
            'their sum was fitted. If the read was real, set outliers="keep".'
        )
        yield Notice("estimated_read", message, float(step))
    steps = measured._dated_steps()
    days = np.inf if steps is None else (steps.right.max() - steps.left.min()).days
    if days < _ALL_SEASONS and (count := int(measured._usable.sum())):
        message = (
            f"The {count} periods of {series.name!r} span only {days} days. The model is untested in the "
            "other seasons, so a year's use or saving may lie outside its interval. Fit a whole year."
        )
        yield Notice("short_series", message, float(count))


def _series_notices(model: FittedModel, series: FittedSeries) -> Iterator[Notice]:
    name, error, measured = series.name, series.error, series.measured
    noise = noise_prior(series.gaussian)
    usable = noise.weight > 0
    inside, outside = _emulator_variance(model, series)
    excess = error.total_variance - (error.white_variance if error.structured else noise.sd**2)
    # The residual is the emulator's, so what its own error could make of it is no finding.
    blurred = 0 < excess < _BLURRING * (inside / usable.sum() + outside)
    borne = error.total_variance if blurred else max(error.widened_variance, error.total_variance)
    if (share := _share(model, series, inside, outside, borne)) > 1:
        yield _coarse_notice(model, name, share)
    blurred = blurred or share > 1 and excess <= 0
    if not (blurred or error.faults):
        yield from likelihood_notices(series)

    confirmed = [cause for cause in error.causes if cause.confirmed]
    if confirmed:
        size = series.stretch * np.sqrt(max(error.total_variance - error.white_variance, 0))
        message = (
            f"The error of {name!r} depends on "
            f"{', '.join(repr(cause.boundary) for cause in confirmed)}. The parameters have absorbed "
            "some of that fault, so they may be biased beyond their intervals. "
            f"{_corrected_advice(model)}{upgrade(confirmed[0], measured)}, and compare the variants."
        )
        yield Notice("biased_parameters", message, float(size))
    for group in dict.fromkeys(tuple(sorted((c.boundary, *c.alike))) for c in confirmed if c.alike):
        message = (
            f"{' and '.join(map(repr, group))} are too alike in these data to tell which causes the "
            f"error of {name!r}. Either may be what the model lacks. Try a variant for each, or measure "
            "while they differ."
        )
        yield Notice("alike_causes", message, float(len(group)))
    if not blurred and error.unexplained_sd > _NOTABLE_ERROR * np.sqrt(error.white_variance):
        widened = "The intervals allow for it. " * (model.method == "robust")
        if series.working is not None:
            widened = (
                "This likelihood takes the errors as independent, so the intervals are too narrow. "
            )
        message = (
            f"The error of {name!r} has a slow part, with an sd of "
            f"{rounded(series.stretch * error.unexplained_sd, 2)}, that no boundary condition explains. "
            f"{widened}Look for sensor drift, a wrong initial state, or a condition that was not passed."
        )
        yield Notice("unexplained_error", message, series.stretch * error.unexplained_sd)
    if error.covariance is not None:
        yield from _bill_notices(series)
    elif error.too_short and not measured._is_named:
        message = (
            f"{name!r} has only {usable.sum()} measurements, too few to judge model error by. The "
            "intervals assume that there is none: treat them as the narrowest plausible, or add data."
        )
        yield Notice("short_series", message, float(usable.sum()))


def fault_notice(name: str, fault: RecordFault) -> Notice:
    """The warning for a fault of the record."""
    message = (
        f"The measurements of {name!r} {fault.finding}. So the parameters cannot be relied on. "
        f"{fault.remedy}"
    )
    return Notice(fault.code, message, fault.size)


def with_diagnosis(model: FittedModel) -> FittedModel:
    """The model with every warning that its results call for."""
    found = [notice for series in model.series for notice in _series_notices(model, series)]
    faults = [fault_notice(s.name, fault) for s in model.series for fault in s.error.faults]
    # All that the fit says of the model and the priors follows from a wrong unit.
    if in_other_units(model):
        rest = (notice for notice in model.notices if notice.code != "outside_envelope")
        return replace(model, notices=(*faults, *rest))
    return replace(
        model,
        notices=(
            *self_check(model),
            *(notice for series in model.series for notice in count_notices(series)),
            *faults,
            *change_notices(model),
            *model.notices,
            *found,
            *_mean_notices(model),
            *_parameter_notices(
                model, max((n.figure or 0 for n in found if n.code == "emulator_coarse"), default=0)
            ),
        ),
    )
