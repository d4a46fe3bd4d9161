"""The study file: which measurements, which variants, and where their runs are."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from calibro_jax._atomic import file_stem
from calibro_jax._data.interpolation import INTERPOLATIONS
from calibro_jax._data.likelihood_settings import AUTO, FUNCTION
from calibro_jax._data.record_settings import RecordSettings
from calibro_jax._data.transforms import TRANSFORMS
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._likelihoods.registry import NAMES
from calibro_jax._priors.priors import Priors, make_priors
from calibro_jax._reading.logs import SeriesSource
from calibro_jax._reading.runs import OutputSource
from calibro_jax._reading.settings import TableSettings
from calibro_jax._report.settings import ReportSettings
from calibro_jax._studies.fleet_keys import (
    POOLING_KEYS,
    FleetSource,
    Pooling,
    fixed_inputs,
    fleet_inputs,
    fleet_source,
    pooling_in,
    refuse_in_fleet,
    refuse_without_fleet,
)
from calibro_jax._studies.prior_tables import priors_in
from calibro_jax._studies.report_keys import report_settings
from calibro_jax._studies.toml_fields import Fields, read_toml
from calibro_jax._time.clock import STAMPS, TIME_UNITS
from calibro_jax._time.periods import AGGREGATES

FORMAT = 1
SETTINGS = [each.name for each in fields(TableSettings)]
_MODEL_KEYS = ["parameters", "outputs", "priors", "runs_in", "simulate"]
_MODEL_KEYS += ["prior_fit", "constraints", "interpolate", *SETTINGS]
_RECORD_SETTINGS = [each.name for each in fields(RecordSettings)]


@dataclass(frozen=True)
class Variant:
    """One model. ``simulation`` is its unread ``simulate`` table, if it has one."""

    name: str
    parameters: Path
    outputs: Mapping[str, OutputSource]
    settings: TableSettings
    priors: Mapping[Any, Any] = field(default_factory=dict)
    simulation: Fields | None = None
    constraints: tuple[str, ...] = ()
    interpolate: str | None = None
    series: tuple[SeriesSource, ...] = ()  # whose conditions drive an FMU
    # By the runs' column: its value, or in a fleet the members' column that holds it
    inputs: Mapping[str, Any] = field(default_factory=dict)
    pooling: Pooling = field(default_factory=Pooling)
    ensembles: Mapping[str, "Variant"] = field(default_factory=dict)  # if it has several

    @property
    def parts(self) -> tuple["Variant", ...]:
        """Those that have runs: its ensembles, or else itself."""
        return tuple(self.ensembles.values()) or (self,)

    @property
    def baselines(self) -> dict[str, str]:
        """By each reporting period, the series whose runs serve it too unless it has its own."""
        return {each.name: each.baseline for each in self.series if each.baseline}

    @cached_property
    def checked_priors(self) -> Priors:
        """Of a model that is simulated."""
        try:
            return make_priors(self.priors, self.constraints)
        except InputError as error:
            raise InputError(f"Model {self.name!r}: {error}") from None

    def writes(self, path: Path | None) -> bool:
        """Whether that is the weather as EnergyPlus saw it in this model's runs."""
        simulated = self.simulation is not None and "energyplus" in self.simulation.values
        own = self.parameters.with_name("weather.csv").resolve()
        return simulated and path is not None and path.resolve() == own


@dataclass(frozen=True)
class Study:
    """Everything that a run needs to know. ``notes`` collects what had to be guessed."""

    report: ReportSettings
    series: tuple[SeriesSource, ...]
    variants: tuple[Variant, ...]
    notes: list[str]
    method: str = "robust"
    seed: int = 0
    savings: Fields | None = None  # unread
    fleet: FleetSource | None = None
    reporting: tuple[
        SeriesSource, ...
    ] = ()  # a fleet's reporting periods, which its own runs serve


def _origin(table: Fields) -> str | None:
    origin = table.get("origin", str, datetime.date, datetime.datetime)
    try:
        return origin and datetime.datetime.fromisoformat(str(origin)).isoformat()
    except ValueError:
        raise table.error(
            f'`origin` must be a date such as "2024-01-31 13:00", not {origin!r}.'
        ) from None


def table_settings(table: Fields, defaults: TableSettings) -> TableSettings:
    """The settings in a table, over the defaults."""
    delimiter = table.get("delimiter", str)
    if delimiter is not None and len(delimiter) != 1:
        raise table.error('`delimiter` must be one character, such as ";", "\\t" or " ".')
    given = {
        "encoding": table.get("encoding", str),
        "delimiter": delimiter,
        "decimal": table.choice("decimal", (".", ",")),
        "day_first": table.get("day_first", bool),
        "timezone": table.get("timezone", str),
        "year": table.get("year", int),
        "sheet": table.get("sheet", str),
        "stamp": table.choice("stamp", STAMPS),
        "origin": _origin(table),
        "time_unit": table.choice("time_unit", tuple(TIME_UNITS)),
        "sensor_column": table.get("sensor_column", str),
        "missing": tuple(map(str, table.get("missing", list, default=[]))) or None,
    }
    return replace(defaults, **{key: value for key, value in given.items() if value is not None})


def _likelihood(table: Fields) -> dict[str, Any]:
    file, colon, name = table.get("likelihood", str, default=AUTO).rpartition(":")
    if not colon:
        return {"likelihood": table.choice("likelihood", (AUTO, *NAMES), AUTO)}
    if not file or not name.isidentifier():
        raise table.error(
            '`likelihood` must be a name, or a file and a function in it, as in "model.py:counts".'
        )
    return {"likelihood": FUNCTION, "likelihood_code": (table.resolve(file), name)}


def _series(
    name: str, table: Fields, defaults: TableSettings, fleet: FleetSource | None
) -> SeriesSource:
    if fleet is None:
        refuse_without_fleet(table, ["member"])
    else:
        refuse_in_fleet(table, ["holdout", "typical_year"])
        if fleet.member is None and "member" in table.values:
            raise table.error("`member` is missing from [fleet]. Add it there too.")
    own = ["file", "target", "time", "boundary", "boundary_file", "angles", "noise_sd"]
    own += ["noise_confidence", "resample", "holdout", "unit", "transform"]
    own += [
        "aggregate",
        "start",
        "end",
        "end_inclusive",
        "degree_days",
        "likelihood",
        "limits",
        "replicates",
        "heat_content",
        "days",
        "member",
        "reporting_period_of",
        "typical_year",
    ]
    if ("start" in table.values) != ("end" in table.values) or {"start", "time"} <= set(
        table.values
    ):
        raise table.error("A period needs both `start` and `end`, in place of `time`.")
    table.allow([*own, *_RECORD_SETTINGS, *SETTINGS])
    settings, weather = table_settings(table, defaults), None
    if isinstance(table.get("boundary_file", str, dict), dict):
        weather = table.table("boundary_file")
        weather.allow(["file", "time", *SETTINGS])
    elif "boundary_file" in table.values:
        weather = Fields({"file": table.values["boundary_file"]}, table.file, table.place)
    boundary: dict[str, list[str]] | None
    if isinstance(table.values.get("boundary"), dict):
        named = table.table("boundary")
        boundary = {key: named.texts(key, required=True) for key in named.values}
    else:
        boundary = {key: [key] for key in table.texts("boundary")}
    return SeriesSource(
        name,
        table.path("file"),
        settings,
        table.texts("target", required=True),
        table.texts("time"),
        None if weather and "boundary" not in table.values else boundary,
        weather.path("file") if weather else None,
        table.texts("angles"),
        table.get("noise_sd", float, str),
        table.get("noise_confidence", float),
        table.get("resample", str),
        table.get("unit", str),
        table.get("holdout", bool, default=False) or "reporting_period_of" in table.values,
        table.choice("transform", TRANSFORMS),
        table_settings(weather, settings) if weather else None,
        weather.texts("time") if weather else (),
        {key: table.values[key] for key in _RECORD_SETTINGS if key in table.values},
        table.choice("aggregate", AGGREGATES),
        table.texts("start"),
        table.texts("end"),
        table.get("end_inclusive", bool),
        table.get("degree_days", dict),
        replicates=table.get("replicates", bool),
        limits=table.get("limits", list),
        heat_content=table.get("heat_content", str),
        days=table.get("days", str),
        member=table.get("member", str, default=fleet and fleet.member),
        baseline=table.get("reporting_period_of", str),
        typical_year=table.get("typical_year", str),
        **_likelihood(table),
    )


def _output(
    outputs: Fields, series: SeriesSource, runs_in: str | None, parameters: Path
) -> OutputSource:
    if isinstance(outputs.get(name := series.name, str, dict), str):
        return OutputSource(outputs.path(name), None, runs_in, shared_time=series.time)
    table = outputs.table(name)
    table.allow(["file", "column", "runs_in", "unit", "time"])
    return OutputSource(
        parameters
        if "column" in table.values and "file" not in table.values
        else table.path("file"),
        table.get("column", str),
        table.choice("runs_in", ("rows", "columns"), runs_in),
        table.get("unit", str),
        table.texts("time"),
        series.time,
    )


def _variant(
    name: str, table: Fields, measured: tuple[SeriesSource, ...], defaults: TableSettings
) -> Variant:
    years = [
        replace(each, name=each.typical_year, baseline=None)
        for each in measured
        if each.typical_year
    ]
    series = [each.name for each in (*measured, *years)]
    priors = priors_in(table)
    rest = tuple(table.texts("constraints")), table.choice("interpolate", INTERPOLATIONS), measured
    settings = table_settings(table, defaults)
    if "simulate" in table.values:
        for key in ("parameters", "outputs"):
            if key in table.values:
                raise table.error(f"`simulate` writes its own tables, so remove `{key}`.")
        folder = table.file.parent / "runs" / file_stem(name)
        sources = {
            key: OutputSource(folder / f"outputs-{file_stem(key)}.csv", None, "columns")
            for key in series
        }
        further: dict[str, Any] = dict(settings.further)
        own = replace(
            TableSettings(decimal=".", delimiter=","),
            timezone=settings.timezone,
            **further,
        )
        return Variant(
            name, folder / "parameters.csv", sources, own, priors, table.table("simulate"), *rest
        )
    outputs = table.table("outputs", required=True)
    for key in outputs.values:
        if key not in series:
            raise outputs.error(f"there are no measurements {key!r}. {did_you_mean(key, series)}")
    spanning = {each.name: each.baseline for each in measured if each.baseline}
    for key in series:
        if key not in outputs.values and key not in spanning:
            raise table.error(
                f"`outputs.{key}` is missing. Every model needs outputs for every series."
            )
    runs_in = table.choice("runs_in", ("rows", "columns"))
    sources = {
        each.name: _output(outputs, each, runs_in, table.path("parameters"))
        for each in (*measured, *years)
        if each.name in outputs.values
    }
    sources = {key: sources[own] for key, own in spanning.items()} | sources
    return Variant(name, table.path("parameters"), sources, settings, priors, None, *rest)


def _single_model(
    name: str, table: Fields, measured: tuple[SeriesSource, ...], defaults: TableSettings
) -> Variant:
    refuse_without_fleet(table, ["ensembles", *POOLING_KEYS])
    table.allow([*_MODEL_KEYS, "inputs"])
    found = _variant(name, table.without(["inputs"]), measured, defaults)
    return replace(found, inputs=fixed_inputs(table))


def fleet_model(
    name: str,
    table: Fields,
    measured: tuple[SeriesSource, ...],
    defaults: TableSettings,
    fleet: FleetSource,
) -> Variant:
    """A model of a fleet. Each of its ``ensembles`` has the model's keys, but for those that it sets."""
    own = ["inputs", "ensembles", *POOLING_KEYS]
    table.allow([*_MODEL_KEYS, *own])
    inputs, common, ensembles = fleet_inputs(table), table.without(own), table.table("ensembles")
    tables = {}
    for key in ensembles.values:
        ensembles.table(key).allow(["parameters", "outputs", "runs_in", "simulate", *SETTINGS])
        tables[key] = ensembles.table(key).over(common)
    if len({key.casefold() for key in tables}) < len(tables):
        raise ensembles.error("two names differ only in case. Rename one.")
    if tables and fleet.ensemble is None:
        raise ensembles.error(
            "say which column names each member's ensemble, as `ensemble` in [fleet]."
        )
    parts = {}
    for key, each in (tables or {"": common}).items():
        refuse_in_fleet(each, ["interpolate"])
        refuse_in_fleet(each.table("simulate"), ["refine", "fmu"])
        found = _variant(f"{name}-{key}" if tables else name, each, measured, defaults)
        for lacking in (n for n in inputs if found.simulation and n not in found.priors):
            raise table.error(
                f"the runs must span the input {lacking!r}. Add `priors.{lacking} = [low, high]`, to reach "
                "every member's."
            )
        parts[key] = replace(found, inputs=inputs, pooling=pooling_in(table, fleet.pooling))
    return replace(next(iter(parts.values())), name=name, ensembles=parts if tables else {})


def _with_simulated_weather(series: SeriesSource, variants: tuple[Variant, ...]) -> SeriesSource:
    """The ``weather.csv`` of an EnergyPlus model has that model's clock and stamps, whatever the log has."""
    for variant in variants:
        if variant.simulation and variant.writes(series.boundary_path):
            zone = (series.boundary_settings or series.settings).timezone
            stamp = variant.simulation.choice("stamp", STAMPS, "end")
            own = TableSettings(decimal=".", delimiter=",", timezone=zone, stamp=stamp)
            return replace(series, boundary_settings=own, boundary_in_standard_time=True)
    return series


def _check_reporting_periods(series: tuple[SeriesSource, ...], tables: Fields) -> None:
    fitted, taken = (
        [each.name for each in series if not each.holdout],
        [each.name for each in series],
    )
    for each in series:
        table = tables.table(each.name)
        if each.baseline is not None and each.baseline not in fitted:
            raise table.error(
                f"`reporting_period_of` must name a series that is fitted, not {each.baseline!r}. "
                f"{did_you_mean(each.baseline, fitted)}"
            )
        if each.typical_year is not None and (each.baseline is None or each.typical_year in taken):
            raise table.error(
                "`typical_year` goes with `reporting_period_of`, and names outputs that no series has."
            )


def read_study(path: Path) -> Study:
    """Check a study file. No table is read and no program is started."""
    notes: list[str] = []
    top = read_toml(path, notes)
    if top.get("format", int, default=FORMAT) > FORMAT:
        raise top.error(f"this calibro_jax reads study files up to format {FORMAT}. Upgrade it.")
    top.allow(
        [
            "format",
            "title",
            "method",
            "seed",
            "files",
            "measurements",
            "models",
            "savings",
            "fleet",
            "report",
        ]
    )
    top.table("files").allow(SETTINGS)
    defaults = table_settings(top.table("files"), TableSettings())
    measured, models = top.table("measurements", required=True), top.table("models", required=True)
    fleet = None
    if "fleet" in top.values:
        fleet = fleet_source(top.table("fleet"), table_settings(top.table("fleet"), defaults))
    series = tuple(_series(name, measured.table(name), defaults, fleet) for name in measured.values)
    _check_reporting_periods(series, measured)
    reporting = tuple(each for each in series if each.baseline and fleet)
    series = tuple(each for each in series if each not in reporting)
    if all(each.holdout for each in series):
        raise top.error(
            "there is no series to fit to. Add a [measurements.NAME] without `holdout`."
        )
    if not models.values:
        raise top.error("there is no model. Add a [models.NAME] table.")
    if len({name.casefold() for name in models.values}) < len(models.values):
        raise models.error(
            "two names differ only in case, so their files would collide. Rename one."
        )
    variants = tuple(
        _single_model(name, models.table(name), series, defaults)
        if fleet is None
        else fleet_model(name, models.table(name), series, defaults, fleet)
        for name in models.values
    )
    names = [part.name.casefold() for each in variants for part in each.parts]
    for name in (name for name in names if names.count(name) > 1):
        raise models.error(
            f"two models or ensembles would keep their runs as {name!r}. Rename one."
        )
    return Study(
        report_settings(top, {e.name: e.baseline for e in (*series, *reporting) if e.baseline}),
        tuple(_with_simulated_weather(each, variants) for each in series),
        variants,
        notes,
        top.choice("method", ("robust", "paper"), "robust"),
        top.get("seed", int, default=0),
        top.table("savings") if "savings" in top.values else None,
        fleet,
        reporting,
    )
