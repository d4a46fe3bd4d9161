"""Whether a calibrated model follows its measurements, and by which test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import DEFAULT_NAME
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.guideline import LIMITS, guideline14
from calibro_jax._results.tables import rmse
from calibro_jax._time import clock

LEAST_EXPLAINED = 0.5  # of the readings' variance: the usual bar for a Nash-Sutcliffe efficiency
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
        f"CV(RMSE), is {row['cv_rmse']:.1%}, where {most_scatter:.0%} is allowed. Its bias, the NMBE, is "
        f"{row['nmbe']:+z.1%}, where ±{most_bias:.0%} is allowed.",
    )


def _by_variance(series: FittedSeries) -> Check:
    """Or else by its errors being noise, which is all that a right model of a noisy record can leave."""
    measured, error = series.measured, series.error
    explained = 1 - rmse(series) ** 2 / (measured.observed[measured._usable].var() or np.nan)
    share = f"explains {np.floor(100 * np.nan_to_num(max(explained, 0))):.0f}% of the variance"
    size = f"a typical error (RMSE) of {rmse(series):.3g} {measured.unit or ''}".rstrip()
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


def acceptance(model: FittedModel) -> Acceptance:
    """Dated energy is judged by ASHRAE Guideline 14, and anything else by the share of its variance."""
    figures, checks = guideline14(model), []
    for series in model.series:
        row, measured = figures.loc[series.name], series.measured
        dated = isinstance(measured.time, pd.DatetimeIndex)
        # Its figures are shares of the mean, so they say nothing of a flow that goes both ways.
        one_way = row["cv_rmse"] >= 0 and np.nanmean(measured.observed < 0) < 0.1
        by_guideline = measured._is_metered and dated and one_way
        checks.append(_by_guideline(series, row) if by_guideline else _by_variance(series))
    codes = {notice.code for notice in model.notices}
    checks += [Check(False, text) for code, text in _FAILURES.items() if code in codes]
    return Acceptance(tuple(checks))
