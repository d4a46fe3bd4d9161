"""What a retrofit saves, from runs of it and of the baseline at the same posterior draws."""

import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from calibro_jax._data import units
from calibro_jax._data.aggregation import outputs_over
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.acceptance import acceptance
from calibro_jax._sampling.estimate import ENDS_95
from calibro_jax._time import clock
from calibro_jax._time.periods import DAY, checked_periods, steps_of

FEWEST_DRAWS = 5  # Fewer give no interval to speak of.
_SHARE = re.compile(r" *(-?\d+(?:\.\d*)?) *% *")
_DOUBTS = {
    "simulator_disagrees": "the simulator does not bear the fit out",
    "biased_parameters": "the parameters make up for a fault of the model",
    "outside_envelope": "the runs do not reach the measurements",
    "parameter_changed": "a parameter changed during the record",
    "low_ess": "the posterior has too few draws",
}


def doubts_about(model: FittedModel, ignored: Collection[str] = ()) -> list[Notice]:
    """A warning if the model does not follow its measurements, or has any warning that bears on a saving."""
    if failed := [each.finding for each in acceptance(model).checks if not each.passes]:
        message = (
            f"The model does not follow the measurements. {' '.join(failed)} So its savings may lie far outside "
            "their intervals. Mend the model before you quote them."
        )
        return [Notice("model_fails", message)]
    codes = {notice.code for notice in model.notices} - set(ignored)
    doubts = [text for code, text in _DOUBTS.items() if code in codes]
    message = (
        f"In this fit, {', and '.join(doubts)}. So the savings are less sure than their intervals say. "
        "Act on the fit's warnings first."
    )
    return [Notice("doubtful_savings", message)] * bool(doubts)


def is_supported(savings: pd.DataFrame | None, passes: bool) -> bool:
    """Whether a table of savings comes from a model that follows its measurements, given whether the best does."""
    codes = {each.code for each in (() if savings is None else savings.attrs.get("warnings", ()))}
    return passes and "model_fails" not in codes


def interval(values: np.ndarray) -> tuple[float, float]:
    """A range that holds a further draw 95% of the time, however few these are."""
    count = len(values)
    low, high = np.quantile(values, ENDS_95, method="weibull")
    if (count + 1) * ENDS_95[0] < 1:  # Even the extremes of so few hold less.
        reach = (
            special.stdtrit(count - 1, 1 - ENDS_95[0]) * values.std(ddof=1) * np.sqrt(1 + 1 / count)
        )
        low, high = min(low, values.mean() - reach), max(high, values.mean() + reach)
    return float(low), float(high)


def checked_period(period: Any) -> pd.IntervalIndex | None:
    """From a user's ``(start, end)``. An end that is a date is included."""
    if period is None:
        return None
    try:
        start, end = (pd.DatetimeIndex([pd.Timestamp(str(each))]) for each in period)
    except (TypeError, ValueError):
        raise InputError(
            f'period must be a start and an end, such as ("2024-01-01", "2024-12-31"), not {period!r}.'
        ) from None
    return checked_periods(start, end, True)


def check_target(target: Any) -> None:
    """Refuse what is neither an amount nor a share, nor a dict of those."""
    for each in target.values() if isinstance(target, Mapping) else [target or 0]:
        number = isinstance(each, numbers.Real) and np.isfinite(float(each))
        if not number and not (isinstance(each, str) and _SHARE.fullmatch(each)):
            raise InputError(
                f'A target is an amount in the meter\'s unit, or a share such as "20%", not {each!r}.'
            )


def targets_of(target: Any, meters: list[str]) -> dict[str, float | str]:
    """By meter. Without one, it is any saving at all."""
    if isinstance(target, Mapping):
        for name in target.keys() - set(meters):
            raise InputError(
                f"There is a target for {name!r}, but no such meter. {did_you_mean(name, meters)}"
            )
        return {name: target.get(name, 0.0) for name in meters}
    if target and not isinstance(target, str) and len(meters) > 1:
        raise InputError(
            f'Say which meter the target of {target:g} is for, as in {{"{meters[0]}": {target:g}}}.'
        )
    return dict.fromkeys(meters, target or 0.0)


def combined_as(unit: str | None, fitted: Measurements | None) -> str:
    """How a series makes one figure: amounts and powers are summed, and levels are averaged."""
    if fitted is not None and fitted.aggregate in ("sum", "mean", "peak"):
        return fitted.aggregate
    unit = unit or (None if fitted is None else fitted.unit)
    level = unit and units.is_unit(unit) and not units.is_amount(unit) and not units.is_power(unit)
    return "mean" if level else "sum"


def total(
    series: pd.Series,
    stamp: str | None,
    fitted: Measurements | None,
    simulated_unit: str | None,
    period: pd.IntervalIndex | None,
    what: str,
) -> tuple[float, str | None, float]:
    """One run's figure, its unit and the days that it covers. The unit is the measurements', if any."""
    time, values = series.index, series.to_numpy()
    theirs = series.attrs.get("unit") or simulated_unit
    how, ours = combined_as(theirs, fitted), fitted is not None and fitted.unit or theirs
    known = theirs and ours and units.is_unit(theirs) and units.is_unit(ours)
    if how == "sum" and units.is_power(ours):
        theirs, ours, known = theirs or ours, "kWh", True
    heat = None if fitted is None else fitted.heat_content
    seconds = units.seconds_between(theirs, ours, heat)
    scale, shift = units.conversion(str(theirs), str(ours), seconds, heat) if known else (1.0, 0.0)
    if isinstance(time, pd.DatetimeIndex):
        steps = steps_of(time, series.attrs.get("stamp") or stamp)
        if period is not None:
            zoned = period.left.tz is None and time.tz is not None
            edges = (
                each.tz_localize(time.tz) if zoned else each for each in (period.left, period.right)
            )
            period = pd.IntervalIndex.from_arrays(*edges, closed="left")
            found = outputs_over(period, how, steps, values[None], seconds, what)[0][0, 0]
            return scale * found + shift, ours, period.length[0] / DAY
        lengths = np.asarray(steps.length.total_seconds())
    else:
        step = clock.seconds_per_step(time)
        if period is not None or seconds and step is None:
            raise InputError(
                f"To sum {what} over time, it needs dates. Return it as a pandas Series."
            )
        lengths = np.full(len(values), step or np.nan)
    values = values * lengths**seconds
    found = {
        "sum": values.sum(),
        "mean": np.average(values, weights=np.nan_to_num(lengths, nan=1.0)),
        "peak": values.max(),
    }[how]
    return scale * found + shift, ours, lengths.sum() / DAY.total_seconds()


def saving_row(before: np.ndarray, after: np.ndarray, target: float | str) -> dict[str, Any]:
    """From the totals (n,) of the baseline and of a retrofit."""
    saved = before - after
    share = _SHARE.fullmatch(target) if isinstance(target, str) else None
    wanted = float(share[1]) / 100 * before if share else np.full(len(saved), float(target))
    low, high = interval(saved)
    return {
        "baseline": before.mean(),
        "mean": saved.mean(),
        "sd": saved.std(ddof=1),
        "low": low,
        "high": high,
        "share": saved.mean() / (before.mean() or np.nan),
        "target": wanted.mean(),
        "chance": float(np.mean(saved > wanted)),
        "draws": len(saved),
    }
