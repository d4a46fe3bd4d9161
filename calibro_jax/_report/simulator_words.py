"""What is known of the simulator itself, as against its emulator, in plain words."""

from dataclasses import replace
from typing import Any

import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.expectation import expected_rmse
from calibro_jax._results.search import search_of
from calibro_jax._results.tables import draw_table
from calibro_jax._results.verification import EARLIER, best_row, verification_of

_PLACES = {
    EARLIER: "an earlier run",
    "best": "best estimate",
    "mean": "posterior mean",
    "draw": "posterior draw",
}


def _spelled(value: Any, digits: int = 5) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _named(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {_spelled(value)}" for name, value in values.items())


def describe_simulator(model: FittedModel) -> list[str]:
    """How the runs were spent, and the simulator's own RMSE: confirmed, or else expected."""
    lines, runs = [found.message] if (found := search_of(model)) else [], model.confirming
    units = [f" {series.measured.unit or ''}".rstrip() for series in model.series]
    if runs is not None and runs.roles:
        best = best_row(runs)
        for series, unit, rmse, error in zip(
            model.series, units, runs.rmse[best], runs.emulator_error[best]
        ):
            emulator = f", and the emulator is off by {error:.2g}{unit}" * (
                series.training is not None
            )
            lines.append(
                f"At the best estimate, the simulator's own RMSE of {series.name} is {rmse:.3g}{unit}{emulator}."
            )
        if (judged := verification_of(model)) and judged.shortfall is not None:
            lines.append(
                f"On the simulator, a typical draw fits {judged.shortfall:.1f} nats worse than a true one should. "
                "Up to 2 or 3 is chance."
            )
        return [
            *lines,
            f"The best estimate is {_named(model.priors.by_name(runs.parameters[best]))}.",
        ]
    if not model.can_simulate:
        return lines
    expected = expected_rmse(replace(model, several=True))
    assert isinstance(expected.rmse, dict) and isinstance(expected.interval, dict)
    for series, unit in zip(model.series, units):
        low, high = expected.interval[series.name]
        lines.append(
            f"No run has confirmed the fit. At the best estimate, expect an RMSE of {series.name} of "
            f"{expected.rmse[series.name]:.3g}{unit} from the simulator itself (95%: {low:.3g} to {high:.3g})."
        )
    return [*lines, f"The best estimate is {_named(expected.parameters)}."]


def confirming_table(model: FittedModel) -> pd.DataFrame:
    """The confirming runs with their results, or else the runs that would confirm the fit."""
    runs = model.confirming
    if runs is not None and runs.roles:
        table = draw_table(model, runs.parameters).set_axis(list(runs.roles)).map(_spelled)
        for s, series in enumerate(model.series):
            results = {"RMSE": runs.rmse[:, s], "emulator's error": runs.emulator_error[:, s]}
            for k, (title, column) in enumerate(results.items()):
                table.insert(
                    2 * s + k,
                    f"{title} of {series.name}",
                    [f"{v:.3g}" for v in column],
                    allow_duplicates=True,
                )
    elif model.can_simulate:
        table = expected_rmse(model).runs_to_confirm.map(_spelled, digits=6)
    else:
        return pd.DataFrame()
    places = list(table.index.map(_PLACES))
    if runs is not None and runs.roles and runs.roles[best := best_row(runs)] != "best":
        places = [place.replace(_PLACES["best"], "emulator's best") for place in places]
        places[best] = f"{_PLACES['best']} ({places[best]})"
    table.insert(0, "run at", places, allow_duplicates=True)
    return table


def screening_table(model: FittedModel) -> pd.DataFrame:
    """The parameters by their influence, if some are inert."""
    found = search_of(model)
    if found is None or not found.screening["inert"].any():
        return pd.DataFrame()
    columns = {
        "influence over the priors": found.screening["influence"].map("{:.3f}".format),
        "near the posterior": found.screening["inert"].map({True: "inert", False: "matters"}),
    }
    return pd.DataFrame(columns).reset_index()
