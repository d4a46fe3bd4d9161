"""Runs that the user makes elsewhere: their results as they are told, and as a folder keeps them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._atomic import write_atomically
from calibro_jax._data.arrays import as_floats
from calibro_jax._data.ensemble import Ensemble, as_matrix, carried_by
from calibro_jax._errors import InputError
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._simulators.runner.outcomes import Outcome, forget, keep, recall, recall_failure
from calibro_jax._simulators.runner.runs import Runs, RunSettings

_TOLD = "told"  # holds a folder per run
_PARAMETERS = (
    "parameters.json"  # of a run whose parameters were rounded on their way to the simulator
)


def _series_of(values: Any, numbers: pd.Index, what: str) -> list[pd.Series | None]:
    """One output of each run, from anything that an `Ensemble` takes, or from one run's series alone."""
    listed = isinstance(values, list | tuple)
    flat = not listed or not any(each is None or np.ndim(each) for each in values)
    if values is None or flat and np.ndim(values) == 0 and np.isnan(as_floats(values, what)):
        return [None] * len(numbers)
    if len(numbers) == 1 and flat and np.ndim(values) == 1:
        values, listed = [values], True
    if listed and len(values) != len(numbers):
        raise InputError(f"{len(numbers)} runs are told, but {what} hold {len(values)}.")
    if listed and any(isinstance(each, pd.Series) for each in values):
        return [
            each if isinstance(each, pd.Series) else _series_of(each, numbers[:1], what)[0]
            for each in values
        ]
    if isinstance(values, pd.DataFrame):
        if set(values.index) == set(numbers) and numbers.is_unique:
            values = values.loc[numbers]
        elif set(values.columns) == set(numbers) and isinstance(values.index, pd.DatetimeIndex):
            values = values[numbers]
    matrix, time = as_matrix(values, len(numbers), None, what)
    series = [pd.Series(row, time) for row in matrix]
    carried = {k: v for k, v in zip(("unit", "stamp"), carried_by(values)) if v}
    for each in series:
        each.attrs = carried
    return list(series)


def outcomes_of(outputs: Any, numbers: pd.Index) -> list[Outcome]:
    """Of the runs with these numbers. One with no finite value in some series has failed."""
    if hasattr(outputs, "data_vars"):
        outputs = dict(outputs.data_vars)
    if isinstance(outputs, list | tuple) and any(isinstance(each, Mapping) for each in outputs):
        keys = dict.fromkeys(key for each in outputs if isinstance(each, Mapping) for key in each)
        outputs = {
            k: [each.get(k) if isinstance(each, Mapping) else None for each in outputs]
            for k in keys
        }
    if isinstance(outputs, Mapping) and not outputs:
        raise InputError("outputs is an empty dict. Give it an entry per measured series.")
    named = (
        {str(k): v for k, v in outputs.items()} if isinstance(outputs, Mapping) else {None: outputs}
    )
    columns: dict[Any, Any] = {
        key: _series_of(values, numbers, "the outputs" + f" {key!r}" * (key is not None))
        for key, values in named.items()
    }
    return [
        Outcome({key: each.astype(float) for key, each in zip(columns, run)})
        if all(
            each is not None and np.isfinite(as_floats(each, "the outputs")).any() for each in run
        )
        else Outcome(None, "It was told as failed.")
        for run in zip(*columns.values())
    ]


def same_outcome(one: Outcome, other: Outcome) -> bool:
    """Whether two results agree, as far as a trip through a text file leaves them."""
    ours, theirs = one.outputs or {}, other.outputs or {}
    return len(ours) == len(theirs) and all(
        len(a) == len(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        for a, b in zip(*([each[key] for key in sorted(each, key=str)] for each in (ours, theirs)))
    )


def _values(outcome: Outcome) -> int:
    return sum(int(np.isfinite(each.to_numpy()).sum()) for each in (outcome.outputs or {}).values())


def told_numbers(folder: Path) -> list[str]:
    """Of the runs that a campaign's folder has an outcome for."""
    return sorted(each.name for each in (folder / _TOLD).glob("[0-9]*"))


class ToldRuns(Runs):
    """Each result is a folder of its own, so any number of processes may tell at once."""

    def __init__(self, priors: Priors, settings: RunSettings, stamp: str | None = None) -> None:
        super().__init__(priors, settings, stamp)
        self._read: dict[int, tuple[Any, Outcome | None, Any]] = {}

    def _folder_of(self, row: int) -> Path:
        return self.folder / _TOLD / str(row + 1)

    def _told(self, row: int) -> tuple[Outcome | None, Any]:
        """Its outcome, and its parameters if they are not quite those asked for."""
        folder = self._folder_of(row)
        files = sorted(folder.glob("[!.]*"))
        version = [(each.name, each.stat().st_mtime_ns, each.stat().st_ino) for each in files]
        if row not in self._read or self._read[row][0] != version:
            path = folder / _PARAMETERS
            rounded = json.loads(path.read_bytes()) if path in files else None
            self._read[row] = version, recall(folder) or recall_failure(folder), rounded
        return self._read[row][1:]

    def load(self, asked: np.ndarray) -> None:
        """Take up what has been told of these runs (M, P)."""
        told = [self._told(row) for row in range(len(asked))]
        self.outcomes = [outcome for outcome, _ in told]
        self.asked = np.reshape([own or row for (_, own), row in zip(told, asked)], asked.shape)

    def fullest(self) -> list[Outcome]:
        """The result with the most values, if any has been told."""
        told = [Outcome(self.outputs(row)) for row in self.worked]
        return sorted(told, key=_values)[-1:]

    def stand_in(self, outcomes: list[Outcome]) -> Ensemble:
        """An ensemble whose first runs are those with a result, however few. The fullest makes up the rest."""
        some = [each for each in outcomes if each.outputs]
        some += [max(some, key=_values)] * 2 * fewest_runs(self.asked.shape[1])
        return self.ensemble_of(self.priors.table.sample(np.random.default_rng(0), len(some)), some)

    def are_whole(self, outcomes: list[Outcome]) -> np.ndarray:
        """Whether each has a result that an ensemble would use, beside those that were told."""
        whole = np.array([bool(each.outputs) for each in outcomes], bool)
        if whole.any():
            failed = self.stand_in(outcomes + self.fullest()).failed
            whole[whole] = ~np.isin(np.arange(whole.sum()), failed)
        return whole

    def store(self, row: int, outcome: Outcome, parameters: np.ndarray) -> None:
        """Keep one result, in place of any other."""
        folder = self._folder_of(row)
        if not np.array_equal(parameters, self.asked[row]):
            write_atomically(folder / _PARAMETERS, json.dumps(parameters.tolist()))
        keep(outcome, folder, durable=True)
        if outcome.outputs is None:
            forget(folder)
