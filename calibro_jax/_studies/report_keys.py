"""The ``[report]`` table of a study file."""

from collections.abc import Collection

import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._report.settings import ReportSettings
from calibro_jax._results.worth import Rates, series_saved
from calibro_jax._studies.toml_fields import Fields


def report_settings(top: Fields) -> ReportSettings:
    """With the study's title."""
    table, title = top.table("report"), top.get("title", str, default=top.file.stem)
    table.allow(["text", "labels", "units", "prices", "currency", "carbon"])
    labels, units, prices, carbon = (
        {name: table.table(key).get(name, kind) for name in table.table(key).values}
        for key, kind in (("labels", str), ("units", str), ("prices", float), ("carbon", float))
    )
    text, currency = (table.get(key, str, default="") for key in ("text", "currency"))
    try:
        return ReportSettings(title, text, labels, units, Rates(prices, carbon, currency))
    except InputError as error:
        raise table.error(str(error)) from None


def unused_keys(
    settings: ReportSettings,
    parameters: Collection[str],
    savings: pd.DataFrame | None,
    metered: pd.DataFrame | None,
) -> list[str]:
    """Notes of names that are of nothing in the report. They show only once the work is done, so they stop nothing."""
    notes = []
    for check, names in (
        (settings.check, parameters),
        (settings.rates.check, series_saved(savings, metered)),
    ):
        try:
            check(names)
        except InputError as error:
            notes.append(f"In [report], {error}")
    return notes
