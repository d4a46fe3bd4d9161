"""Savings in money and in carbon."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean

METERED, TOTAL = "as metered", "total"
_SAME_DAYS = 15  # Two fuels that are billed for one year differ by less.


@dataclass(frozen=True)
class Rates:
    """By series, for one unit of its saving."""

    prices: Mapping[str, float] = field(default_factory=dict)
    carbon: Mapping[str, float] = field(default_factory=dict)  # kg of CO2e
    currency: str = ""

    def __post_init__(self) -> None:
        for key, rates in (("prices", self.prices), ("carbon", self.carbon)):
            if not isinstance(rates, Mapping):
                raise InputError(f'`{key}` needs a number for each series, as in {{"gas": 0.07}}.')
            for name, rate in rates.items():
                is_number = isinstance(rate, numbers.Real) and not isinstance(rate, bool)
                if not is_number or not 0 <= float(rate) < np.inf:
                    raise InputError(
                        f"`{key}` of {name!r} must be a number of 0 or more, not {rate!r}."
                    )

    def check(self, series: Collection[str]) -> None:
        """Refuse the rate of any other series."""
        for key, rates in (("prices", self.prices), ("carbon", self.carbon)):
            for name in (name for name in rates if name not in series):
                hint = did_you_mean(name, series) if series else "Leave it out, or ask for savings."
                raise InputError(f"`{key}` has {name!r}, which is no series with a saving. {hint}")


def _rows(saving: str, table: pd.DataFrame, rates: Rates) -> list[dict[str, Any]]:
    """A total needs a rate for every series, or it would hide a fuel whose use has risen."""
    found = []
    kinds = {"money": (rates.prices, rates.currency), "carbon": (rates.carbon, "kg CO2e")}
    for kind, (own, unit) in kinds.items():
        rate = pd.Series(own, dtype=float).reindex(table.index).dropna()
        worth = table.loc[rate.index, ["mean", "low", "high"]].astype(float).mul(rate, axis=0)
        per = table.loc[rate.index, ["unit", "days"]].rename(columns={"unit": "per"})
        rows = (
            per.assign(rate=rate).join(worth).rename_axis("series").reset_index().to_dict("records")
        )
        if 1 < len(rate) == len(table):
            alike = np.ptp(per["days"]) <= _SAME_DAYS
            rows.append(
                {"series": TOTAL, "days": per["days"].max() if alike else np.nan, **worth.sum()}
            )
        found += [{"saving": saving, "kind": kind, "unit": unit} | row for row in rows]
    return found


def worth(savings: pd.DataFrame | None, metered: pd.DataFrame | None, rates: Rates) -> pd.DataFrame:
    """A row per retrofit or metered saving, series and kind.

    The ends of a total's interval are the sums of its parts' ends, which is as wide as it can be.
    """
    rows = [] if metered is None else _rows(METERED, metered, rates)
    for retrofit, table in () if savings is None else savings.groupby(level=0, sort=False):
        rows += _rows(retrofit, table.droplevel(0), rates)
    return pd.DataFrame(
        rows,
        columns=["saving", "series", "kind", "unit", "rate", "per", "days", "mean", "low", "high"],
    )


def series_saved(savings: pd.DataFrame | None, metered: pd.DataFrame | None) -> list[str]:
    """The names of those that have a saving."""
    tables = (each for each in (savings, metered) if each is not None)
    return list(dict.fromkeys(n for each in tables for n in each.index.get_level_values(-1)))
