"""Metered savings in a report."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._report import metered_words
from calibro_jax._report.axes import (
    BLUE,
    GREY,
    ORANGE,
    axes_for,
    label,
    label_time,
    tidy,
    value_label,
)
from calibro_jax._report.embedding import embedded
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._results.metered.tables import SeriesSaving

_BAR = pd.Timedelta(days=11)
_CAPTION = (
    "The saving{} as it adds up, with its 95% band and any events (shaded), and each month's use."
)


def saving_over_time(name: str, saving: SeriesSaving, ax: Any = None) -> Any:
    """The cumulative saving, and given two axes or none, the months too."""
    running, months, unit = saving.cumulative, saving.months, saving.row["unit"]
    rows = 1 + bool(len(months))
    axes = axes_for(ax, rows, 1, (8, 2.5 * rows), least=1, sharex=True)
    top, time = axes.flat[0], running.index
    top.axhline(0, color=GREY, lw=0.8)
    top.fill_between(time, running["low"], running["high"], color=BLUE, alpha=0.2, lw=0)
    top.plot(time, running["mean"], color=BLUE)
    for start, end in zip(saving.events["start"], saving.events["end"]):
        top.axvspan(start, time[-1] if pd.isna(end) else end, color=ORANGE, alpha=0.2, lw=0)
    top.set_ylabel(label("saved so far", unit))
    if axes.size > 1 and len(months):
        bars, first = axes.flat[1], months.index + _BAR
        reach = np.abs(months[["low", "high"]].to_numpy().T - months["mean"].to_numpy())
        bars.bar(
            first,
            months["baseline"],
            _BAR,
            yerr=reach,
            color=GREY,
            label="baseline",
            error_kw={"lw": 0.8},
        )
        bars.bar(first + _BAR, months["measured"], _BAR, color=BLUE, label="measured")
        bars.set_ylabel(value_label(name, unit))
        bars.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small"
        )
    label_time(axes, time)
    return tidy(axes, ax)


def metered_section(saved: MeteredSavings | None) -> dict[str, Any] | None:
    """As the templates take it."""
    if saved is None:
        return None
    return {
        "headline": metered_words.headline(saved),
        "answer": metered_words.answer(saved),
        "table": metered_words.saving_rows(saved),
        "notes": metered_words.basis(saved),
        "figures": [
            embedded(
                _CAPTION.format(f" of {name}" * (len(saved) > 1)),
                partial(saving_over_time, name),
                each,
            )
            for name, each in saved._by_series.items()
        ],
        "events": metered_words.event_rows(saved),
        "months": metered_words.month_rows(saved),
    }
