"""`Campaign`: the search of ``max_runs``, for a simulator that the user runs."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from calibro_jax._api.first_runs import check_runs
from calibro_jax._api.fit import Fit
from calibro_jax._api.search import (
    CLOSING,
    CONFIRMING,
    DESIGN,
    OVER,
    Searcher,
    SearchState,
    check_budget,
)
from calibro_jax._api.searched_fits import measurements_digest
from calibro_jax._atomic import write_atomically
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, Notice, check_choice, check_whole, warn
from calibro_jax._inference.settings import Settings
from calibro_jax._priors.choices import Choice
from calibro_jax._priors.priors import Priors, coded_columns, make_priors
from calibro_jax._runtime.limits import fewest_runs
from calibro_jax._sampling.ais import LEAST_ESS
from calibro_jax._simulators.designs import KINDS
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.runner.outcomes import Outcome
from calibro_jax._simulators.runner.runs import RunSettings
from calibro_jax._simulators.runner.told import ToldRuns, outcomes_of, same_outcome, told_numbers

STATE, FORMAT = "campaign.json", 1
_ROUNDING = (
    0.01  # of a value or of its prior's sd: a larger difference means that it is another run
)


class Campaign:
    """Calibrate a simulator that you run yourself, such as on a queue: `ask`, run, `tell`, and `fit`.

    It is the search that `calibrate` makes with ``max_runs``. All of its state is in ``folder``, so
    any process may open it again, days later.

    - A run fails, or will never come: Tell NaN or ``None``, or ``ask`` will keep giving it. A result that
      comes later still replaces that.
    - A result ends early, or has gaps where the others have none: It counts as failed, with a warning. Tell
      it again once it is whole.
    - A result comes twice: If the two differ, the first stands and ``told_twice`` warns.
      ``replace=True`` overwrites it.
    - Your input file rounds the parameters: Tell the rows with the rounded values, and those are used. A
      difference of over 1% is refused, since it usually means that the rows are mixed up.
    - The budget runs out before the search converges: Open the campaign with a larger ``max_runs``, and ask
      again.
    - The measurements change: Open it with the new ones. The search starts again from all the runs so far.
    - The priors change: Use another folder, or pass ``campaign.fit().ensemble`` to ``calibrate`` with the new
      ``priors``.

    Any number of processes may tell at once. Those that ask at once take turns, and get the same open runs.

    Args:
        priors: As for `design`.
        measured: The `Measurements`, or a dict of them with the keys of the outputs. If they
            change, the search starts again from the runs so far.
        max_runs: The most runs to ask for, confirming runs included. Raise it later to go on.
        folder: Opened if it holds a campaign, and else started.
        design: ``"sobol"`` or ``"lhs"``, for the first runs.
        constraints: As for `design`.
        interpolate: As for `calibrate`.
        unit: Likewise.
        stamp: As for `Ensemble`.
        method: As for `calibrate`.
        seed: Likewise.
        discrepancy: Likewise.
        ess: Likewise.
        budget: Likewise.
        progress: Likewise.

    Raises:
        InputError: A setting is wrong, or the folder holds a campaign with other priors.

    Example:
        >>> cup = cj.Measurements(np.exp(-np.arange(60) / 18), noise_sd=0.01)
        >>> campaign = cj.Campaign({"tau": (10, 30)}, cup, max_runs=40, folder="cup-campaign")
        >>> asked = campaign.ask()
        >>> campaign.tell(asked, np.exp(-np.arange(60) / asked.to_numpy()))
    """

    def __init__(
        self,
        priors: Mapping[Any, Any],
        measured: Measurements | Mapping[str, Measurements],
        *,
        max_runs: int,
        folder: str | os.PathLike[str],
        design: str = "sobol",
        constraints: str | Sequence[str] | None = None,
        interpolate: str | None = None,
        unit: str | Mapping[str, str] | None = None,
        stamp: str | None = None,
        method: str = "robust",
        seed: int = 0,
        discrepancy: str = "auto",
        ess: int = LEAST_ESS,
        budget: int | None = None,
        progress: bool | str = False,
    ) -> None:
        settings = Settings.checked(method, seed, discrepancy, "fitted", ess, budget)
        checked, series = make_priors(priors, constraints), named_series(measured)
        check_budget(max_runs, len(checked.names))
        check_choice("design", design, KINDS)
        for each in series.values():
            each._under(method)
        at = series if interpolate else None
        how = RunSettings(Path(folder), at=at, interpolate=interpolate, unit=unit)
        how.check_times()
        self._runs, self._several = ToldRuns(checked, how, stamp), isinstance(measured, Mapping)
        self._searcher = Searcher(
            self._runs, series, max_runs, settings, design=design, progress=progress
        )
        self._path, self._aim = self._runs.folder / STATE, measurements_digest(series)
        self._asked = self._runs.asked
        self._load()

    def _load(self) -> None:
        priors, state = self._runs.priors, SearchState()
        if self._path.exists():
            try:
                kept = json.loads(self._path.read_bytes())
                if kept["format"] > FORMAT:
                    raise InputError(f"{self._path} is from a later release. Upgrade calibro-jax.")
                if kept["priors"] != _identity(priors):
                    raise InputError(
                        f"{self._runs.folder} holds a campaign with other priors, of {kept['parameters']}. Give "
                        "the same priors in the same order, or choose another folder."
                    )
                self._asked = np.array(kept["asked"], float).reshape(-1, len(priors.names))
                state = SearchState(**kept["search"])
                if kept["measurements"] != self._aim and state.stage != DESIGN:
                    state = SearchState(CLOSING, state.first_design, state.batches)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{self._path} is damaged, or is no campaign's. Restore it, or choose another folder."
                ) from None
        self._runs.load(self._asked)
        self._searcher.state = state
        self._searcher.reopen()

    def _save(self) -> None:
        kept = {
            "format": FORMAT,
            "parameters": list(self._runs.priors.names),
            "priors": _identity(self._runs.priors),
            "measurements": self._aim,
            "search": asdict(self._searcher.state),
            "asked": self._asked.tolist(),
        }
        write_atomically(self._path, json.dumps(kept))

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Two processes that ask at once must not give one number to different runs."""
        self._runs.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(NotImplementedError):  # Some network disks have no locks.
                stack.enter_context(filelock.FileLock(self._runs.folder / ".campaign-lock"))
            self._load()
            yield

    def _advance(self, count: int | None) -> None:
        runs, searcher = self._runs, self._searcher
        if searcher.state.stage == DESIGN and len(runs.worked) >= fewest_runs(runs.asked.shape[1]):
            check_runs(ensemble := runs.ensemble(), searcher.series, len(ensemble))
        while len(runs.open) < (count or 1):
            rows = searcher.next_runs(count and count - len(runs.open))
            if len(self._asked) + len(rows) > searcher.max_runs and len(rows):
                raise InputError(
                    f"This campaign has asked for {len(self._asked)} runs, and needs {len(rows)} more to confirm a "
                    "fit of these measurements. Raise `max_runs`."
                )
            self._asked = np.vstack([self._asked, rows])
            self._save()
            runs.load(self._asked)
            if not len(rows):
                break

    def _table(self, rows: list[int]) -> pd.DataFrame:
        numbers = pd.Index(np.array(rows, int) + 1, name="run")
        table = pd.DataFrame(self._runs.asked[rows], numbers, list(self._runs.priors.names))
        return self._runs.priors.labelled(table)

    def ask(self, count: int | None = None) -> pd.DataFrame:
        """The runs to make now: the open ones, or if all are told, the next batch.

        Args:
            count: How many. Open runs come first, and new ones make up the rest, so the search
                need not wait for a late one. There are fewer only at the end.

        Returns:
            A row per run, indexed by its number, which counts from 1. Empty when the search is over.

        Example:
            >>> cup = cj.Measurements(np.exp(-np.arange(60) / 18), noise_sd=0.01)
            >>> len(cj.Campaign({"tau": (10, 30)}, cup, max_runs=40, folder="asking").ask(8))
            8
        """
        check_whole("count", 1 if count is None else count, 1)
        with self._alone():
            self._advance(count)
        return self._table([] if self._searcher.state.stage == OVER else self._runs.open[:count])

    def _rows_of(self, asked: Any) -> tuple[pd.Index, np.ndarray]:
        """The runs' numbers, and their parameters as the simulator had them."""
        priors = self._runs.priors
        if isinstance(asked, pd.Series) and set(priors.names) <= set(asked.index):
            asked = asked.to_frame().T.infer_objects()
        if isinstance(asked, pd.DataFrame) and "run" in asked and "run" not in priors.names:
            asked = asked.set_index("run")
        numbers = asked.index if isinstance(asked, pd.DataFrame) else pd.Index(np.atleast_1d(asked))
        if len(unknown := numbers[~numbers.isin(range(1, len(self._runs) + 1))]):
            raise InputError(
                f"Run {unknown.tolist()[0]!r} was never asked for: this campaign has the runs 1 to {len(self._runs)}. "
                "Pass the rows that `ask` gave, with their index, or their numbers."
            )
        numbers = numbers.astype(int)
        ours = self._asked[numbers - 1]
        if not isinstance(asked, pd.DataFrame) or not set(priors.names) <= set(asked):
            return numbers, ours
        given = pd.DataFrame(coded_columns(dict(asked.items()), self._choices))
        theirs = given[list(priors.names)].to_numpy(float)
        allowed = _ROUNDING * np.maximum(np.abs(ours), priors.spread) * ~priors.table.discrete
        for row, column in np.argwhere(~(np.abs(theirs - ours) <= allowed))[:1]:
            raise InputError(
                f"Run {numbers[row]} was asked for with {priors.names[column]} = {ours[row, column]:.6g}, not "
                f"{theirs[row, column]:.6g}. Keep the index that `ask` gave, and check that this is the right campaign."
            )
        return numbers, np.where(np.isclose(theirs, ours, rtol=1e-12, atol=0), ours, theirs)

    @property
    def _choices(self) -> dict[str, Choice]:
        return {name: Choice(options) for name, options in self._runs.priors.options.items()}

    def _check(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Refuse outputs that the measurements could not be compared with. Gives them under the keys in use."""
        runs = self._runs
        earlier = runs.fullest()
        if not (worked := [each for each in earlier + outcomes if each.outputs]):
            return outcomes
        keys = list(worked[0].outputs or ())
        if len(keys) == 1:
            outcomes = [
                Outcome(dict(zip(keys, each.outputs.values())))
                if len(each.outputs or ()) == 1 and each.outputs
                else each
                for each in outcomes
            ]
        for each in outcomes:
            if each.outputs and (lacking := [key for key in keys if key not in each.outputs]):
                raise InputError(
                    f"The outputs lack {lacking[0]!r}. Tell all the series of a run at once."
                )
        check_runs(runs.stand_in(earlier + outcomes), self._searcher.series, 0)
        return outcomes

    def tell(self, asked: Any, outputs: Any, *, replace: bool = False) -> None:
        """Hand in the results of some runs, in any order.

        Args:
            asked: Rows that `ask` gave, or their numbers. If you rounded their values, pass those.
            outputs: As for an `Ensemble`, or a list of what the simulator gave for each. NaN or
                None is a failed run, and so is one that ends early. Tell that too of a run that will never come.
            replace: Whether to overwrite results that were told before. Otherwise those stand, with a
                warning if these differ. A failure always gives way to a result.

        Raises:
            InputError: A run was never asked for, or the outputs do not match the measurements. Nothing
                is then stored.

        Example:
            >>> cup = cj.Measurements(np.exp(-np.arange(60) / 18), noise_sd=0.01)
            >>> campaign = cj.Campaign({"tau": (10, 30)}, cup, max_runs=40, folder="telling")
            >>> campaign.tell(campaign.ask(1), None)
        """
        self._load()
        warn(self._tell(asked, outputs, replace))

    def _tell(self, asked: Any, outputs: Any, overwrite: bool) -> list[Notice]:
        """Against the folder as it was last loaded."""
        runs, differing, short = self._runs, [], []
        numbers, parameters = self._rows_of(asked)
        outcomes = self._check(outcomes_of(outputs, numbers)) if len(numbers) else []
        earlier = [Outcome(runs.outputs(number - 1)) for number in numbers]
        whole = runs.are_whole(outcomes + earlier)
        for at, (number, outcome) in enumerate(zip(numbers, outcomes)):
            if overwrite or not whole[len(numbers) + at]:
                runs.store(number - 1, outcome, parameters[at])
                runs.outcomes[number - 1] = outcome
                short += [number] * bool(outcome.outputs and not whole[at])
            elif not same_outcome(earlier[at], outcome):
                differing.append(number)
        twice = (
            f"Other results were told before for run {_listed(differing)}, "
            "and those stand. To overwrite them, tell again with `replace`."
        )
        failed = (
            f"The series of run {_listed(short)} ends early or has gaps where the others have "
            "values, so it counts as failed. If the job was still writing, tell it again."
        )
        found = (
            Notice("told_twice", twice, float(len(differing))),
            Notice("failed_runs", failed, float(len(short))),
        )
        return [each for each in found if each.figure]

    @property
    def runs(self) -> pd.DataFrame:
        """Every run that was asked for, with its ``status``: ``"open"``, ``"done"`` or ``"failed"``."""
        self._load()
        table = self._table(list(range(len(self._runs))))
        outcomes = self._runs.outcomes
        whole = self._runs.are_whole([each or Outcome(None) for each in outcomes])
        status = [
            "open" if each is None else "done" if done else "failed"
            for each, done in zip(outcomes, whole)
        ]
        table.insert(table.shape[1], "status", status, allow_duplicates=True)
        return table

    def _settle(self) -> None:
        """End the search if its last runs have been told, and nobody has asked since."""
        with self._alone():
            if self._searcher.state.stage == CONFIRMING:
                self._searcher.judge()
                self._save()

    def fit(self) -> Fit:
        """The fit of the runs that have been told, at any time.

        Returns:
            The `Fit`. Once the search is over, it has a ``search`` and a ``verification``. Until then
            it has the warning ``search_unfinished``.

        Raises:
            InputError: Too few runs have been told.

        Example:
            >>> cup = cj.Measurements(np.exp(-np.arange(60) / 18), noise_sd=0.01)
            >>> campaign = cj.Campaign({"tau": (10, 30)}, cup, max_runs=40, folder="fitting")
            >>> campaign.tell(asked := campaign.ask(), np.exp(-np.arange(60) / asked.to_numpy()))
            >>> early = campaign.fit()
        """
        self._settle()
        unfinished = self._unfinished()
        model = self._searcher.model()
        model = replace(model, several=self._several, notices=(*unfinished, *model.notices))
        warn(model.notices)
        return Fit(model)

    def _unfinished(self) -> list[Notice]:
        runs = self._runs
        if len(runs.worked) < (least := fewest_runs(runs.asked.shape[1])):
            raise InputError(
                f"A fit needs the results of {least} runs or more, and {len(runs.worked)} have been told."
            )
        message = (
            f"The search is not over: this fit has {len(runs.worked)} runs, and the simulator has not confirmed it. "
            "It may change as more are told. Ask until there is nothing left to run."
        )
        return [Notice("search_unfinished", message, float(len(runs.worked)))] * (
            self._searcher.state.stage != OVER
        )

    def __repr__(self) -> str:
        runs = self._runs
        return f"Campaign({len(runs) - len(runs.open)} of {len(runs)} runs told, {self._searcher.state.stage})"


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + ", ..." * (len(numbers) > 10)


def campaign_digest(folder: Path) -> str | None:
    """Changes when a further run is asked for or told. None if the folder holds no campaign."""
    if not (folder / STATE).exists():
        return None
    return digest_of((folder / STATE).read_bytes(), told_numbers(folder))


def _identity(priors: Priors) -> str:
    return digest_of(priors.names, priors.identity)
