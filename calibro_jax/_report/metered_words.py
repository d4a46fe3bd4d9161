"""Metered savings, as people read them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import DEFAULT_NAME
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.savings_words import amounts
from calibro_jax._results.acceptance import called

TITLE = "Metered savings"
_FEW_READINGS = 48
_KINDS = {
    "": "as measured",
    "adjusted": "without the events",
    "typical": "in a typical year",
    "regression": "by a plain regression",
}


def _spelled(row: Mapping[str, Any], *keys: str) -> list[str]:
    return amounts([row[key] for key in keys], max(row["sd"], 1e-4 * abs(row["baseline"])))


def _share(share: float) -> str:
    return f" ({share:z.1%})" if np.isfinite(share) else ""


def _with_unit(name: str, row: Mapping[str, Any]) -> str:
    name = "use" if name == DEFAULT_NAME else name
    return f"{name} ({row['unit']})" if row["unit"] else name


def saving_rows(saved: MeteredSavings) -> pd.DataFrame:
    """A row for each series, and for each way in which its saving was reckoned."""
    rows = []
    for name, each in saved._by_series.items():
        row = each.row
        for kind, label in _KINDS.items():
            keys = (kind, f"{kind}_low", f"{kind}_high") if kind else ("mean", "low", "high")
            if np.isfinite(row.get(keys[0], np.nan)) and (kind != "adjusted" or len(each.events)):
                (mean, low, high), share = _spelled(row, *keys), row.get(f"{kind}_share")
                share = share or row[keys[0]] / (row["baseline"] or np.nan)
                rows.append(
                    (_with_unit(name, row), label, mean + _share(share), f"{low} to {high}")
                )
    return pd.DataFrame(rows, columns=["series", "saving", "amount", "95% interval"])


def answer(saved: MeteredSavings) -> list[str]:
    """A sentence or two about each series."""
    lines = []
    for name, each in saved._by_series.items():
        row, unit = each.row, f" {each.row['unit']}" * bool(each.row["unit"])
        baseline, measured, mean, low, high = _spelled(
            row, "baseline", "measured", "mean", "low", "high"
        )
        over = f" over {row['days']:,.0f} days" if np.isfinite(row["days"]) else ""
        over += f" and {row['members']:,} members" if "members" in row else ""
        text = (
            f"{name}: "
            * (name != DEFAULT_NAME)
            + f"{measured}{unit} was measured{over}, against a baseline of {baseline}. The saving is "
            f"{mean}{unit}{_share(row['share'])}, with a 95% interval of {low} to {high}."
        )
        text += " That cannot be told from no saving." * bool(row["low"] < 0 < row["high"])
        if count := len(each.events):
            starts = " and ".join(map(_moment, each.events["start"]))
            events = f"the event{'s' * (count > 1)} that began at {starts}"
            adjusted = _spelled(row, "adjusted")[0] + _share(row["adjusted_share"])
            text += f" Leaving out {events}, it is {adjusted}."
        lines.append(text)
    return lines


def basis(saved: MeteredSavings) -> list[str]:
    """What the figures rest on."""
    lines = [
        "The baseline is the calibrated model under the conditions of the reporting period, scaled to match the total "
        "that it was fitted to. The interval allows for the parameters, and for the model's errors in both periods. "
        "Whatever else changed for the whole of the period, such as the occupants, counts as saving."
    ]
    for name, each in saved._by_series.items():
        if np.isfinite(each.row["regression"]):
            on = each.row["regressed_on"]
            terms = (
                f"a level for each type of day and change points in {on}"
                if on
                else "only levels, since no boundary condition improved on those"
            )
            lines.append(
                f"The regression of {called(name)} has {terms}. Its interval is that of ASHRAE Guideline 14."
            )
        else:
            lines.append(
                f"There is no regression of {called(name)}, since the two periods' steps or types of day differ."
            )
        if each.members is None and len(each.cumulative) < _FEW_READINGS:
            lines.append(
                f"So few readings of {called(name)} can show only a gross event. Ask whether there was any."
            )
    return lines


def headline(saved: MeteredSavings) -> str:
    """Of the first series."""
    row = saved._series(None)[1].row
    if any(notice.code == "unlikely_saving" for notice in saved.warnings):
        return "The saving cannot be trusted yet: see the warnings."
    if row["low"] < 0 < row["high"]:
        return "The meter shows no clear saving."
    amount = f"{_spelled(row, 'mean')[0].lstrip('-')} {row['unit'] or ''}".strip()
    return f"The meter shows {'a saving' if row['mean'] > 0 else 'a rise'} of {amount}{_share(abs(row['share']))}."


def _moment(value: Any) -> str:
    if not isinstance(value, pd.Timestamp):
        return "it lasts" if pd.isna(value) else f"{value:g}"
    return f"{value:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def event_rows(saved: MeteredSavings) -> pd.DataFrame:
    """A row per event."""
    rows = [
        {
            "series": _with_unit(name, each.row),
            "from": _moment(event.start),
            "to": _moment(event.end),
            "added use": "{} ± {}".format(*amounts([event.use, event.sd], event.sd))
            + _share(event.share),
            "looks like": " or ".join(filter(None, [event.parameter, event.alike])),
        }
        for name, each in saved._by_series.items()
        for event in each.events.itertuples()
    ]
    return pd.DataFrame(rows)


def month_rows(saved: MeteredSavings) -> pd.DataFrame:
    """A row per series and month."""
    rows = []
    for name, each in saved._by_series.items():
        precision = each.months["sd"].median()
        for month, row in each.months.iterrows():
            keys = "baseline", "measured", "mean", "low", "high"
            baseline, measured, mean, low, high = amounts([row[key] for key in keys], precision)
            figures = baseline, measured, mean + _share(row["share"]), f"{low} to {high}"
            rows.append((_with_unit(name, each.row), f"{month:%b %Y}", *figures))
    columns = ["series", "month", "baseline", "measured", "saving", "95% interval"]
    table = pd.DataFrame(rows, columns=columns)
    return table if len(saved) > 1 else table.drop(columns="series")


def in_short(saved: MeteredSavings | None) -> tuple[pd.DataFrame, list[str]]:
    """The table and the lines for a terminal."""
    if saved is None:
        return pd.DataFrame(), []
    return saving_rows(saved), [
        *answer(saved),
        *(f"[{n.code}] {n.message}" for n in saved.warnings),
    ]
