"""What a metered saving is reported as."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import Notice
from calibro_jax._results.metered.regression import Regressed
from calibro_jax._results.totals import calendar_shares, figures, shares_within
from calibro_jax._time.clock import SECONDS_PER_DAY, seconds_per_step

_MOST_POINTS = 120  # of a cumulative saving
GROSS = 4.0  # Use that differs from the model's by this factor is more likely in another unit.
EVENT_COLUMNS = [
    "series",
    "start",
    "start_low",
    "start_high",
    "end",
    "parameter",
    "alike",
    "use",
    "sd",
    "share",
    "probability",
]


@dataclass(frozen=True, eq=False)
class Periods:
    """Weights (k, N) on the steps: of the whole, of each month, and of the stretches of a cumulative sum."""

    whole: Any
    months: Any
    stretches: Any
    starts: pd.Index  # of the months
    ends: pd.Index  # of the stretches

    @classmethod
    def of(
        cls,
        weights: np.ndarray,
        time: pd.Index,
        steps: pd.IntervalIndex | None,
        points: int = _MOST_POINTS,
    ) -> "Periods":
        """With no dates, or with steps of a season, there are no months."""
        ends, counts = time if steps is None else steps.right, sparse.diags_array(weights)
        distinct = ends.unique().sort_values()
        kept = distinct[::-1][:: -(-len(distinct) // points)][::-1]
        owners = kept.searchsorted(ends), np.arange(len(ends))
        starts, months = pd.Index([], name="start"), sparse.csr_array((0, len(ends)))
        if steps is not None and steps.length.median() < pd.Timedelta(days=80):
            starts, months = calendar_shares(steps, "month")
        return cls(
            sparse.csr_array(weights[None]),
            months @ counts,
            sparse.csr_array((weights, owners), (len(kept), len(ends))),
            starts,
            kept,
        )

    @property
    def weights(self) -> Any:
        """All of them, one below the other."""
        return sparse.vstack([self.whole, self.months, self.stretches], "csr")


@dataclass(frozen=True, eq=False)
class SeriesSaving:
    """Of one meter, or of a fleet's."""

    row: dict[str, Any]
    months: pd.DataFrame
    cumulative: pd.DataFrame
    events: pd.DataFrame
    notices: Sequence[Notice]
    members: pd.DataFrame | None = None


def saving_figures(baseline: np.ndarray, measured: Any) -> dict[str, Any]:
    """From draws of the baseline along the first axis."""
    mean = baseline.mean(0)
    found = {"baseline": mean, "measured": measured} | figures(baseline - measured)
    return found | {"share": found["mean"] / np.where(mean == 0, np.nan, mean)}


def prefixed(prefix: str, saved: np.ndarray, baseline: float) -> dict[str, float]:
    """The columns of a further saving, from its draws."""
    found = figures(saved)
    ends = {f"{prefix}_{key}": float(found[key]) for key in ("low", "high")}
    return {
        prefix: float(found["mean"]),
        **ends,
        f"{prefix}_share": found["mean"] / (baseline or np.nan),
    }


def regression_figures(found: Sequence[Regressed | None], measured: float) -> dict[str, Any]:
    """Of one meter's regression, or of the sum of several."""
    if not all(found):
        return dict.fromkeys(["regression", "regression_low", "regression_high"], np.nan) | {
            "regressed_on": ""
        }
    every = [each for each in found if each]
    saved, half = (
        sum(each.total for each in every) - measured,
        np.hypot.reduce([each.half_width for each in every]),
    )
    names = dict.fromkeys(each.condition for each in every if each.condition)
    return {
        "regression": saved,
        "regression_low": saved - half,
        "regression_high": saved + half,
        "regressed_on": ", ".join(names),
    }


def over_time(
    periods: Periods, baseline: np.ndarray, measured: np.ndarray
) -> tuple[dict[str, float], pd.DataFrame, pd.DataFrame]:
    """The whole saving, each month's and the cumulative one, from draws (K, k) under all of the weights."""
    (whole, months, stretches), (read, read_monthly, read_by_stretch) = (
        np.split(each, [1, 1 + len(periods.starts)], axis=-1) for each in (baseline, measured)
    )
    by_month = pd.DataFrame(saving_figures(months, read_monthly), periods.starts.rename("month"))
    running = saving_figures(stretches.cumsum(1), read_by_stretch.cumsum())
    return (
        {key: float(each[0]) for key, each in saving_figures(whole, read).items()},
        by_month[periods.months.sum(1) > 0],
        pd.DataFrame(running, periods.ends.rename("time")),
    )


def is_gross(measured: Any, modelled: Any) -> Any:
    """Whether totals differ by over that factor."""
    return (np.abs(measured) > GROSS * np.abs(modelled)) | (
        np.abs(modelled) > GROSS * np.abs(measured)
    )


def days_of(measured: Measurements, counted: np.ndarray) -> float:
    """That those steps (N,) cover, or NaN if the time has no unit."""
    if (steps := measured._dated_steps()) is not None:
        return float(np.asarray(steps.length.total_seconds()) @ counted / SECONDS_PER_DAY)
    return float(counted.sum() * (seconds_per_step(measured.time) or np.nan) / SECONDS_PER_DAY)


def overlap(fitted: Measurements, later: Measurements) -> int:
    """How many readings of a reporting period lie within steps that were fitted."""
    if (ours := fitted._dated_steps()) is None or (theirs := later._dated_steps()) is None:
        return 0
    inside = shares_within(ours[fitted._usable], theirs).sum(0) > 0.5
    return int(np.sum(inside & np.isfinite(later.observed)))


def overlap_notices(name: str, count: int) -> list[Notice]:
    """A warning if there are any."""
    message = (
        f"{count} readings of the reporting period of {name!r} were also fitted, so the baseline has learnt "
        "some of the saving. Fit only what came before the retrofit."
    )
    return [Notice("overlapping_periods", message, float(count))] * bool(count)


def stacked(found: Mapping[str, SeriesSaving], part: str) -> pd.DataFrame:
    """One of the tables of every series, indexed by series first."""
    return pd.concat({name: getattr(each, part) for name, each in found.items()}, names=["series"])
