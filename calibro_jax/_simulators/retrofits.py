"""Running a baseline and its retrofits at the same posterior draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.interpolation import after_events
from calibro_jax._errors import InputError, Notice, check_whole, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results import savings
from calibro_jax._simulators.runner.outcomes import Outcome
from calibro_jax._simulators.runner.runs import RunSettings, checked_fixed, inputs_at, runner_of
from calibro_jax._simulators.simulator import WEATHER_PREFIX, Simulator, remarks_on


class NotYetRun(InputError):
    """The runs are not kept, and may not be started."""


@dataclass(frozen=True)
class Retrofit:
    """Another simulator, other inputs, or both. A change is a value, or a function of the draw's."""

    simulator: Simulator | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    """What is compared, and how."""

    baseline: Simulator
    retrofits: Mapping[str, Retrofit]
    draws: int = 50
    target: Any = None
    weather: Any = None
    period: Any = None
    seed: int = 0

    def simulator(self, name: str | None) -> Simulator:
        """Of a retrofit, or of the baseline, under the weather asked for."""
        own = self.retrofits[name].simulator if name is not None else None
        simulator = own or self.baseline
        return simulator if self.weather is None else simulator._under(self.weather)

    def check(self, varied: tuple[str, ...], fixed: Mapping[str, Any]) -> list[Notice]:
        """All that can be known to be wrong before a run."""
        check_whole("draws", self.draws, savings.FEWEST_DRAWS)
        savings.check_target(self.target)
        savings.checked_period(self.period)
        self.simulator(None)._check(varied, fixed)
        notices = []
        for name in self.retrofits:
            try:
                notices += self._check_retrofit(name, varied, fixed)
            except InputError as error:
                raise InputError(f"The retrofit {name!r}: {error}") from None
        return notices

    def _check_retrofit(
        self, name: str, varied: tuple[str, ...], fixed: Mapping[str, Any]
    ) -> list[Notice]:
        retrofit, simulator, known = self.retrofits[name], self.simulator(name), [*varied, *fixed]
        if retrofit.simulator is None and not retrofit.changes:
            raise InputError("It changes nothing. Give it a model or values of its own.")
        for key, change in retrofit.changes.items():
            if key not in known and (retrofit.simulator is None or callable(change)):
                raise InputError(f"There is no input {key!r} to change. {did_you_mean(key, known)}")
        if (takes := simulator._takes()) is None:
            return []
        simulator._check([key for key in known if key in takes], retrofit.changes)
        if not (lost := [key for key in varied if key not in takes]):
            return []
        if len(lost) == len(varied):
            raise InputError(
                "It takes none of the calibrated parameters, so the saving would be that of the "
                "calibration. Give it the baseline's placeholders or fields."
            )
        message = (
            f"The retrofit {name!r} does not take {', '.join(map(repr, lost))}. That is right only "
            "for what it replaces: anything else has its uncalibrated value, which distorts the saving. "
            "Give the retrofit every parameter that it keeps."
        )
        return [Notice("retrofit_lacks_parameters", message, float(len(lost)))]

    def inputs(self, name: str | None, drawn: Mapping[str, Any]) -> dict[str, Any]:
        """Of one run, from the baseline's."""
        if name is None:
            return dict(drawn)
        changes = self.retrofits[name].changes.items()
        values = {
            **drawn,
            **{key: new(drawn[key]) if callable(new) else new for key, new in changes},
        }
        takes = self.simulator(name)._takes()
        return checked_fixed({k: v for k, v in values.items() if takes is None or k in takes}, ())


def _outcomes(
    question: Question,
    name: str | None,
    drawn: list[dict[str, Any]],
    how: RunSettings,
    may_run: bool,
) -> list[Outcome]:
    rows, label = [question.inputs(name, each) for each in drawn], _called(name)
    how = replace(how, progress=how.progress and label.removeprefix("the "))
    with runner_of(question.simulator(name), how) as runner:
        if may_run:
            try:
                return runner.run(rows)
            except InputError as error:
                raise InputError(f"Of {label}: {error}") from None
        if None in (kept := [runner.kept(row) for row in rows]):
            raise NotYetRun(f"The runs of {label} are yet to be made.")
        return [each for each in kept if each is not None]


def _called(name: str | None) -> str:
    return "the baseline" if name is None else f"the retrofit {name!r}"


def _totals(
    model: FittedModel, question: Question, name: str | None, outcomes: list[Outcome]
) -> dict[str, tuple[np.ndarray, str | None, float]]:
    """By series: each run's figure or NaN, the unit, and the days covered."""
    stamp, period = question.simulator(name)._stamp, savings.checked_period(question.period)
    fitted = {series.key: series for series in model.series}
    found: dict[str, dict[int, tuple[float, str | None, float]]] = {}
    for row, outcome in enumerate(outcomes):
        outputs = {
            k: s
            for k, s in (outcome.outputs or {}).items()
            if not str(k).startswith(WEATHER_PREFIX)
        }
        for key, series in outputs.items():
            known = (
                model.series[0]
                if len(outputs) == len(fitted) == 1 and None in (key, *fitted)
                else fitted.get(key)
            )
            label = known.name if known else key or "output"
            what = f"{label!r} of {_called(name)}"
            try:
                like, unit = (known.measured, known.simulated_unit) if known else (None, None)
                figure = savings.total(after_events(series), stamp, like, unit, period, what)
            except InputError:
                if len(series) == max(len((each.outputs or {}).get(key, ())) for each in outcomes):
                    raise
            else:
                found.setdefault(label, {})[row] = figure
    totals = {}
    for label, runs in found.items():
        values, days = np.full((2, len(outcomes)), np.nan)
        values[list(runs)], days[list(runs)] = np.array([each[::2] for each in runs.values()]).T
        longest = np.fmax.reduce(days)  # A run that stopped early has failed.
        totals[label] = (
            np.where(days < longest, np.nan, values),
            next(iter(runs.values()))[1],
            longest,
        )
    return totals


def savings_table(
    model: FittedModel, question: Question, how: RunSettings, may_run: bool = True
) -> pd.DataFrame:
    """A row per retrofit and series. ``attrs["warnings"]`` has its notices."""
    priors = model.simulator_priors
    fixed = checked_fixed(how.fixed, priors.names)
    notices = question.check(priors.names, fixed)
    drawn = inputs_at(
        model.sample(question.draws, question.seed), priors, question.baseline._layouts(), fixed
    )
    before = _totals(model, question, None, _outcomes(question, None, drawn, how, may_run))
    targets, rows = savings.targets_of(question.target, list(before)), {}
    for name in question.retrofits:
        outcomes = _outcomes(question, name, drawn, how, may_run)
        after = _totals(model, question, name, outcomes)
        notices += remarks_on(next((each.outputs for each in outcomes if each.outputs), {}))
        if set(after) != set(before):
            raise InputError(
                f"The baseline gives {sorted(before)}, and {_called(name)} {sorted(after)}. Give "
                "both the same meters, with zeros for a fuel that one does not use."
            )
        for series, (old, unit, days) in before.items():
            new, own_unit, own_days = after[series]
            if own_unit != unit or abs(own_days - days) > 1e-6:
                raise InputError(
                    f"{series!r} covers {days:g} days in {unit} for the baseline, and {own_days:g} in "
                    f"{own_unit} for {_called(name)}. Make them alike, or give a `period`."
                )
            both = np.isfinite(old - new)
            reason = next((each.failure.splitlines()[0] for each in outcomes if each.failure), "")
            problem = f"{np.sum(~both)} of the {len(both)} pairs of runs for {_called(name)} gave no whole result"
            if both.sum() < savings.FEWEST_DRAWS:
                raise InputError(f"{problem}. Check that they cover any `period`. {reason}".strip())
            if not both.all():
                message = (
                    f"{problem}, so the saving is that of the others, and may be biased. {reason}"
                )
                notices.append(Notice("failed_runs", message.strip(), float(np.sum(~both))))
            figures = savings.saving_row(old[both], new[both], targets[series])
            rows[name, series] = {"unit": unit, **figures, "days": days}
    notices += savings.doubts_about(model)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["retrofit", "series"])
    table.attrs["warnings"] = list(dict.fromkeys(notices))
    return table
