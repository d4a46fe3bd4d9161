"""What a retrofit saves over a whole fleet, with an interval that allows for the errors that members share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._calibrator.batches import for_each
from calibro_jax._calibrator.members import arrange
from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._calibrator.sources import Source, member_inputs
from calibro_jax._data import units
from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import output_key
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._fleet.member_fits import rows_of
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.savings import combined_as, saving_row, targets_of, total
from calibro_jax._runtime.arrays import Array
from calibro_jax._search.ladder import best_form

_DRAWS, _POPULATION_DRAWS, _TOTAL_DRAWS = 128, 200, 4000
_CHUNK = 128  # members at a time
_FINE = 1000  # The emulator of a total resolves this share of its spread.
_MOST_OUTSIDE = 0.01  # of the draws, that a retrofit may take beyond the runs


@dataclass(frozen=True, eq=False)
class Case:
    """A baseline or a retrofit: runs or a JAX function, and the parameters or inputs that change."""

    source: Source
    changes: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Totals:
    """One series' figure for each member and draw."""

    values: np.ndarray  # (n, draws)
    emulator_sd: np.ndarray  # (n,)
    unit: str | None
    days: float
    summed: bool  # whether members' figures add up; else they are averaged


def changed(columns: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Each change is a new value, or a function of the old one."""
    found = dict(columns)
    for name, change in changes.items():
        if name not in columns:
            raise InputError(
                f"A retrofit changes {name!r}, which is no parameter or input. {did_you_mean(name, columns)}"
            )
        old = np.asarray(columns[name], float)
        try:
            found[name] = np.broadcast_to(
                np.asarray(change(old) if callable(change) else change, float), old.shape
            )
        except (TypeError, ValueError):  # It may be written for one number at a time.
            if not callable(change):
                raise InputError(
                    f"The retrofit's {name!r} must be a number or a function, not {change!r}."
                ) from None
            found[name] = np.vectorize(change, otypes=[float])(old)
    return found


def _example(model: FleetModel, name: str) -> Measurements:
    return next(model.measured[row][name] for row in model.places if name in model.measured[row])


def _run_totals(
    model: FleetModel, runs: Ensemble, name: str, period: Any
) -> tuple[np.ndarray, str | None, float]:
    key = output_key(name, list(runs._outputs), len(model.names) == 1)
    outputs, time, known = (
        runs._outputs[key],
        runs._times[key],
        np.isfinite(runs._outputs[key]).all(0),
    )
    index = pd.RangeIndex(outputs.shape[1]) if time is None else time
    like = _example(model, name)
    found = [
        total(
            pd.Series(run[known], index[known]),
            runs._stamps[key],
            like,
            runs._units[key],
            period,
            f"the runs of {name!r}",
        )
        for run in outputs
    ]
    return np.array([each[0] for each in found]), *found[0][1:]


def _emulated(
    model: FleetModel,
    case: Case,
    name: str,
    draws: np.ndarray,
    table: pd.DataFrame,
    period: Any,
    what: str,
) -> Totals:
    source, (ensembles, inputs, reasons) = case.source, member_inputs(case.source, table)
    for row, reason in reasons.items():
        raise InputError(
            f"The runs of {what} do not serve the member {table.index[row]!r}. {reason}"
        )
    columns = dict(zip(source.priors.names, np.moveaxis(draws, 2, 0)))
    columns |= {
        key: each[:, None] + 0 * draws[:, :, 0] for key, each in zip(source.inputs, inputs.T)
    }
    points = np.dstack(list(changed(columns, case.changes).values()))
    values, sds, described = np.zeros(draws.shape[:2]), np.zeros(len(draws)), (None, np.nan)
    for ensemble in dict.fromkeys(ensembles):
        rows, design = (
            np.flatnonzero(np.array(ensembles, object) == ensemble),
            source.design(ensemble),
        )
        reach = SAFE_EXTRAPOLATION * np.ptp(design, axis=0)
        outside = (
            (points[rows] < design.min(0) - reach) | (points[rows] > design.max(0) + reach)
        ).mean((0, 1))
        for key, share, low, high in zip(columns, outside, design.min(0), design.max(0)):
            if key in case.changes and share > _MOST_OUTSIDE:
                raise InputError(
                    f"In {what}, {key!r} leaves the runs' range of {low:.4g} "
                    f"to {high:.4g} in {share:.0%} of the draws, and "
                    "the emulator cannot know what happens there. Widen its prior, or give runs of the retrofit itself."
                )
        totals, *described = _run_totals(model, source.ensembles[ensemble], name, period)  # type: ignore[assignment]
        level = totals.std() / _FINE or 1.0
        emulator = best_form(design, totals[:, None] / level)
        for part in np.array_split(rows, -(-len(rows) // _CHUNK)):
            own = points[part].reshape(-1, points.shape[2])
            values[part] = level * (
                emulator.mean + emulator.coefficients(own) @ emulator.axes.T
            ).reshape(len(part), -1)
            sds[part] = level * np.sqrt(
                emulator.moments(points[part].mean(1))[1] * emulator.spread.sum()
            )
    return Totals(
        values, sds, *described, combined_as(described[0], _example(model, name)) != "mean"
    )  # type: ignore[call-arg]


def series_at(_: None, problem: Problem, __: None, member: Member, draws: Array) -> list[Array]:
    """One member's series (n, N) at draws of its parameters, for `for_each`."""
    return jax.vmap(lambda z: problem.simulated(member, z))(draws)


def _simulated(
    model: FleetModel,
    case: Case,
    name: str,
    draws: np.ndarray,
    table: pd.DataFrame,
    period: Any,
    what: str,
) -> Totals:
    """A JAX function, over the steps of each member's own record."""
    if period is not None:
        raise InputError(
            "A JAX simulator is summed over each member's own record, so it takes no period."
        )
    own, rows = (
        {k: v for k, v in case.changes.items() if k in model.priors.names},
        [model.row_of(label) for label in table.index],
    )
    draws = np.dstack(
        list(changed(dict(zip(model.priors.names, np.moveaxis(draws, 2, 0))), own).values())
    )
    inputs = changed(dict(table.items()), {k: v for k, v in case.changes.items() if k not in own})
    members = {
        at: {key: m._with(observed=np.ones(len(m))) for key, m in model.measured[row].items()}
        for at, row in enumerate(rows)
    }
    found = arrange(
        case.source, members, pd.DataFrame(inputs, table.index), model.with_likelihoods(rows[0])
    )
    for row, reason in found.reasons.items():
        raise InputError(
            f"The simulator of {what} does not serve the member {table.index[row]!r}. {reason}"
        )
    index, example, values = (
        model.names.index(name),
        _example(model, name),
        np.zeros(draws.shape[:2]),
    )
    if units.is_power(example.unit):
        raise InputError(
            f"{name!r} is a power. To sum it over a fleet, have the simulator give the energy of each step."
        )
    how = combined_as(example.unit, example)
    for batch in found.batches:
        series = for_each(series_at, None, batch.problem, None, batch.members, draws[batch.rows])[
            index
        ]
        counted = np.isfinite(batch.members.records[index].observed)[:, None]
        combine: Any = {
            "sum": np.nansum,
            "mean": np.nanmean,
            "peak": np.nanmax,
        }[how]
        values[batch.rows] = combine(
            np.where(counted, model.series[index].settings.transform.restore(series), np.nan),
            axis=2,
        )
    return Totals(values, np.zeros(len(values)), example.unit, np.nan, how != "mean")


def _population_moves(model: FleetModel, places: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(K, n, k): how each member's k figures move with the population, given their ``slopes`` (n, D, k) by
    its coordinates."""
    if (found := model.population) is None:
        return np.zeros((_POPULATION_DRAWS, len(places), slopes.shape[2]))
    sites, regressors = rows_of(found.sites, places), found.regressors[places]
    moves = np.array(
        [
            np.einsum(
                "nd,ndk->nk", sites.posterior(regressors @ coefficients, root @ root.T)[0], slopes
            )
            for coefficients, root in zip(found.coefficients[:_POPULATION_DRAWS], found.roots)
        ]
    )
    return (moves - moves.mean(0)) * model.belongs[places, None]


def fleet_totals(
    model: FleetModel, places: np.ndarray, figures: np.ndarray, emulator_sd: np.ndarray
) -> np.ndarray:
    """Draws (K, k) of the sums over members of figures (n, draws, k).

    Each member's doubt has three parts. One goes with the population and the shared parameters, and is the same
    draw for all. Of the rest, the `common_error` is common too. The emulator's error (n, k) is taken as wholly common.
    """
    x, generator = (
        model.positions[0][places, : figures.shape[1]].astype(float),
        np.random.default_rng(model.seed),
    )
    x, centred = x - x.mean(1, keepdims=True), figures - figures.mean(1, keepdims=True)
    moves = _population_moves(model, places, np.linalg.pinv(x, 1e-6) @ centred)
    rest = np.sqrt(np.maximum(centred.var(1) - moves.var(0), 0))
    sd = np.sqrt(
        (1 - model.common_error) * np.sum(rest**2, 0)
        + model.common_error * rest.sum(0) ** 2
        + emulator_sd.sum(0) ** 2
    )
    noise = generator.standard_normal((_TOTAL_DRAWS, len(sd)))
    return figures.mean(1).sum(0) + np.resize(moves.sum(1), noise.shape) + sd * noise


def fleet_savings(
    model: FleetModel, baseline: Case, retrofits: Mapping[str, Case], target: Any, period: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row per retrofit and series, and a row for each member of those."""
    targets, rows, by_member = targets_of(target, list(model.names)), {}, {}
    for name in model.names:
        own = [row for row in model.places if name in model.measured[row]]
        if len({model.measured[row][name].unit for row in own}) > 1 and not model.ensembles:
            raise InputError(
                f"The members' {name!r} are in different units, so they cannot be summed. Give them one."
            )
        places, table = np.array([model.places[row] for row in own]), model.inputs.iloc[own]
        draws = model.parameters(model.positions[0][places, :_DRAWS])
        before, *others = (
            (_emulated if case.source.function is None else _simulated)(
                model, case, name, draws, table, period, what
            )
            for what, case in [
                ("the baseline", baseline),
                *((f"the retrofit {key!r}", case) for key, case in retrofits.items()),
            ]
        )
        for retrofit, after in zip(retrofits, others):
            if before.unit != after.unit or abs(before.days - after.days) > 0.01 * before.days:
                raise InputError(
                    f"The baseline covers {before.days:g} days in {before.unit!r}, and {retrofit!r} {after.days:g} in "
                    f"{after.unit!r}. Give both the same, or name a `period`."
                )
            saved = before.values - after.values
            sds = np.column_stack(
                [before.emulator_sd, np.hypot(before.emulator_sd, after.emulator_sd)]
            )
            totals = fleet_totals(model, places, np.dstack([before.values, saved]), sds) / (
                1 if before.summed else len(own)
            )
            row = saving_row(totals[:, 0], totals[:, 0] - totals[:, 1], targets[name])
            rows[retrofit, name] = (
                {"unit": before.unit, "days": before.days} | row | {"members": len(own)}
            )
            low, high = np.quantile(saved, [0.025, 0.975], axis=1, method="weibull")
            columns = {
                "baseline": before.values.mean(1),
                "mean": saved.mean(1),
                "sd": saved.std(1),
                "low": low,
                "high": high,
            }
            by_member[retrofit, name] = pd.DataFrame(columns, table.index)
    order = [(retrofit, name) for retrofit in retrofits for name in model.names]
    found = pd.DataFrame(
        [rows[each] for each in order],
        pd.MultiIndex.from_tuples(order, names=["retrofit", "series"]),
    )
    return found, pd.concat({each: by_member[each] for each in order}, names=["retrofit", "series"])
