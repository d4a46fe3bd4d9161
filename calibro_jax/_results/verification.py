"""Confirming runs: the simulator itself, beside what the fit says of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import ConfirmingRuns
from calibro_jax._results import tables
from calibro_jax._results.expectation import bias_of, emulated, estimates, rmse_of
from calibro_jax._results.naming import per_series

# The fit has allowed for this many sds of the emulator's error, and does not notice an error whose
# length over the whole series is this share of the noise's sd.
_ALLOWED_SDS, _UNNOTICED = 3.0, 0.7
_WORSE_RMSE = 1.1  # The simulator's best fit should be better than the posterior mean's, not worse.


@dataclass(frozen=True, eq=False)
class Verification:
    """The simulator itself at the fit's estimates. With several series, each error is a dict.

    Attributes:
        parameters: The best-fitting parameters, by name.
        rmse: The simulator's own RMSE there, in the user's units.
        emulator_error: The RMS difference between the emulator and the simulator there.
        runs: How many confirming runs gave a result.
        table: A row per run and series, with its ``rmse`` and ``emulator_error``. The runs are at
            the ``"best"`` fit, at the posterior ``"mean"``, and at a few posterior draws.

    Example:
        >>> fit.verification is None  # Its runs were made beforehand.
        True
    """

    parameters: dict[str, float]
    rmse: float | dict[str, float]
    emulator_error: float | dict[str, float]
    runs: int
    table: pd.DataFrame


def confirm(
    model: FittedModel, table: pd.DataFrame, outputs: Mapping[str, np.ndarray]
) -> ConfirmingRuns:
    """Judge runs at `estimates`. ``outputs`` (k, N) by series are in the user's units; NaN if failed."""
    worked = np.all([np.isfinite(each).all(1) for each in outputs.values()], axis=0)
    z, columns, given = table.to_numpy()[worked], [], []
    for series in model.series if worked.any() else ():
        transform, weight = (
            series.measured._transform,
            noise_prior(series.gaussian).weight,
        )
        values, (means, variances) = (
            transform.simulated(outputs[series.name][worked]),
            emulated(model, series, z),
        )
        if (sensor := model.sensor(series)) is not None:
            values = sensor.read_each(values, z)
        given.append(values)
        difference = (transform.restore(values) - transform.restore(means))[:, weight > 0]
        borne = max(series.error.widened_variance, series.error.total_variance)
        allowed = _ALLOWED_SDS**2 * variances @ weight**2 + _UNNOTICED**2 * borne
        excess = np.sqrt((values - means) ** 2 @ weight**2 / allowed)
        error = np.sqrt(np.mean(difference**2, axis=1))
        columns.append([rmse_of(series, values), error, excess, bias_of(series, values)])
    rmse, error, excess, bias = np.reshape(columns, (len(model.series), 4, len(z))).transpose(
        1, 2, 0
    )
    return ConfirmingRuns(
        tuple(table.index[worked]),
        z,
        rmse,
        error,
        excess,
        tuple(table.index[~worked]),
        bias,
        tuple(given),
    )


def confirm_directly(model: FittedModel) -> ConfirmingRuns:
    """For a JAX simulator, which is its own emulator."""
    table = estimates(model)
    values = [(s, emulated(model, s, table.to_numpy())[0]) for s in model.series]
    rmse, bias = (np.transpose([figure(*each) for each in values]) for figure in (rmse_of, bias_of))
    return ConfirmingRuns(
        tuple(table.index),
        table.to_numpy(),
        rmse,
        0 * rmse,
        0 * rmse,
        (),
        bias,
        tuple(each for _, each in values),
    )


def best_row(runs: ConfirmingRuns) -> int:
    """The run at the best estimate, unless that failed or another beats it in every series."""
    ratios = (runs.rmse / np.maximum(runs.rmse[0], 1e-300)).max(1)
    return int(np.argmin(np.where(np.arange(len(ratios)) == 0, 1 - 1e-3, ratios)))


def best_estimate(model: FittedModel) -> np.ndarray:
    """The parameters (P,) that Guideline 14's figures are of."""
    runs = model.confirming
    if runs is not None and runs.roles:
        return runs.parameters[best_row(runs)]
    return (
        estimates(model).to_numpy()[0]
        if model.can_simulate
        else model.priors.typical(model.draws, model.posterior.weights)
    )


def verification_of(model: FittedModel) -> Verification | None:
    """None for a fixed ensemble, or if no confirming run gave a result."""
    runs = model.confirming
    if runs is None or not runs.roles:
        return None
    rows = [
        (role, series.name, runs.rmse[k, s], runs.emulator_error[k, s])
        for k, role in enumerate(runs.roles)
        for s, series in enumerate(model.series)
    ]
    best = best_row(runs)
    return Verification(
        model.priors.by_name(runs.parameters[best]),
        per_series(model.keys, runs.rmse[best].tolist()),
        per_series(model.keys, runs.emulator_error[best].tolist()),
        len(runs.roles),
        pd.DataFrame(rows, columns=["at", "series", "rmse", "emulator_error"]),
    )


def disagrees(runs: ConfirmingRuns) -> bool:
    """Whether the emulator erred by more than the fit allowed for, where the posterior has weight."""
    return bool(np.any(runs.excess[np.array(runs.roles, str) != "mean"] > 1))


def verification_notices(model: FittedModel) -> Iterator[Notice]:
    """Warnings where the confirming runs do not bear the fit out."""
    runs = model.confirming
    if runs is None:
        return
    if failed := [role for role in runs.failed if role != "mean"]:
        message = (
            f"{len(failed)} of the {len(runs.failed) + len(runs.roles)} confirming runs failed"
            f"{', that at the best estimate among them' * ('best' in failed)}. Their logs say why."
        )
        yield Notice("confirming_run_failed", message, float(len(failed)))
    for s, series in enumerate(model.series if runs.roles and model.series[0].training else ()):
        own, stated = runs.rmse[best_row(runs), s], tables.rmse(series)
        excess = runs.excess[np.array(runs.roles) != "mean", s].max(initial=0)
        if excess > 1:
            message = (
                f"The simulator disagrees with the emulator of {series.name!r} by up to "
                f"{runs.emulator_error[:, s].max():.2g} (RMS), {excess:.1f} times what the fit "
                f"allowed for. Its own RMSE at the best estimate is {own:.3g}, where the fit states "
                f"{stated:.3g}. Do not rely on the intervals: raise `max_runs`."
            )
            yield Notice("simulator_disagrees", message, float(own))
        elif (
            own > _WORSE_RMSE * stated
            and series.measured.transform is None
            and series.working is None
        ):
            message = (
                f"The simulator's own RMSE of {series.name!r} at the best estimate is {own:.3g}, where "
                f"the fit states {stated:.3g}: the emulator smooths over what is rough or random in "
                "single runs. The intervals allow for that. Quote the simulator's figure."
            )
            yield Notice("simulator_disagrees", message, float(own))
