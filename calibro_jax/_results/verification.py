"""Confirming runs: the simulator itself, beside what the fit says of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from calibro_jax._data.noise import noise_prior
from calibro_jax._errors import Notice
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._inference.loop_records import ConfirmingRuns
from calibro_jax._results import tables
from calibro_jax._results.expectation import (
    bias_of,
    emulated,
    estimates,
    is_of_bills,
    joint_prior_cost,
    misfit,
    rmse_of,
)
from calibro_jax._results.naming import per_series

# The fit has allowed for this many sds of the emulator's error, and does not notice an error whose
# length over the whole series is this share of the noise's sd.
_ALLOWED_SDS, _UNNOTICED = 3.0, 0.7
_POOR_DRAW = (
    0.02  # the chance of one such draw; for the mean of three, it is under one in a thousand
)
EARLIER = "run"  # the role of a run that was not made to confirm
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
            the ``"best"`` fit, at the posterior ``"mean"``, and at a few posterior draws. An earlier
            ``"run"`` that fits better than them all is listed too, and is then the best estimate.
        shortfall: By how many nats the draws fit worse on the simulator, on average, than a draw of the true
            posterior should. Up to 2 or 3 is chance. None for bills, under the likelihood
            ``"drift"``, and for a JAX simulator.

    Example:
        >>> fit.verification is None  # Its runs were made beforehand.
        True
    """

    parameters: dict[str, float]
    rmse: float | dict[str, float]
    emulator_error: float | dict[str, float]
    runs: int
    table: pd.DataFrame
    shortfall: float | None = None


def _as_sensed(
    model: FittedModel, series: FittedSeries, outputs: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Outputs (n, N) in the user's units, on the fitted scale and as the sensor reads them."""
    values, sensor = series.measured._transform.simulated(outputs), model.sensor(series)
    return values if sensor is None else sensor.read_each(values, z)


def _costs(
    model: FittedModel, z: np.ndarray, outputs: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Of runs (n,): their `misfit`, and minus twice the log posterior under the error that it bears."""
    table = model.priors.table
    plain = joint_prior_cost(model, z)
    borne = -2 * table.log_unbounded(table.to_unbounded(z, np).clip(-8, 8), np) @ ~table.discrete
    for series in model.series:
        with np.errstate(over="ignore"):
            own = np.minimum(
                misfit(series, _as_sensed(model, series, outputs[series.name], z)), 1e100
            )
        error, count = series.error, series.measured._usable.sum()
        widening = max(1.0, error.widened_variance / error.total_variance)
        # The noise level is fitted too, which makes a worse fit cost less than its square.
        plain, borne = plain + own, borne + count * np.log1p((own - own.min()) / widening / count)
    return plain, borne


def confirm(
    model: FittedModel, table: pd.DataFrame, outputs: Mapping[str, np.ndarray]
) -> ConfirmingRuns:
    """Judge runs at `estimates`, which ``table`` labels by their roles, beside all the earlier ones.

    ``outputs`` (k, N) by series are in the user's units; NaN for a run that failed.
    """
    usable = {series.name: series.measured._usable for series in model.series}
    worked = np.all(
        [np.isfinite(each[:, usable[name]]).all(1) for name, each in outputs.items()], axis=0
    )
    failed = tuple(role for role in table.index[~worked] if role != EARLIER)
    roles, z = table.index[worked], table.to_numpy()[worked]
    plain, borne = _costs(model, z, {name: each[worked] for name, each in outputs.items()})
    # The mean, since one draw that fits badly stands for a third of the posterior.
    drop = float(np.mean(borne[roles == "draw"]) - borne.min()) / 2 if "draw" in roles else None
    kept = (roles != EARLIER) | (np.arange(len(z)) == plain.argmin()) & (not is_of_bills(model))
    order = np.flatnonzero(kept)[np.argsort(roles[kept] == EARLIER, kind="stable")]
    z, columns, given = z[order], [], []
    for series in model.series if len(z) else ():
        transform, weight = series.measured._transform, noise_prior(series.gaussian).weight
        given.append(values := _as_sensed(model, series, outputs[series.name][worked][order], z))
        means, variances = emulated(model, series, z)
        difference = (transform.restore(values) - transform.restore(means))[:, weight > 0]
        allowed = _ALLOWED_SDS**2 * variances @ weight**2
        allowed += _UNNOTICED**2 * max(series.error.widened_variance, series.error.total_variance)
        excess = np.sqrt((values - means)[:, weight > 0] ** 2 @ weight[weight > 0] ** 2 / allowed)
        error = np.sqrt(np.mean(difference**2, axis=1))
        columns.append([rmse_of(series, values), error, excess, bias_of(series, values)])
    rmse, error, excess, bias = np.reshape(columns, (len(model.series), 4, len(z))).transpose(
        1, 2, 0
    )
    # A drift ties the errors together, so their squares do not tell how far a draw may stray.
    drifting = any(series.measured._is_named and series.working is None for series in model.series)
    judged = (None, None) if is_of_bills(model) else (plain[order], None if drifting else drop)
    return ConfirmingRuns(
        tuple(roles[order]), z, rmse, error, excess, failed, bias, tuple(given), *judged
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
    """The likeliest run. For bills, that at the best estimate, unless another beats it in every series."""
    if runs.misfit is not None:
        return int(runs.misfit.argmin())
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
        sum(role != EARLIER for role in runs.roles),
        pd.DataFrame(rows, columns=["at", "series", "rmse", "emulator_error"]),
        None if runs.drop is None else max(0.0, runs.drop - len(model.priors.names) / 2),
    )


def _with_weight(runs: ConfirmingRuns) -> np.ndarray:
    """True for those that lie where the posterior has weight."""
    return np.isin(runs.roles, ("best", "draw"))


def disagrees(runs: ConfirmingRuns) -> bool:
    """Whether the emulator erred there by more than the fit allowed for."""
    return bool(np.any(runs.excess[_with_weight(runs)] > 1))


def has_poor_draws(model: FittedModel) -> bool:
    """Whether the simulator fits worse at the draws than chance explains, by the χ² of a normal posterior."""
    drop = model.confirming and model.confirming.drop
    return bool(drop and 2 * drop > special.chdtri(len(model.priors.names), _POOR_DRAW))


def verification_notices(model: FittedModel) -> Iterator[Notice]:
    """Warnings where the confirming runs do not bear the fit out."""
    runs = model.confirming
    if runs is None:
        return
    if failed := [role for role in runs.failed if role != "mean"]:
        message = (
            f"{len(failed)} of the {len(runs.failed) + len(runs.roles)} confirming runs failed"
            f"{', that at the best estimate among them' * ('best' in failed)}. So the fit is not fully "
            "confirmed, and may lie where the simulator does not work. Read their logs."
        )
        yield Notice("confirming_run_failed", message, float(len(failed)))
    rough = model.search is not None and model.search.noise > max(1, model.search.error)
    if has_poor_draws(model) and not rough and (found := verification_of(model)):
        message = (
            f"On the simulator, the draws fit about {found.shortfall:.0f} nats worse on average than those of the "
            "true posterior would. The emulator's doubt has let in places that do not fit, so the posterior is not "
            "to be trusted. Raise `max_runs`, or narrow the priors."
        )
        yield Notice("poor_draws", message, found.shortfall)
    for s, series in enumerate(model.series if runs.roles and model.series[0].training else ()):
        own, stated = runs.rmse[best_row(runs), s], tables.rmse(series)
        excess = runs.excess[_with_weight(runs), s].max(initial=0)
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
