"""How a fit spent its runs, and why it stopped."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import Ensemble
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import KeptRuns, SearchRecord
from calibro_jax._priors.priors import Priors
from calibro_jax._results.verification import disagrees, has_poor_draws

# An emulator that errs by less than the noise widens the intervals little. Beyond this share of
# the plausible places left unknown, a further mode is a real possibility.
_TOLERABLE_ERROR, _TOLERABLE_UNEXPLORED = 1.0, 0.25
_NOTABLE_UNEXPLORED = 0.05  # Less is not worth a sentence.


@dataclass(frozen=True, eq=False)
class Search:
    """How the runs of ``max_runs`` were spent.

    Attributes:
        stopped: ``"converged"`` if more runs would not change the answer, else ``"max_runs"``.
        message: The same in words, with the figures.
        runs: How many were made, confirming and failed ones included.
        screening: A row per parameter, the most influential first: its total Sobol index over the
            priors as ``influence``, and whether it is ``inert`` near the posterior.

    Example:
        >>> fit.search is None  # Its runs were made beforehand.
        True
    """

    stopped: str
    message: str
    runs: int
    screening: pd.DataFrame


def _message(record: SearchRecord) -> str:
    spent = (
        f"{record.runs} runs were made: {record.first_design} over the priors, and the rest in "
        f"{record.batches} batch{'es' * (record.batches != 1)} and to confirm the fit. "
    )
    noisy = record.noise > _TOLERABLE_ERROR
    state = f"Over the posterior, the emulator's error is {record.error:.2g} times the "
    state += "noise of the measurements and of the simulator" if noisy else "measurements'"
    if record.stopped == "converged":
        tie = " Parts of the priors are unexplored, but the fit is down to the noise: they could only tie."
        tie *= record.unexplored > _NOTABLE_UNEXPLORED
        return f"{spent}{state}, so more runs would not change the answer.{tie}"
    unknown = f", and {record.unexplored:.0%} of the places that may fit are still unknown"
    rough = " Single runs are rough or random, and the intervals allow for that." * noisy
    return f"{spent}That used up max_runs. {state}{unknown * (record.unexplored >= 0.01)}.{rough}"


def search_of(model: FittedModel) -> Search | None:
    """None unless the fit made its own runs."""
    if (record := model.search) is None:
        return None
    columns = {"influence": record.influence, "inert": record.inert}
    table = pd.DataFrame(columns, pd.Index(model.simulator_priors.names, name="parameter"))
    return Search(
        record.stopped,
        _message(record),
        record.runs,
        table.sort_values("influence", ascending=False),
    )


def search_notices(model: FittedModel) -> Iterator[Notice]:
    """Warnings for a budget that was too small, and for parameters that do nothing."""
    if (record := model.search) is None:
        return
    short = record.error > _TOLERABLE_ERROR or record.unexplored > _TOLERABLE_UNEXPLORED
    if record.stopped == "max_runs" and short:
        message = (
            f"{_message(record)} So the posterior is not to be trusted yet. Raise `max_runs`: "
            "with `folder`, or in a study, no run is made twice."
        )
        yield Notice("runs_exhausted", message, record.error)
    if unused := [repr(name) for name, dead in zip(model.priors.names, record.unused) if dead]:
        message = (
            f"Changing {', '.join(unused)} left the simulator's output exactly as it was. So nothing can be "
            "learnt of that. Check that it reads each parameter under the name that the priors give it."
        )
        yield Notice("unused_parameter", message, float(len(unused)))


def kept_runs(runs: Ensemble, design: pd.DataFrame) -> KeptRuns:
    """For an ensemble whose labels are among those of ``design``, which has the failed runs too."""
    outputs = {
        key: np.full((len(design), matrix.shape[1]), np.nan)
        for key, matrix in runs._outputs.items()
    }
    for key, matrix in outputs.items():
        rows = (
            slice(None)
            if design is runs._design
            else design.index.get_indexer(runs.parameters.index)
        )
        matrix[rows] = runs._outputs[key]
    weather = pd.DataFrame() if runs.weather is None else runs.weather
    columns = {str(name): column.to_numpy() for name, column in weather.items()}
    failures = {
        int(design.index.get_loc(row)): why
        for row, why in runs.failures.items()
        if row in design.index
    }
    return KeptRuns(
        design.to_numpy(),
        outputs,
        dict(runs._times),
        failures,
        columns,
        weather.index if columns else None,
        dict(runs._units),
        dict(runs._stamps),
    )


def ensemble_of(kept: KeptRuns, priors: Priors) -> Ensemble:
    """The inverse of `kept_runs`."""
    design = pd.DataFrame(kept.design, columns=list(priors.names))
    outputs = kept.outputs.get(None, kept.outputs)
    periods = {key: t for key, t in kept.times.items() if isinstance(t, pd.IntervalIndex)}
    times = {key: time for key, time in kept.times.items() if key not in periods}
    runs = Ensemble._with_priors(design, outputs, priors, time=times, stamp=kept.stamps)
    runs._periods = periods
    runs._units |= kept.units or {}
    runs.failures = dict(kept.failures)
    runs.weather = pd.DataFrame(kept.weather, kept.weather_time) if kept.weather else None
    return runs


def is_borne_out(model: FittedModel) -> bool:
    """Whether the fit's own emulator is fine enough, and the confirming runs agree with it."""
    coarse = any(each.code == "emulator_coarse" for each in model.notices)
    return not (
        model.confirming is None or coarse or disagrees(model.confirming) or has_poor_draws(model)
    )
