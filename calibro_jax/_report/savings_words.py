"""The savings of retrofits, as people read them."""

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import DEFAULT_NAME
from calibro_jax._results.prediction import Prediction, amount_total

TITLE = "Savings"


def amounts(values: list[float], precision: float) -> list[str]:
    """To the second digit of ``precision``."""
    digits = 1 - int(np.floor(np.log10(precision))) if precision > 0 else 3
    return [f"{round(value, digits):z,.{max(digits, 0)}f}" for value in values]


def _chance(chance: float, draws: int) -> str:
    least = max(1 / draws, 0.01)  # No count of draws shows a certainty.
    return (
        f"under {least:.0%}"
        if chance < least
        else f"over {1 - least:.0%}"
        if chance > 1 - least
        else f"{chance:.0%}"
    )


def _with_share(amount: str, share: float) -> str:
    return amount + (f" ({share:z.0%})" if np.isfinite(share) else "")


def spelled_total(prediction: Prediction) -> str:
    """Of an amount or a power, and otherwise nothing."""
    if (found := amount_total(prediction)) is None:
        return ""
    mean, low, high = amounts([found[key] for key in ("mean", "low", "high")], found["sd"])
    return f"{mean} {found.attrs['unit']} ({low} to {high})"


def savings_rows(savings: pd.DataFrame | None, passes: bool = True) -> pd.DataFrame:
    """A row per retrofit and series. Unless the model ``passes``, it can give no chance of anything."""
    rows = []
    for (retrofit, series), row in () if savings is None else savings.iterrows():
        figures = [row[key] for key in ("baseline", "mean", "low", "high", "target")]
        precision = max(row["sd"], 1e-4 * abs(row["baseline"]))
        baseline, mean, low, high, target = amounts(figures, precision)
        rows.append(
            {
                "retrofit": retrofit,
                "series": ("use" if series == DEFAULT_NAME else series)
                + (f" ({row['unit']})" if isinstance(row["unit"], str) else ""),
                "baseline": baseline,
                "saving": _with_share(mean, row["share"]),
                "95% interval": f"{low} to {high}",
                "target": _with_share(target, row["target"] / (row["baseline"] or np.nan))
                if row["target"]
                else "any",
                "chance of beating it": _chance(row["chance"], row["draws"]),
            }
        )
    if savings is None or passes and savings["target"].any():
        return pd.DataFrame(rows)
    table = pd.DataFrame(rows).drop(columns="target")
    chance = table.pop("chance of beating it")
    return table.assign(**{"chance of a saving": chance}) if passes else table


def warnings_of(*tables: pd.DataFrame | None) -> list[tuple[str, str]]:
    """The codes and messages of savings, planned or metered."""
    own = (
        getattr(each, "warnings", None) or each.attrs.get("warnings", ())
        for each in tables
        if each is not None
    )
    return [(notice.code, notice.message) for notices in own for notice in notices]


def once(*warnings: tuple[str, str]) -> list[tuple[str, str]]:
    """For a page, which says at its top and beside the savings whether the model fails."""
    return [each for each in dict.fromkeys(warnings) if each[0] != "model_fails"]


def describe_savings(savings: pd.DataFrame | None) -> list[str]:
    """What the table rests on."""
    if savings is None:
        return []
    days = savings["days"].dropna().round().unique()
    over = f" over {days[0]:,.0f} days" if len(days) == 1 else ""
    of = f" of {savings.attrs['model']}" if "model" in savings.attrs else ""
    basis = (
        f"Totals{over}, from {savings['draws'].min()} posterior draws{of}. The intervals hold what is "
        "unknown of the parameters. They take each retrofit to work as it is modelled, and the "
        "occupants to behave as before."
    )
    return [basis]
