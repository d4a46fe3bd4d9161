"""The keys of a study file that only a fleet has, and those that it cannot have."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

from calibro_jax._reading.settings import TableSettings
from calibro_jax._studies.toml_fields import Fields

POOLING_KEYS = ("pool", "shared", "covariates")
_INSTEAD = {
    "holdout": "Remove it, and score the series in Python with fleet.predict.",
    "interpolate": "Give the runs one set of time steps.",
    "refine": "Use `max_runs`, which spends the runs where the members lie.",
    "fmu": "One record's conditions would drive it for all. Run it from a `function`, or give its runs as tables.",
    "corrected": "Remove it.",
    "draws": "A retrofit has as many runs as its model. Remove it.",
    "weather": "Its savings are under the weather of the model's runs. Remove it.",
}


@dataclass(frozen=True)
class Pooling:
    """As `calibrate_fleet` takes them."""

    pool: bool = True
    shared: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()


@dataclass(frozen=True)
class FleetSource:
    """The ``[fleet]`` table."""

    path: Path | None  # of the members' own table
    member: str | None  # the column of names; None where each row is an experiment
    ensemble: str | None  # the column that names each one's
    settings: TableSettings
    pooling: Pooling


def refuse_in_fleet(table: Fields, keys: Iterable[str]) -> None:
    """Any of these keys, unless it is false."""
    for key in (key for key in keys if table.values.get(key, False) is not False):
        raise table.error(f"a fleet cannot have `{key}`. {_INSTEAD[key]}")


def refuse_without_fleet(table: Fields, keys: Iterable[str]) -> None:
    """Any of these keys."""
    for key in (key for key in keys if key in table.values):
        raise table.error(f"`{key}` is for a fleet. Add a [fleet] table, or remove it.")


def pooling_in(table: Fields, defaults: Pooling) -> Pooling:
    """A model that turns pooling off takes no shared parameters and no covariates from the fleet."""
    pool = table.get("pool", bool, default=defaults.pool)
    inherited = defaults if pool else Pooling()
    shared, covariates = (
        tuple(dict.fromkeys(table.texts(key))) if key in table.values else default
        for key, default in (("shared", inherited.shared), ("covariates", inherited.covariates))
    )
    if not pool and (shared or covariates):
        raise table.error(
            "with `pool = false` each member is fitted alone, so remove `shared` and `covariates`."
        )
    return Pooling(pool, shared, covariates)


def fleet_source(table: Fields, settings: TableSettings) -> FleetSource:
    """From the ``[fleet]`` table."""
    if "inputs" in table.values:
        raise table.error("`inputs` are those that a model's runs span. Move it to [models.NAME].")
    table.allow(
        ["file", "member", "ensemble", *POOLING_KEYS, *(each.name for each in fields(settings))]
    )
    if "file" in table.values and "member" not in table.values:
        raise table.error('say which column names the members, as in `member = "home"`.')
    return FleetSource(
        table.path("file") if "file" in table.values else None,
        table.get("member", str),
        table.get("ensemble", str),
        settings,
        pooling_in(table, Pooling()),
    )


def fleet_inputs(model: Fields) -> dict[str, str]:
    """By the runs' column, the members' column."""
    if not isinstance(model.values.get("inputs"), dict):
        return {name: name for name in model.texts("inputs")}
    table = model.table("inputs")
    if not all(isinstance(each, str) for each in table.values.values()):
        raise table.error(
            'each member has its own inputs, so name their columns, as in `inputs = ["area"]`.'
        )
    return dict(table.values)


def fixed_inputs(model: Fields) -> dict[str, float]:
    """Of a study that is no fleet: by the runs' column, its value."""
    if "inputs" in model.values and "simulate" in model.values:
        raise model.error(
            "a simulator can be run at the inputs themselves. Move them to `simulate.fixed`."
        )
    if not isinstance(model.values.get("inputs", {}), dict):
        raise model.error(
            "give each input its value, as in `inputs.area = 120`, or add a [fleet] table."
        )
    table = model.table("inputs")
    return {name: float(table.get(name, float)) for name in table.values}
