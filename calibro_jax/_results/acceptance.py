"""Whether a calibrated model follows its measurements, and by which test."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import DEFAULT_NAME
from calibro_jax._errors import rounded
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.guideline import LIMITS, guideline14
from calibro_jax._results.tables import rmse
from calibro_jax._time import clock

LEAST_EXPLAINED = 0.5  # of the readings' variance: the usual bar for a Nash-Sutcliffe efficiency
_HELD_OUT_RATIO = 1.25  # times the fitted RMSE: chance seldom takes a right model further
# Warnings that fail a fit whatever its errors are
_FAILURES = {
    "unit_mismatch": "The measurements and the simulator seem to be in different units.",
    "worse_than_least_squares": "The fit is much worse than the simulator can do.",
    "misses_total": "The total that was measured is missed.",
}


@dataclass(frozen=True)
class Check:
    """One test of a fit."""

    passes: bool
    finding: str  # whole sentences, with the figures and their limits


@dataclass(frozen=True)
class Acceptance:
    """All of them."""

    checks: tuple[Check, ...]

    @property
    def passes(self) -> bool:
        """Whether every one does."""
        return all(each.passes for each in self.checks)


def called(name: str) -> str:
    """A series in a sentence."""
    return "the measurements" if name == DEFAULT_NAME else name


def the_fit(name: str) -> str:
    """To start a sentence about a series."""
    return "The fit" if name == DEFAULT_NAME else f"The fit to {name}"


def _percent(explained: float) -> str:
    return f"{np.floor(100 * np.nan_to_num(max(explained, 0))):.0f}%"


def _by_guideline(series: FittedSeries, row: pd.Series) -> Check:
    """A step that it has no limits for gets those of the next shorter one, which are the looser."""
    own = isinstance(row["interval"], str)
    interval = "monthly" if clock.is_monthly(series.measured.time) else "hourly"
    most_scatter, most_bias = LIMITS[interval]
    passes = bool(row["cv_rmse"] <= most_scatter and abs(row["nmbe"]) <= most_bias)
    test = f"ASHRAE Guideline 14's limits for {interval} data"
    test += ", the nearest that it has to this step" * (not own)
    return Check(
        passes,
        f"{the_fit(series.name)} {'passes' if passes else 'fails'} {test}. Its typical error, the "
        f"CV(RMSE), is {row['cv_rmse']:.1%}, where {most_scatter:.0%} is allowed. By its bias, the NMBE, it is "
        f"{abs(row['nmbe']):.1%} too {'low' if row['nmbe'] > 0 else 'high'}, where {most_bias:.0%} is allowed.",
    )


def _by_variance(series: FittedSeries) -> Check:
    """Or else by its errors being noise, which is all that a right model of a noisy record can leave."""
    measured, error = series.measured, series.error
    explained = 1 - rmse(series) ** 2 / (measured.observed[measured._usable].var() or np.nan)
    share = f"explains {_percent(explained)} of the variance"
    size = f"a typical error (RMSE) of {rounded(rmse(series))} {measured.unit or ''}".rstrip()
    said = f"{the_fit(series.name)} {share}, with {size}."
    if explained >= LEAST_EXPLAINED:
        return Check(True, f"{said} That passes the usual test of {LEAST_EXPLAINED:.0%}.")
    if not (error.structured or error.too_short) and (
        explained > 0 or measured.noise_sd is not None
    ):
        return Check(
            True, f"{said} That is little, but it passes, since the rest looks like noise."
        )
    return Check(False, f"{said} That fails the usual test of {LEAST_EXPLAINED:.0%}.")


def efficiency(table: pd.DataFrame) -> float:
    """Nash and Sutcliffe's, of a prediction's table: the share of the readings' variance that it explains."""
    seen = table.dropna(subset=["observed", "mean"])
    return float(
        1
        - np.mean((seen["observed"] - seen["mean"]) ** 2) / (seen["observed"].var(ddof=0) or np.nan)
    )


def _held_out(model: FittedModel, name: str, found: Any) -> Iterator[Check]:
    """Nothing for a `Prediction` of another quantity, or at finer steps."""
    if not found.scores or {"unfitted_quantity", "finer_steps"} & {
        each.code for each in found.warnings
    }:
        return
    alike = (each for each in model.series if each.measured.unit == found.unit)
    series = next(
        (each for each in model.series if each.name == name), next(alike, model.series[0])
    )
    explained, ratio = efficiency(found.table), found.scores["rmse"] / (rmse(series) or np.nan)
    passes = bool(explained >= LEAST_EXPLAINED or ratio <= _HELD_OUT_RATIO)
    yield Check(
        passes,
        f"Of {called(name)}, which it was not fitted to, it explains {_percent(explained)} of the variance, with "
        f"{ratio:.1f} times the fit's error. That {'passes' if passes else 'fails'} the test of "
        f"{LEAST_EXPLAINED:.0%}, or else at most {_HELD_OUT_RATIO} times.",
    )


def acceptance(model: FittedModel, held_out: Mapping[str, Any] | None = None) -> Acceptance:
    """Dated energy is judged by ASHRAE Guideline 14, and anything else by the share of its variance.

    So are the predictions of any ``held_out`` series.
    """
    figures, checks = guideline14(model), []
    for series in model.series:
        row, measured = figures.loc[series.name], series.measured
        dated = isinstance(measured.time, pd.DatetimeIndex)
        # Its figures are shares of the mean, so they say nothing of a flow that goes both ways.
        one_way = row["cv_rmse"] >= 0 and np.nanmean(measured.observed < 0) < 0.1
        by_guideline = measured._is_metered and dated and one_way
        checks.append(_by_guideline(series, row) if by_guideline else _by_variance(series))
    checks += [check for each in (held_out or {}).items() for check in _held_out(model, *each)]
    codes = {notice.code for notice in model.notices}
    checks += [Check(False, text) for code, text in _FAILURES.items() if code in codes]
    return Acceptance(tuple(checks))
