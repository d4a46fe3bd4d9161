"""A fleet study's members and their measurements, read and matched by name."""

from dataclasses import dataclass, replace

import pandas as pd

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError
from calibro_jax._reading.member_logs import (
    loosely,
    near_names,
    placeholders,
    read_members_series,
    some_of,
)
from calibro_jax._reading.member_tables import Members, MemberTable, members_in
from calibro_jax._studies.study_file import Study, Variant

Record = dict[str, Measurements] | InputError


@dataclass(frozen=True, eq=False)
class FleetRecords:
    """Every member that any table names, with its series or with why it has none."""

    measured: dict[str, Record]
    members: Members
    ensemble: str | None  # the column of the members' texts that names each one's

    def inputs_of(self, variant: Variant) -> pd.DataFrame:
        """The members' numbers under the names that this model's runs have, and each one's ensemble."""
        numbers, renamed = (
            self.members.numbers,
            set(variant.inputs.values()) - set(variant.pooling.covariates),
        )
        table = numbers[
            [name for name in numbers if name not in renamed and name != "ensemble"]
        ].assign(**{own: numbers[theirs] for own, theirs in variant.inputs.items()})
        return (
            table.assign(ensemble=self.members.texts[self.ensemble]) if variant.ensembles else table
        )


def _tables(study: Study) -> dict[str, MemberTable]:
    """By series. A file that several of them share is read once."""
    opened, found = dict[object, MemberTable](), {}
    for source in study.series:
        key = source.path, source.member, repr(source.settings)
        if key not in opened:
            opened[key] = MemberTable(
                source.path, source.settings, study.notes, source.member, source.target
            )
        found[source.name] = opened[key].with_settings(source.settings, source.target)
    first, *others = found.values()
    for other in others:
        if study.series[0].member is None and len(other) != len(first):
            raise InputError(
                f"{first.path} has {len(first)} rows and {other.path} has {len(other)}, so they cannot be the same "
                "experiments. Give each a column of names, and state it as `member` in [fleet]."
            )
    return found


def _members(study: Study, first: MemberTable) -> tuple[Members, MemberTable | None]:
    """With the table that they come from, unless nothing has to be known of them."""
    fleet = study.fleet
    assert fleet is not None
    needed = [
        name
        for each in study.variants
        for name in (*each.inputs.values(), *each.pooling.covariates)
    ]
    texts = [name for source in study.series for name in placeholders(source)]
    texts += (
        [fleet.ensemble]
        if fleet.ensemble and any(each.ensembles for each in study.variants)
        else []
    )
    needed, texts = list(dict.fromkeys(needed)), list(dict.fromkeys(texts))
    if fleet.path is None or any(fleet.path == source.path for source in study.series):
        table = (
            first
            if fleet.path is None
            else MemberTable(fleet.path, fleet.settings, study.notes, fleet.member)
        )
        return members_in(table, needed, texts, False), table if needed or texts else None
    table = MemberTable(fleet.path, fleet.settings, study.notes, fleet.member, needed)
    return members_in(table, needed, texts, True), table


def _strangers(own: MemberTable, tables: dict[str, MemberTable]) -> dict[str, InputError]:
    """Those that have readings, and are not among the members."""
    found, near = dict[str, InputError](), near_names(list(own.rows))
    for table in tables.values():
        if own.rows.keys().isdisjoint(table.rows):
            raise InputError(
                f"{own.path} and {table.path} have no member in common: one starts with {list(own.rows)[:2]}, "
                f"and the other with {list(table.rows)[:2]}. Check `member`, and spell the names alike."
            )
        for name in (name for name in table.rows if name not in own.rows and name not in found):
            twin = near.get(loosely(name))
            fix = (
                "Add a row for it there."
                if twin is None
                else f"If it is {twin!r}, spell both alike."
            )
            found[name] = InputError(
                f"{table.path}, line {table.lines[table.rows[name][0]]}: this member is not in {own.path}. {fix}"
            )
    return found


def read_records(study: Study, timed_runs: dict[str, bool] | None = None) -> FleetRecords:
    """Members come in the order of their own table, and then of their first readings."""
    assert study.fleet is not None
    tables = _tables(study)
    members, own = _members(study, next(iter(tables.values())))
    names = list(
        own.rows if own else dict.fromkeys(name for each in tables.values() for name in each.rows)
    )
    errors = dict(members.errors) | (_strangers(own, tables) if own else {})
    sound = [name for name in names if name not in errors]
    series = {
        source.name: read_members_series(
            source,
            tables[source.name],
            sound,
            members.texts,
            (timed_runs or {}).get(source.name, True),
        )
        for source in study.series
    }
    files = " or ".join(dict.fromkeys(str(source.path) for source in study.series))
    measured: dict[str, Record] = {}
    for name in dict.fromkeys([*names, *errors]):
        found = {key: each[name] for key, each in series.items() if name in each}
        good = {key: each for key, each in found.items() if isinstance(each, Measurements)}
        bad = (each for each in (errors.get(name), *found.values()) if isinstance(each, InputError))
        measured[name] = (
            next(bad, None)
            or good
            or InputError(
                f"It has no readings in {files}. Add them, or check how its name is spelled there."
            )
        )
    usable = {name: each for name, each in measured.items() if isinstance(each, dict)}
    if not usable:
        name, error = next(iter(measured.items()))
        raise InputError(f"No member can be read. Of the first, {name!r}: {error}")
    for key in series:
        if len(lacking := [name for name, each in usable.items() if key not in each]) == len(
            usable
        ):
            reason = next(
                (f" {each}" for each in series[key].values() if isinstance(each, InputError)), ""
            )
            raise InputError(f"No member has readings of {key!r} that can be used.{reason}")
        if lacking:
            study.notes.append(
                f"There is no reading of {key!r} for {some_of(lacking)}, so only the other series count there."
            )
    every = pd.Index(list(measured), dtype=object, name="member")
    members = replace(
        members, numbers=members.numbers.reindex(every), texts=members.texts.reindex(every)
    )
    return FleetRecords(measured, members, study.fleet.ensemble)
