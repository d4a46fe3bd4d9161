"""What was understood of a study's files, for a terminal and as a page."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import Notice, printable
from calibro_jax._report import words
from calibro_jax._report.embedding import embedded
from calibro_jax._report.record_figures import record_over_runs
from calibro_jax._report.templating import template
from calibro_jax._report.text import bullets
from calibro_jax._screening.preparation import Prepared
from calibro_jax._time.clock import elapsed_steps, spelled_steps
from calibro_jax._time.periods import DAY

_SKIPPED = 1.5  # typical steps between two rows: some are missing


@dataclass(frozen=True, eq=False)
class CheckedSeries:
    """One series, as it was read and as each model would fit it."""

    given: Measurements
    file: str
    held_out: bool
    units: dict[str, str | None]  # of the boundary conditions
    prepared: dict[str | None, Prepared]  # by model, or under None if none has runs yet


@dataclass(frozen=True, eq=False)
class Checked:
    """A study that was read, and not fitted."""

    title: str
    series: list[CheckedSeries]
    models: list[str]  # a sentence on each
    warnings: list[Notice]
    notes: list[str]

    @property
    def headline(self) -> str:
        """Whether there is anything to look at."""
        count = len(self.warnings)
        return "The study can be read" + (
            f", with {count} warning{'s' * (count > 1)}." if count else "."
        )


def _lines(series: CheckedSeries) -> list[str]:
    given, first = series.given, next(iter(series.prepared.values()))
    period = f"{len(given)} steps, with no times."
    if (periods := given.periods) is not None:
        shortest, longest = (
            f"{each / DAY:.3g}" for each in (periods.length.min(), periods.length.max())
        )
        lengths = shortest if shortest == longest else f"{shortest} to {longest}"
        period = f"{len(given)} periods of {lengths} days, from {periods.left[0]} up to {periods.right[-1]}."
        if given.aggregate == "sum":
            period += (
                f" They sum to {np.nansum(given.observed):.7g} {given.unit or ''}".rstrip() + "."
            )
        if (skips := periods.left[1:] > periods.right[:-1]).any():
            period += (
                f" They leave {skips.sum()} gaps, the first from {periods.right[:-1][skips][0]}."
            )
    elif given.time is not None:
        period = f"{len(given)} steps, from {given.time[0]} to {given.time[-1]}"
        step = spelled_steps(1, given.time)
        period += (
            f", every {elapsed_steps(given.time)[1]:g}." if step == "1 step" else f", every {step}."
        )
        skips = elapsed_steps(given.time)[0] > _SKIPPED
        if skips.any():
            period += (
                f" Rows are missing in {skips.sum()} places, first before {given.time[skips][0]}."
            )
    used = f"{first.measured._usable.sum()} steps would be {'scored' if series.held_out else 'fitted'}."
    if given._is_named:
        used += f" The likelihood is {given._likelihood_name!r}."
    elif not series.held_out:
        noise = noise_prior(first.measured)
        used += f" The noise sd is {noise.sd:.3g}" + (
            "." if noise.stated else " at most, by estimate."
        )
    notes: dict[str, list[str | None]] = {}
    for model, prepared in series.prepared.items():
        for note in prepared.record.notes:
            notes.setdefault(note, []).append(model)
    own = (
        note if len(models) == len(series.prepared) else f"{', '.join(map(str, models))}: {note}"
        for note, models in notes.items()
    )
    return [f"Read from {series.file}.", period, used, *own]


def _columns(series: CheckedSeries) -> pd.DataFrame:
    given, record = series.given, next(iter(series.prepared.values())).record
    columns: dict[str | None, np.ndarray] = {None: given.observed}
    columns.update(given.boundary.items())
    rows = [
        {
            "column": given.name if key is None else key,
            "role": "measured" if key is None else "angle" if key in given.angles else "condition",
            "unit": (given.unit if key is None else series.units.get(key)) or "",
            "lowest": f"{np.nanmin(values):.5g}",
            "highest": f"{np.nanmax(values):.5g}",
            "gaps": int(np.isnan(values).sum()),
            "suspect": sum(len(each.rows) for each in record.suspects if each.column == key),
        }
        for key, values in columns.items()
    ]
    return pd.DataFrame(rows)


def describe_check(checked: Checked) -> str:
    """For a terminal."""
    parts = [textwrap.fill(f"{checked.headline} Nothing was fitted.", 100)]
    for series in checked.series:
        parts += [
            *bullets(series.given.name, _lines(series)),
            _columns(series).to_string(index=False),
        ]
    parts += bullets("The models", checked.models)
    parts += bullets("How the files were read", checked.notes)
    parts += bullets("Warnings", [f"[{each.code}] {each.message}" for each in checked.warnings])
    return printable("\n\n".join(parts))


def render_check(checked: Checked) -> str:
    """The whole page."""
    sections = [
        {
            "name": series.given.name,
            "lines": _lines(series),
            "columns": _columns(series),
            "suspects": words.suspect_table(
                series.given.name, next(iter(series.prepared.values())).record
            ),
            "figures": [
                embedded(
                    "The measurements" + ("." if model is None else f" over the runs of {model}."),
                    record_over_runs,
                    each.measured if index == 0 else each.measured._with(boundary={}),
                    None if model is None else each.outputs,
                    each.record,
                )
                for index, (model, each) in enumerate(series.prepared.items())
            ],
        }
        for series in checked.series
    ]
    return template("check.html").render(
        title=checked.title,
        headline=checked.headline,
        warnings=[(each.code, each.message) for each in checked.warnings],
        sections=sections,
        models=checked.models,
        notes=checked.notes,
    )
