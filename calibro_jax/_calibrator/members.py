"""From members' measurements to arrays of a few shapes. A member that cannot be used gets a reason instead."""

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._calibrator.emulation import CommonEmulator, common_emulator
from calibro_jax._calibrator.pairing import Group, Paired, groups_of
from calibro_jax._calibrator.problem import (
    BILLS,
    Member,
    Problem,
    Record,
    Series,
    SeriesSettings,
    score_table,
)
from calibro_jax._calibrator.series import series_of, settings_of, some, stated_noise, typical_noise
from calibro_jax._calibrator.sources import Source, member_inputs, numbers_in
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import output_key
from calibro_jax._emulator.snapshot import Snapshot
from calibro_jax._errors import InputError, Notice
from calibro_jax._runtime.arrays import padded_size
from calibro_jax._search.failures import blown_up_notices
from calibro_jax._time.clock import SECONDS_PER_YEAR

_TRAINING_GROUPS = 32  # whose steps shape the emulator's basis
_BILLS_PRECISION = 0.02  # of a bill: no model of bills errs by less
# Steps of padding, over all members, that cost about as much as compiling a program for a shorter shape
_WASTED_STEPS = 30_000

Series_ = dict[str, Measurements]  # one member's, by name


@dataclass(frozen=True, eq=False)
class Batch:
    """Members that share a program. Each leaf of ``members`` has a row for each of ``rows``."""

    problem: Problem
    members: Member
    rows: np.ndarray

    def __getitem__(self, part: Any) -> "Batch":
        return Batch(
            self.problem, jax.tree.map(lambda leaf: leaf[part], self.members), self.rows[part]
        )


@dataclass(eq=False)
class Arranged:
    """The members as programs take them, and what was learnt on the way. Members are known by their rows."""

    names: tuple[str, ...]  # of the series
    batches: list[Batch] = field(default_factory=list)
    measured: dict[int, Series_] = field(default_factory=dict)  # with gaps for what is left out
    reasons: dict[int, str] = field(default_factory=dict)
    notes: dict[int, list[Notice]] = field(default_factory=lambda: defaultdict(list))
    notices: list[Notice] = field(default_factory=list)
    emulators: dict[tuple[str, str], CommonEmulator] = field(
        default_factory=dict
    )  # by ensemble and series


def _record(paired: Paired, noise_sd: float, emulated: tuple[np.ndarray, ...] | None) -> Record:
    measured, columns = paired.measured, paired.columns
    sd, weight = (noise_sd, 1.0) if measured.noise_sd is None else stated_noise(measured)
    zeros = np.zeros(len(columns))
    offset, basis, rest = (
        (zeros, zeros[:, None][:, :0], zeros)
        if emulated is None
        else (each[columns] for each in emulated)
    )
    return Record(
        observed=np.where(columns >= 0, measured.observed, np.nan),
        weight=weight + zeros,
        noise_sd=np.float64(sd),
        elapsed=paired.elapsed,
        per_year=SECONDS_PER_YEAR / (paired.step_seconds or SECONDS_PER_YEAR / 12),
        offset=np.where(columns >= 0, offset, np.nan),
        basis=basis,
        truncation=rest,
    )


def _stacked(records: Sequence[Record | None], steps: int, like: Record) -> Record:
    """Padded with gaps. A member that lacks the series has only those."""
    fills = Record(np.nan, 1.0, like.noise_sd, 1.0, like.per_year, 0.0, 0.0, 0.0)
    present = [(row, each) for row, each in enumerate(records) if each is not None]
    lengths = np.array([0 if each is None else len(each.observed) for each in records])
    held, columns = np.arange(steps) < lengths[:, None], []
    for index, fill in enumerate(fills):
        shape = np.shape(like[index])
        column = np.full((len(records), *([steps, *shape[1:]] if shape else [])), fill, float)
        if present and shape:
            column[held] = np.concatenate([each[index] for _, each in present])
        elif present:
            column[[row for row, _ in present]] = [each[index] for _, each in present]
        columns.append(column)
    return Record(*columns)


def _shapes(lengths: np.ndarray) -> np.ndarray:
    """The padded steps (n, series) of members with so many. Short ones get a shape of their own if that pays."""
    shapes, left = lengths.copy(), np.ones(len(lengths), bool)
    while left.any():
        longest = [
            padded_size(size, max(4, 1 << max(int(size).bit_length() - 4, 0)))
            for size in lengths[left].max(0)
        ]
        shapes[left] = longest
        left &= 2 * lengths.sum(1) <= sum(longest)
        left &= np.sum(sum(longest) - lengths[left].sum(1)) > _WASTED_STEPS and 2 * len(
            longest
        ) * 4 < sum(longest)
    return shapes


class _Arranging:
    """The steps of `arrange`."""

    def __init__(
        self,
        source: Source,
        members: Mapping[int, Series_],
        labels: Sequence[Hashable],
        fitted: Mapping[str, Series],
    ) -> None:
        self.source, self.members, self.to_fit = source, members, not fitted
        self.found = Arranged(
            tuple(fitted or dict.fromkeys(name for each in members.values() for name in each))
        )
        self.records: dict[int, dict[str, Record]] = defaultdict(dict)
        self.settings: dict[str, SeriesSettings] = {}
        self.noise: dict[str, float] = {}
        self._series = dict(fitted)
        for name in self.found.names:
            own = {labels[row]: each[name] for row, each in members.items() if name in each}
            self.settings[name] = fitted[name].settings if fitted else settings_of(name, None, own)
            self.noise[name] = typical_noise(list(own.values())) if self.to_fit else 1.0

    def _key(self, name: str, keys: list[Any]) -> str | None:
        key = output_key(name, keys, len(self.found.names) == 1)
        self.settings[name] = replace(self.settings[name], key=key)
        return key

    def _paired(
        self, groups: Sequence[Group], runs: Any, key: str | None
    ) -> Iterator[tuple[np.ndarray, list[Paired]]]:
        for group in groups:
            try:
                outputs, members = group.paired(runs, key)
            except InputError as error:
                self.found.reasons |= dict.fromkeys(group.members, str(error))
            else:
                yield self.settings[group.name].transform.simulated(outputs), members

    def _emulator(
        self, ensemble: str, name: str, paired: list[tuple[np.ndarray, list[Paired]]]
    ) -> CommonEmulator:
        outputs = np.hstack([each for each, _ in paired])
        steps = float(np.mean([len(each.columns) for _, members in paired for each in members]))
        settings, level = self.settings[name], self.noise[name] if self.to_fit else np.inf
        if settings.kind == BILLS:
            level = _BILLS_PRECISION * (
                1 if settings.transform.kind == "log" else np.median(np.abs(outputs))
            )
        found = common_emulator(name, self.source.design(ensemble), outputs, level or np.inf, steps)
        labels = self.source.ensembles[ensemble].parameters.index
        self.found.notices += blown_up_notices(list(labels[~found.kept]), len(labels))
        self.found.emulators[ensemble, name] = found
        return found

    def _take(self, name: str, paired: Paired, emulated: tuple[np.ndarray, ...] | None) -> None:
        row, record = paired.row, _record(paired, self.noise[name], emulated)
        measured, notes = paired.measured, list(paired.notices)
        if lost := int(np.sum((paired.columns < 0) & np.isfinite(measured.observed))):
            message = (
                f"{lost} of the {len(measured)} readings of {name!r} lie beyond the runs, the first at "
                f"{measured._index[paired.columns.argmin()]}, and were left out. Extend the runs to use them."
            )
            notes.append(Notice("unsimulated_steps", message, float(lost)))
            measured = measured._with(observed=record.observed)
        values = record.observed[np.isfinite(record.observed)]
        if self.to_fit and not len(values):
            self.found.reasons[row] = (
                f"No reading of {name!r} lies within the runs. Check its dates."
            )
        elif self.to_fit and len(values) > 2 and values.min() == values.max():
            self.found.reasons[row] = (
                f"Every reading of {name!r} is {values[0]:g}. Check the column and the meter."
            )
        self.records[row][name] = record
        self.found.measured.setdefault(row, {})[name] = measured
        self.found.notes[row] += notes

    def pair(self, ensemble: str | None, rows: Sequence[int]) -> None:
        """Make the records of those members, with the emulator of an ensemble or with none."""
        runs = None if ensemble is None else self.source.ensembles[ensemble]
        for name in self.found.names:
            key = None if runs is None else self._key(name, list(runs._outputs))
            own = {row: self.members[row][name] for row in rows if name in self.members[row]}
            groups = list(groups_of(name, own, runs, key))
            early = some(groups, _TRAINING_GROUPS)
            first = list(self._paired(early, runs, key))
            others = self._paired([each for each in groups if each not in early], runs, key)
            first = first or list(others)
            emulator = (
                self._emulator(ensemble, name, first) if first and ensemble is not None else None
            )
            for part in (first, others):
                for outputs, members in part:
                    emulated = None if emulator is None else emulator.at(outputs)
                    for paired in members:
                        self._take(name, paired, emulated)

    def series(self, name: str, rows: Sequence[int]) -> Series:
        """With the likelihood of those members, and the origin and scale of the whole fleet's."""
        if name not in self._series:
            holders = [
                row
                for row in self.records
                if name in self.records[row] and row not in self.found.reasons
            ]
            if not holders:
                raise InputError(
                    f"No member's {name!r} can be used. {next(iter(self.found.reasons.values()))}"
                )
            judged = sorted(
                some(holders), key=lambda row: np.nansum(np.abs(self.records[row][name].observed))
            )
            row = judged[len(judged) // 2]
            record = self.records[row][name]._replace(noise_sd=np.float64(self.noise[name]))
            self._series[name] = series_of(self.settings[name], self.members[row][name], record)
        common, own = self._series[name], [row for row in rows if name in self.records[row]]
        if own and self.to_fit and callable((measured := self.members[own[0]][name]).likelihood):
            named = series_of(common.settings, measured, self.records[own[0]][name]).named
            if named is None or named.own_count != len(common.centre):
                raise InputError(
                    f"The members' likelihoods of {name!r} must all have the same parameters."
                )
            common = replace(common, named=named)
        return replace(common, settings=self.settings[name])

    def shapes(self, rows: Sequence[int], exact: bool = False) -> dict[Any, list[int]]:
        """The members by their padded steps. A likelihood of the user's own may count on the true ones."""
        rows, names = [row for row in rows if row not in self.found.reasons], self.found.names
        lengths = np.array(
            [
                [len(own[n].observed) if n in (own := self.records[row]) else 1 for n in names]
                for row in rows
            ]
        ).reshape(len(rows), len(names))
        functions = [
            tuple(
                id(each.likelihood)
                for each in self.members[row].values()
                if callable(each.likelihood)
            )
            for row in rows
        ]
        found: dict[Any, list[int]] = defaultdict(list)
        padded = lengths if exact or any(functions) else _shapes(lengths)
        for row, steps, identities in zip(rows, padded.tolist(), functions):
            found[tuple(steps), identities].append(row)
        return found

    def add_batch(
        self, rows: Sequence[int], steps: Sequence[int], inputs: Any, surrogate: str | Snapshot
    ) -> None:
        """``surrogate`` is the name of an ensemble, or a JAX simulator."""
        series, records = [], []
        for name, size in zip(self.found.names, steps):
            own = [self.records[row].get(name) for row in rows]
            emulator = (
                self.found.emulators.get((surrogate, name)) if isinstance(surrogate, str) else None
            )
            if isinstance(surrogate, str) and emulator is None:
                raise InputError(
                    f"No member of the ensemble {surrogate!r} has {name!r}. Calibrate those members apart."
                )
            like = next(each[name] for each in self.records.values() if name in each)
            like = like._replace(
                basis=np.zeros((1, len(emulator.processes.amplitude) if emulator else 0))
            )
            series.append(
                replace(
                    self.series(name, rows),
                    processes=None if emulator is None else emulator.processes,
                )
            )
            records.append(_stacked(own, size, like))
        table = self.source.priors.table
        problem = Problem(
            table.padded(len(table.kind)),
            score_table(table),
            tuple(series),
            None if isinstance(surrogate, str) else surrogate,
        )
        self.found.batches.append(Batch(problem, Member(tuple(records), inputs), np.array(rows)))

    def with_ensembles(self, table: pd.DataFrame) -> None:
        """Arrange the members, each with its ensemble."""
        names, values, reasons = member_inputs(self.source, table)
        self.found.reasons |= reasons
        groups = {
            ensemble: [row for row in self.members if names[row] == ensemble and row not in reasons]
            for ensemble in self.source.ensembles
        }
        for ensemble, rows in groups.items():
            self.pair(ensemble, rows)
        for ensemble, rows in groups.items():
            for (steps, _), own in self.shapes(rows).items():
                self.add_batch(own, steps, values[own], ensemble)

    def _conditions(self, row: int, steps: Sequence[int] | None = None) -> dict[str, np.ndarray]:
        """As they were given. Padding repeats their last values."""
        found: dict[str, np.ndarray] = {}
        for index, name in enumerate(self.found.names):
            for key, column in getattr(self.members[row].get(name), "boundary", {}).items():
                extra = np.full(0 if steps is None else steps[index] - len(column), column[-1])
                found.setdefault(key, np.concatenate([column, extra]))
        return found

    def _simulated(self, function: Any, x: dict[str, Any]) -> list[np.ndarray]:
        z = self.source.priors.table.marginal_quantile([0.45])[0]
        output = jax.device_get(jax.jit(lambda z, x: function(z, x))(z, x))
        keys = list(output) if isinstance(output, Mapping) else [None]
        found = (self._key(name, keys) for name in self.found.names)
        return [np.atleast_1d(output if key is None else output[key]) for key in found]

    def _can_pad(
        self, rows: Sequence[int], steps: Sequence[int], known: Mapping[int, dict[str, Any]]
    ) -> bool:
        """Whether the shortest member's series stays the same, as it does if no step depends on later ones."""
        row = min(rows, key=lambda row: sum(map(len, self.members[row].values())))
        with contextlib.suppress(Exception):  # A fault of the simulator's own will come again.
            exact, padded = (
                self._simulated(self.source.function, known[row] | self._conditions(row, each))
                for each in (None, steps)
            )
            return all(
                len(b) == size and np.allclose(a, b[: len(a)], 1e-10, 0, True)
                for a, b, size in zip(exact, padded, steps)
            )
        return False

    def with_function(self, table: pd.DataFrame, given: Any = None) -> None:
        """Arrange the members for a JAX simulator. Its ``x`` is ``given``, or their inputs and conditions."""
        function, names = self.source.function, self.source.priors.names
        assert function is not None
        columns = [
            key
            for key in table
            if pd.api.types.is_numeric_dtype(table[key]) and table[key].notna().any()
        ]
        values, known = numbers_in(table, columns, "input")[0], {}
        for row in self.members:
            known[row] = dict(zip(columns, values[row]))
        self.pair(None, list(self.members))
        kinds: dict[Any, list[int]] = defaultdict(list)
        for row, series in self.members.items():
            kinds[tuple(series), tuple(self._conditions(row))].append(row)
        for rows in kinds.values():
            groups = self.shapes(rows)
            if len(exact := self.shapes(rows, True)) == 1 or not all(
                self._can_pad(own, steps, known) for (steps, _), own in groups.items()
            ):
                groups = exact
            for (steps, _), own in groups.items():
                each = (
                    [known[row] | self._conditions(row, steps) for row in own]
                    if given is None
                    else [given]
                )
                try:
                    simulator = Snapshot(function, names, each[0])
                    steps = self._checked_steps(simulator, steps, own[0])
                except InputError as error:
                    self.found.reasons |= dict.fromkeys(own, str(error))
                else:
                    self.add_batch(
                        own, steps, jax.tree.map(lambda *leaves: np.stack(leaves), *each), simulator
                    )

    def _checked_steps(self, simulator: Snapshot, steps: Sequence[int], row: int) -> list[int]:
        """The steps of each series that it gives, which must be those of the member."""
        output = jax.eval_shape(simulator, np.ones(simulator.count), simulator.inputs)
        keys, found = list(output) if isinstance(output, Mapping) else [None], []
        for name, size in zip(self.found.names, steps):
            key = self._key(name, keys)
            found.append((output if key is None else output[key]).size)
            if found[-1] != size and name in self.members[row]:
                raise InputError(
                    f"The simulator gives {found[-1]} values of {name!r}, "
                    f"and the record has {size} steps. It must give "
                    "one for each. Pass what differs between the records as boundary conditions, which it finds in x."
                )
        return found


def arrange(
    source: Source,
    members: Mapping[int, Series_],
    table: pd.DataFrame,
    fitted: Mapping[str, Series] | None = None,
    given: Any = None,
) -> Arranged:
    """``members`` are known by their rows in the ``table`` of inputs.

    Given each series as it was ``fitted``, the steps are only to be predicted, and need no readings.
    """
    work = _Arranging(source, members, table.index, fitted or {})
    if source.function is None:
        work.with_ensembles(table)
    else:
        work.with_function(table, given)
    return work.found
