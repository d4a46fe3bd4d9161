"""The one search behind ``max_runs``, ``refine`` and `Campaign`: which runs to make next.

It never makes a run. All that it remembers is a `SearchState` of JSON values, so it can be put
down after any batch, and taken up by another process.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calibro_jax._api.fitting import calibrate_model
from calibro_jax._api.searched_fits import confirmed, with_search
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, check_whole
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import SearchRecord
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._results.expectation import ROLES, estimates
from calibro_jax._results.search import is_borne_out, kept_runs
from calibro_jax._runtime.limits import check_limit, fewest_runs
from calibro_jax._runtime.threads import fitting
from calibro_jax._search.steering import Memory, Steering, first_design_size
from calibro_jax._simulators.runner.ensembles import kept_design
from calibro_jax._simulators.runner.outcomes import Outcome
from calibro_jax._simulators.runner.runs import Runs

_SPARE_RUNS = 4  # beyond one per parameter: the fewest from which an emulator can judge itself
_LEAST_BATCHES, _SMALLEST_BATCH = 4, 4  # so that a small budget too is aimed more than once
# After a fit that is not borne out, the runs grow by this factor before the next. The last fit has them all.
_MOST_FITS, _GROWTH = 3, 1.3
_PROBE_SHARE, _LEAST_PROBES = 0.1, 2  # of the budget, to tell a weak parameter from an unused one

DESIGN, CLOSING, PROBING, FITTING, CONFIRMING, OVER = (
    "design",
    "closing in",
    "probing",
    "fitting",
    "confirming",
    "over",
)


@dataclass
class SearchState:
    """Where a search stands. Runs are named by their rows."""

    stage: str = DESIGN
    first_design: int = 0
    batches: int = 0
    fits: int = 0
    fewest: int = 0  # runs, before it may stop
    converged: bool = False
    figures: list[float] = field(default_factory=list)  # of the last `Advice`
    memory: dict[str, Any] = field(default_factory=dict)
    influence: list[float] = field(default_factory=list)  # The next three are by parameter.
    inert: list[bool] = field(default_factory=list)
    unused: list[bool] = field(default_factory=list)
    base: int = 0  # the run that probes differ from
    # For each of the last runs, the parameters that it changed.
    probes: list[list[int]] = field(default_factory=list)

    def record(self, runs: int) -> SearchRecord:
        """What a fit keeps of it."""
        error, noise, unexplored = self.figures
        return SearchRecord(
            "converged" if self.converged else "max_runs",
            runs,
            self.first_design,
            self.batches,
            error,
            noise,
            unexplored,
            np.array(self.influence),
            np.array(self.inert),
            np.array(self.unused),
        )


def check_budget(max_runs: int, parameters: int) -> None:
    """Refuse a ``max_runs`` that leaves no room for an emulator and its confirming runs."""
    check_whole("max_runs", max_runs, 1)
    check_limit("runs", max_runs)
    if max_runs < (least := parameters + _SPARE_RUNS + len(ROLES)):
        raise InputError(
            f"max_runs={max_runs} is too few for {parameters} parameters: the least is "
            f"{least}, and {max(100, 30 * parameters)} work well."
        )


def _all_failed(runs: Runs) -> InputError:
    return InputError(f"All {len(runs)} runs have failed. Tell their results once they work.")


@dataclass(eq=False)
class Searcher:
    """A first design, batches that close in, probes of inert parameters, and confirming runs."""

    runs: Runs
    series: Mapping[str, Measurements]
    max_runs: int
    settings: Settings
    state: SearchState = field(default_factory=SearchState)
    design: str = "sobol"
    confirms: bool = True  # Otherwise it only closes in.
    progress: bool | str = False  # of its fits
    # Given the most runs, a batch that costs nothing and so is taken in place of the search's own.
    free_batch: Callable[[int], np.ndarray | None] = lambda most: None
    _fitted: tuple[list[Outcome | None], FittedModel] | None = None

    def next_runs(self, count: int | None = None) -> np.ndarray:
        """The next batch (n, P), of ``count`` runs where that is free to choose.

        It is empty once the search is over, or while it waits for open runs.
        """
        steps = {
            DESIGN: self._spread,
            CLOSING: self._close_in,
            PROBING: self._read_probes,
            FITTING: self._place_confirming,
            CONFIRMING: self.judge,
        }
        while (stage := self.state.stage) != OVER:
            if (rows := steps[stage](count)) is not None:
                return rows
        return self.runs.asked[:0]

    @property
    def _limit(self) -> int:
        return self.max_runs - len(ROLES) * self.confirms

    @property
    def _most_probes(self) -> int:
        count = len(self.runs.priors.names)
        most = max(_LEAST_PROBES, min(count, int(_PROBE_SHARE * self.max_runs)))
        return most * (self.confirms and not self.state.influence)

    def _spread(self, count: int | None) -> np.ndarray | None:
        runs, width = self.runs, len(self.runs.priors.names)
        size = first_design_size(width, self._limit)
        if len(runs) >= size:
            enough = max(fewest_runs(width), size // 2 * bool(runs.open))
            if len(runs.worked) >= enough or len(runs) >= self._limit and not runs.open:
                self.state.stage = CLOSING
                return None
            if not runs.worked and not runs.open:
                raise _all_failed(runs)
            size = min(self._limit, len(runs) + (count or size))
        self.state.first_design = size = max(size, len(runs))
        table = kept_design(runs.priors, size, self.design, self.settings.seed, runs.folder)
        return table.to_numpy()[len(runs) :]

    def _close_in(self, count: int | None) -> np.ndarray | None:
        runs, state = self.runs, self.state
        if not runs.worked:
            raise _all_failed(runs)
        left = self._limit - self._most_probes - len(runs)
        if left <= 0 and count and runs.open:  # The last results may yet come, and inform the fit.
            return runs.asked[:0]
        largest = max(_SMALLEST_BATCH, (self._limit - state.first_design) // _LEAST_BATCHES)
        steering = Steering(runs.priors.table, self.settings.seed, Memory.of(state.memory))
        with fitting():
            pairing = pair_runs(runs.ensemble(), self.series, False)
            advice = steering.advise(
                pairing.design,
                pairing.misses,
                pairing.failed,
                int(np.clip(left, 1, count or largest)),
                size=count,
                pending=len(runs.open),
                may_stop=len(runs) >= state.fewest,
            )
        state.memory, state.converged = steering.memory.plain(), not len(advice.batch)
        state.figures = [advice.error, advice.noise, advice.unexplored]
        if left > 0 and not state.converged:
            state.batches += 1
            return advice.batch if (free := self.free_batch(left)) is None else free
        state.stage = FITTING if self.confirms else OVER
        if not self._most_probes:
            return None
        with fitting():
            influence, inert = steering.influence()
        state.influence, state.inert = influence.tolist(), inert.tolist()
        state.unused, state.base = [False] * len(inert), runs.worked[0]
        state.stage = PROBING
        return self._probe([np.flatnonzero(inert).tolist()] * bool(inert.any()))

    def _probe(self, groups: list[list[int]]) -> np.ndarray | None:
        """For each group, a run that differs from an earlier one in those parameters alone."""
        self.state.probes = groups = groups[: self._limit - len(self.runs)]
        start = self.runs.asked[self.state.base]
        quartiles = self.runs.priors.table.marginal_quantile([0.25, 0.75])
        other = np.where(start > quartiles.mean(0), *quartiles)
        rows = [np.where(np.isin(range(len(start)), group), other, start) for group in groups]
        return np.array(rows) if rows else None

    def _read_probes(self, count: int | None) -> np.ndarray | None:
        runs, state = self.runs, self.state
        before, groups = runs.outputs(state.base), state.probes
        for row, group in enumerate(groups, len(runs) - len(groups)):
            same = all(each.equals(runs.outputs(row).get(key)) for key, each in before.items())
            for index in group:
                state.unused[index] = same
        if len(groups) == 1 and len(groups[0]) > 1 and not any(state.unused):
            weakest = sorted(groups[0], key=state.influence.__getitem__)
            return self._probe([[each] for each in weakest[: int(_PROBE_SHARE * self.max_runs)]])
        state.stage = FITTING if state.converged or len(runs) >= self._limit else CLOSING
        return None

    def _fit(self, count: int) -> FittedModel:
        """Of the first ``count`` runs."""
        used = self.runs.outcomes[
            :count
        ]  # Kept with the fit, so that no later outcome gets one's id.
        if self._fitted is None or list(map(id, self._fitted[0])) != list(map(id, used)):
            ensemble = self.runs.ensemble(count)
            self._fitted = (
                used,
                calibrate_model(ensemble, self.series, self.settings, self.progress),
            )
        return self._fitted[1]

    def _place_confirming(self, count: int | None) -> np.ndarray:
        rows = estimates(self._fit(len(self.runs)))[list(self.runs.priors.names)].to_numpy()
        self.state.stage, self.state.fits = CONFIRMING, self.state.fits + 1
        return rows

    def _confirmed(self) -> FittedModel:
        runs = self.runs
        model = self._fit(len(runs) - len(ROLES))
        return confirmed(model, runs.ensemble(), runs.design, self.series)

    def judge(self, count: int | None = None) -> np.ndarray | None:
        """Once the confirming runs are in, end the search or send it on."""
        runs, state = self.runs, self.state
        if None in runs.outcomes[-len(ROLES) :]:
            return runs.asked[:0]
        state.converged = state.converged and is_borne_out(self._confirmed())
        state.stage = OVER
        if not state.converged and len(runs) < self._limit:
            last = state.fits >= _MOST_FITS - 1
            state.stage, state.fewest = CLOSING, self.max_runs if last else int(_GROWTH * len(runs))
        return None

    def reopen(self) -> None:
        """Go on, if a larger ``max_runs`` now leaves room for it."""
        if self.state.stage == OVER and not self.state.converged and len(self.runs) < self._limit:
            self.state.stage = CLOSING

    def model(self) -> FittedModel:
        """The fit of the runs so far: with its verification, if the search is over."""
        if self.state.stage == OVER:
            return with_search(self._confirmed(), self.state.record(len(self.runs)))
        model = self._fit(len(self.runs))
        return replace(model, runs=kept_runs(self.runs.ensemble(), self.runs.design))
