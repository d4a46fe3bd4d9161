"""What all plots share: colours, labels, and axes that are either the caller's or new."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, rcParams
from matplotlib.figure import Figure

from calibro_jax._data.measurements import DEFAULT_NAME
from calibro_jax._errors import InputError

BLUE, ORANGE, GREY, RED = "#2b6ca3", "#d9730d", "#8a8f98", "#c0262d"
_LONGEST_LABEL = 40  # characters: more would squeeze the plot out of its figure
_new_figure: ContextVar[Callable[..., Figure] | None] = ContextVar("new_figure", default=None)


@contextmanager
def off_screen() -> Iterator[None]:
    """Make new figures without pyplot, so that none is shown or kept."""
    token = _new_figure.set(Figure)
    try:
        yield
    finally:
        _new_figure.reset(token)


def label(name: object, unit: str | None = None) -> str:
    """A user's text, with no dollar sign to start a formula."""
    text = str(name) if len(str(name)) <= _LONGEST_LABEL else str(name)[: _LONGEST_LABEL - 1] + "…"
    text = f"{text} ({unit})" if unit else text
    return (text if _new_figure.get() is None else _drawable(text)).replace("$", r"\$")


def value_label(name: str, unit: str | None) -> str:
    """For an axis of a series. One that the user did not name goes by its unit."""
    return label(unit) if unit and name == DEFAULT_NAME else label(name, unit)


def _drawable(text: str) -> str:
    """With a box for each character that the fonts lack. Matplotlib would warn of every one."""
    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    return "".join(
        c if c == "\n" or any(f.get_char_index(ord(c)) for f in fonts) else "□" for c in text
    )


def axes_for(
    given: Any,
    rows: int,
    columns: int,
    size: tuple[float, ...],
    least: int | None = None,
    **options: Any,
) -> np.ndarray:
    """An array of axes: those given, of which there must be ``least``, or a new grid."""
    if given is not None:
        axes, needed = np.atleast_1d(np.asarray(given, dtype=object)), least or rows * columns
        if axes.size < needed:
            raise InputError(f"This plot needs {needed} axes, but got {axes.size}.")
        return axes
    make = _new_figure.get()
    if make is None:
        from matplotlib import pyplot

        make = pyplot.figure
    figure = make(figsize=size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False, **options)


def label_time(axes: np.ndarray, time: pd.Index) -> None:
    """For axes above one another that share this time."""
    if not isinstance(time, pd.DatetimeIndex):
        axes.flat[-1].set_xlabel(label(str(time.name or "time")))
        return
    for each in axes.flat:
        locator = each.xaxis.get_major_locator()
        each.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=time.tz))


def tidy(axes: np.ndarray, given: Any, used: int | None = None) -> Any:
    """Drop the frames, hide the spare axes of a new grid, and return axes as they came."""
    for index, each in enumerate(axes.flat):
        each.spines[["top", "right"]].set_visible(False)
        if given is None and used is not None and index >= max(used, 1):
            each.set_visible(False)
    if given is not None:
        return given
    return axes.flat[0] if axes.size == 1 else axes.squeeze()
