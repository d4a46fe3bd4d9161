"""The ``[report]`` table of a study file."""

from collections.abc import Collection, Mapping

from calibro_jax._errors import InputError
from calibro_jax._report.settings import ReportSettings
from calibro_jax._results.worth import Rates
from calibro_jax._studies.toml_fields import Fields


def report_settings(top: Fields, baselines: Mapping[str, str]) -> ReportSettings:
    """With the study's title. A reporting period has the rates of its baseline, unless it has its own."""
    table, title = top.table("report"), top.get("title", str, default=top.file.stem)
    table.allow(["text", "labels", "units", "prices", "currency", "carbon"])
    labels, units, prices, carbon = (
        {name: table.table(key).get(name, kind) for name in table.table(key).values}
        for key, kind in (("labels", str), ("units", str), ("prices", float), ("carbon", float))
    )
    prices, carbon = (
        {later: own[before] for later, before in baselines.items() if before in own} | own
        for own in (prices, carbon)
    )
    text, currency = (table.get(key, str, default="") for key in ("text", "currency"))
    try:
        return ReportSettings(title, text, labels, units, Rates(prices, carbon, currency))
    except InputError as error:
        raise table.error(str(error)) from None


def unused_keys(
    settings: ReportSettings, parameters: Collection[str], series: Collection[str]
) -> list[str]:
    """Notes of names that are of none of these. They stop nothing, since they change no result."""
    notes = []
    for check, names in (
        (settings.check, parameters),
        (settings.rates.check, series),
    ):
        try:
            check(names)
        except InputError as error:
            notes.append(f"In [report], {error}")
    return notes
