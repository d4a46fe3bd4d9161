"""Plots of a record as it was read, and the marks on readings that were not fitted."""

from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._report.axes import BLUE, GREY, RED, axes_for, label, label_time, tidy
from calibro_jax._screening.record import SUSPECT_REASONS, Record

_DRAWN_RUNS = 30  # More would hide the readings.
_MOST_CONDITIONS = 8  # more would not fit a page
# Of the axis: a reading further out is drawn on the edge, or it would flatten the rest.
_MARGIN = 0.3


def mark_left_out(ax: Any, time: pd.Index, record: Record, column: str | None = None) -> None:
    """Cross the suspect readings of a column, and grey those that were left out on request."""
    low, high = ax.get_ylim()
    reach = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    styles = {"set aside": ("x", RED, 4.5), "left out": (".", GREY, 2.5)}
    for title, (marker, colour, size) in styles.items():
        groups = [
            each
            for each in record.left_out
            if each.column == column and (each.reason in SUSPECT_REASONS) == (title == "set aside")
        ]
        if groups:
            rows = np.concatenate([each.rows for each in groups])
            values = np.concatenate([each.values for each in groups])
            values = values - record.subtracted * (column is None)
            shown = np.clip(values, *reach)
            title += ", some off the scale" * bool(np.any(np.abs(shown - values) > 0))
            ax.plot(time[rows], shown, marker, color=colour, ms=size, label=title)
    elsewhere = [
        each.rows for each in record.suspects if column is None and each.column is not None
    ]
    if elsewhere:
        rows = np.unique(np.concatenate(elsewhere))
        ax.plot(time[rows], np.full(len(rows), low), "|", color=RED, label="a condition set aside")


def record_over_runs(
    measured: Measurements, outputs: np.ndarray | None, record: Record
) -> np.ndarray:
    """The readings over any runs (M, N), and below them each boundary condition."""
    names, time = list(measured.boundary)[:_MOST_CONDITIONS], measured._index
    heights = (3.0, *[0.8] * len(names))
    axes = axes_for(
        None, len(heights), 1, (8, 0.5 + sum(heights)), sharex=True, height_ratios=heights
    )
    top = axes.flat[0]
    if outputs is not None:
        band = np.quantile(outputs, [0.02, 0.98], axis=0)
        top.fill_between(time, *band, color=BLUE, alpha=0.16, lw=0, label="the runs")
        inside = outputs[
            np.all((outputs >= band[0] - np.ptp(band)) & (outputs <= band[1] + np.ptp(band)), 1)
        ]
        top.plot(time, inside[:_DRAWN_RUNS].T, color=BLUE, alpha=0.25, lw=0.5)
    size = 2.5 if len(time) < 2000 else 0.8
    top.plot(time, measured.observed, ".", color="black", ms=size, label="measured")
    mark_left_out(top, time, record)
    top.set_ylabel(label(measured.name, measured.unit))
    top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small")
    for each, name in zip(axes.flat[1:], names):
        each.plot(time, measured.boundary[name], color=GREY, lw=0.9)
        mark_left_out(each, time, record, name)
        each.set_ylabel(label(name), rotation=0, ha="right", va="center", fontsize="small")
    label_time(axes, time)
    return tidy(axes, None)
