"""A growing set of runs of one simulator."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.interpolation import INTERPOLATIONS, wanted_times
from calibro_jax._errors import InputError, Notice, check_choice, check_whole
from calibro_jax._priors.choices import are_numbers
from calibro_jax._priors.priors import Priors
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._runtime.threads import cores
from calibro_jax._simulators.runner.cluster import dask_client
from calibro_jax._simulators.runner.ensembles import assemble
from calibro_jax._simulators.runner.outcomes import Outcome
from calibro_jax._simulators.runner.rounding import (
    Layouts,
    rounding_notices,
    sent_design,
    written_design,
)
from calibro_jax._simulators.runner.runner import Runner
from calibro_jax._simulators.simulator import Outputs, Simulator

_LONGEST_TIMEOUT = 1e8  # seconds, or three years: the system's own waits overflow not far beyond


@dataclass(frozen=True)
class RunSettings:
    """Where and how runs are made."""

    folder: Path
    fixed: Mapping[str, Any] = field(default_factory=dict)
    timeout: float = 3600.0
    workers: int | None = None
    client: Any = None
    progress: bool | str = False
    at: Any = None  # the times to interpolate the runs to, as `Ensemble` takes them
    interpolate: str | None = None
    unit: Any = None  # that of the outputs, or a dict of those, where they carry none

    def check_times(self) -> None:
        """Refuse an interpolation that could not be made, before any run is."""
        if self.at is not None or self.interpolate is not None:
            check_choice("interpolate", self.interpolate or "linear", INTERPOLATIONS)
            for key in self.at if isinstance(self.at, Mapping) else [None]:
                wanted_times(self.at, key)


def inputs_at(
    rows: np.ndarray, priors: Priors, layouts: Layouts, fixed: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """What a simulator is given at each row (n, P). Further columns, a sensor's offsets, are not for it."""
    table = pd.DataFrame(rows[:, : len(priors.names)], columns=list(priors.names))
    table = priors.labelled(sent_design(table, layouts))
    return [row | dict(fixed) for row in table.to_dict("records")]


class Runs:
    """The runs so far, in the order in which they were asked for. One with no outcome yet is open."""

    def __init__(self, priors: Priors, settings: RunSettings, stamp: str | None = None) -> None:
        self.priors, self.folder = priors, settings.folder.resolve()
        self._described = stamp, settings.at, settings.interpolate, settings.unit
        self.asked = np.empty((0, len(priors.names)))
        self.outcomes: list[Outcome | None] = []
        self._layouts: Layouts = {}
        self._notices: list[Notice] = []

    def __len__(self) -> int:
        return len(self.outcomes)

    def _table(self, rows: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(rows, columns=list(self.priors.names)).rename_axis("run")

    @property
    def open(self) -> list[int]:
        """The rows with no outcome yet."""
        return [row for row, outcome in enumerate(self.outcomes) if outcome is None]

    def outputs(self, row: int) -> Outputs:
        """Empty for a run that failed or is open."""
        return (outcome.outputs or {}) if (outcome := self.outcomes[row]) else {}

    @property
    def worked(self) -> list[int]:
        """The rows that gave a result."""
        return [row for row in range(len(self)) if self.outputs(row)]

    @property
    def design(self) -> pd.DataFrame:
        """The parameters (M, P) of the runs that are not open, as the simulator read them."""
        return written_design(self._table(self.asked), self._layouts).drop(self.open)

    def ensemble(self, count: int | None = None, kind: type[Ensemble] = Ensemble) -> Ensemble:
        """Of the first ``count`` runs, or of them all."""
        outcomes = [each for each in self.outcomes[:count] if each is not None]
        runs = assemble(self.design[: len(outcomes)], outcomes, self.priors, *self._described, kind)
        runs._notices += self._notices
        return runs

    def ensemble_of(self, rows: np.ndarray, outcomes: list[Outcome]) -> Ensemble:
        """Of other runs (n, P), described like these."""
        return assemble(self._table(rows), outcomes, self.priors, *self._described)


class SimulatedRuns(Runs):
    """Runs that a `Runner` makes as soon as they are asked for."""

    def __init__(self, runner: Runner, priors: Priors, settings: RunSettings) -> None:
        super().__init__(priors, settings, runner.simulator._stamp)
        self.runner, self._fixed = runner, settings.fixed
        self._layouts = runner.simulator._layouts()

    def _inputs(self, rows: np.ndarray) -> list[dict[str, Any]]:
        return inputs_at(rows, self.priors, self._layouts, self._fixed)

    def run(self, rows: np.ndarray) -> None:
        """Add runs at these parameters (n, P)."""
        if not len(self):
            self._notices = rounding_notices(self._table(rows), self._layouts)
        self.outcomes += self.runner.run(self._inputs(rows))
        self.asked = np.vstack([self.asked, rows])

    def was_begun(self, rows: np.ndarray) -> bool:
        """Whether these runs (n, P) are new here, but some are kept from an earlier search."""
        asked = {tuple(row) for row in self.asked}
        return asked.isdisjoint(map(tuple, rows)) and any(map(self.runner.has, self._inputs(rows)))

    def trial(self, rows: np.ndarray, alone: bool = False) -> Ensemble | None:
        """The first few runs of a design (n, P), to check against before the rest are paid for.

        They are not made again with the design. None if they are too few to make an ensemble. The first
        run ``alone`` stands for them all.
        """
        rounding_notices(self._table(rows), self._layouts)
        few = rows[: max(fewest_runs(rows.shape[1]), self.runner.workers)]
        inputs = self._inputs(few)
        outcomes = (
            self.runner.run(inputs[:1], alone) * len(few) if alone else self.runner.run(inputs)
        )
        if not any(each.outputs for each in outcomes):
            return None
        with contextlib.suppress(InputError):
            return self.ensemble_of(few, outcomes)
        return None


def checked_fixed(fixed: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    """As plain values."""
    if both := sorted(set(varied) & set(fixed)):
        raise InputError(f"{both[0]!r} has both a prior and a fixed value. Keep one.")
    return {key: value.item() if hasattr(value, "item") else value for key, value in fixed.items()}


@contextlib.contextmanager
def runner_of(simulator: Simulator, settings: RunSettings) -> Iterator[Runner]:
    """Check the settings, and keep the workers for as long as the block lasts."""
    check_whole("workers", 1 if settings.workers is None else settings.workers, 1)
    timeout = settings.timeout
    if not isinstance(timeout, int | float) or not 0 < timeout < _LONGEST_TIMEOUT:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    workers = settings.workers or cores()
    with (
        dask_client(settings.client) as client,
        Runner(simulator, settings.folder, timeout, workers, client, settings.progress) as runner,
    ):
        yield runner


@contextlib.contextmanager
def runs_of(simulator: Simulator, priors: Priors, settings: RunSettings) -> Iterator[SimulatedRuns]:
    """With no run yet, for as long as the block lasts."""
    fixed = checked_fixed(settings.fixed, priors.names)
    simulator._check(priors.names, fixed)
    settings.check_times()
    for name, options in priors.options.items():
        if not are_numbers(options) and any(simulator._layouts().get(name, ())):
            raise InputError(
                f"The options of {name!r} are no numbers, so write {{{{{name}}}}} with no format."
            )
    possible = {**priors.options, **{name: [value] for name, value in fixed.items()}}
    simulator._check_options([*priors.names, *fixed], possible)
    with runner_of(simulator, settings) as runner:
        yield SimulatedRuns(runner, priors, replace(settings, fixed=fixed))
