"""A fit's changes of parameters, as a table and in words."""

from collections.abc import Iterator

import pandas as pd

from calibro_jax._diagnosis.changes import Change
from calibro_jax._errors import Notice
from calibro_jax._inference.changes import changes_in
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._runtime.threads import fitting

_COLUMNS = "start start_low start_high end parameter before after probability sd alike series"


def _of_series(model: FittedModel, series: FittedSeries) -> tuple[Change, ...]:
    """Under the paper's preset, and in a file before format 4, they have yet to be looked for."""
    if series.error.changes is not None:
        return series.error.changes
    with fitting():
        given = model.surrogate(series), series.training, model.priors, model.best_fit
        found = changes_in(series.gaussian, *given, series.error)
    return () if found is None else found.found


def _same(one: tuple[FittedSeries, Change], other: tuple[FittedSeries, Change]) -> bool:
    """Whether two series show one change."""
    (ours, first), (theirs, second) = one, other
    a, b = ours.measured._index[list(first.starts)], theirs.measured._index[list(second.starts)]
    shared = {first.parameter, *first.alike} & {second.parameter, *second.alike}
    return (
        ours is not theirs and bool(shared) and a.dtype == b.dtype and a[0] <= b[1] and b[0] <= a[1]
    )


def changes_of(model: FittedModel) -> list[tuple[FittedSeries, Change]]:
    """The likeliest first, and each once."""
    every = [(series, change) for series in model.series for change in _of_series(model, series)]
    kept: list[tuple[FittedSeries, Change]] = []
    for each in sorted(every, key=lambda each: -each[1].probability):
        kept += [each] * (not any(_same(each, other) for other in kept))
    return kept


def dates_of(change: Change, index: pd.Index) -> dict[str, object]:
    """Its rows, as the times of those."""
    start, low, high = index[[change.start, *change.starts]]
    end = None if change.end is None else index[change.end]
    return {"start": start, "start_low": low, "start_high": high, "end": end}


def change_table(model: FittedModel) -> pd.DataFrame:
    """A row per change."""
    rows = [
        vars(change)
        | dates_of(change, series.measured._index)
        | {"after": change.before + change.amount, "alike": ", ".join(change.alike)}
        | {"series": series.name}
        for series, change in changes_of(model)
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS.split())
    kind = table["start"].dtype
    table["end"] = table["end"].astype(kind if kind.kind == "M" else float)
    return table.astype(dict.fromkeys(["before", "after", "probability", "sd"], float))


def spelled_time(moment: object, index: pd.Index) -> str:
    """A step of that index, as people would name it."""
    if not isinstance(moment, pd.Timestamp):
        return f"{index.name or 'step'} {moment:g}"
    whole_days = (index == index.normalize()).all()
    return f"{moment.day} {moment:%B %Y}" + ("" if whole_days else f", {moment:%H:%M}")


def spelled_stretch(change: Change, index: pd.Index) -> str:
    """When it began, and whether it ended."""
    start, low, high = (spelled_time(each, index) for each in index[[change.start, *change.starts]])
    began = f"on {start}" if low == high else f"around {start} (between {low} and {high})"
    began = began.replace("on ", "at ", not isinstance(index, pd.DatetimeIndex))
    if change.end is None:
        return f"{began}, and stayed so"
    return f"{began}, and came back after {spelled_time(index[change.end], index)}"


def describe_change(series: FittedSeries, change: Change) -> str:
    """As sentences."""
    way, before = "rose" if change.amount > 0 else "fell", abs(change.before)
    size = f"{abs(change.amount):.2g} ± {change.sd:.2g}"
    if before > 10 * change.sd:
        size = f"{abs(change.amount) / before:.0%} ± {change.sd / before:.{int(change.sd < 0.005 * before)}%}"
    text = (
        f"{change.parameter!r} {way} by {size}, from {change.before:.3g} to {change.before + change.amount:.3g}, "
        f"{spelled_stretch(change, series.measured._index)}."
    )
    if change.alike:
        text += (
            f" The record cannot tell that from a change of {' or '.join(map(repr, change.alike))}."
        )
    return text


def change_notices(model: FittedModel) -> Iterator[Notice]:
    """A warning for each change that the fit found on its way."""
    if any(series.error.changes is None for series in model.series):
        return
    for series, change in changes_of(model):
        message = (
            f"{describe_change(series, change)} That has a probability of {min(change.probability, 0.99):.0%}, "
            f"if the model is otherwise right. This fit has one value for the whole of {series.name!r}, so its "
            "parameters and forecasts are a blend. `exclude` that stretch or the rest, or fit the two apart."
        )
        yield Notice("parameter_changed", message, change.probability)
