"""A fleet's results as DataFrames."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from calibro_jax._calibrator.problem import SeriesSettings
from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._priors.joint_priors import EarlierFit
from calibro_jax._results.bounds import piled_sides
from calibro_jax._sampling.estimate import ENDS_95

FITTED, APART, FAILED = "fitted", "set apart", "failed"
_CHUNK = 2000  # members at a time, which bounds the memory
_NODES = 24  # of Gauss-Hermite quadrature, over the members of one population


def shortest_intervals(draws: np.ndarray) -> np.ndarray:
    """`hdi` (2, ...), of equally weighted draws along the last axis."""
    ordered, count = np.sort(draws, axis=-1), draws.shape[-1]
    held = int(np.ceil(0.95 * count))
    first = np.argmin(ordered[..., held - 1 :] - ordered[..., : count - held + 1], axis=-1)[
        ..., None
    ]
    return np.stack(
        [np.take_along_axis(ordered, first + each, -1)[..., 0] for each in (0, held - 1)]
    )


def _draws_in_chunks(model: FleetModel) -> Iterator[np.ndarray]:
    places = list(model.places.values())
    for first in range(0, len(places), _CHUNK):
        yield model.parameters(model.positions[0][places[first : first + _CHUNK]]).swapaxes(1, 2)


def summary(model: FleetModel) -> pd.DataFrame:
    """A row per parameter of each member that has a posterior."""
    mean, sd, low, high = np.hstack(
        [
            [draws.mean(2), draws.std(2), *shortest_intervals(draws)]
            for draws in _draws_in_chunks(model)
        ]
    )
    members, names = model.index(model.places), model.priors.names
    index = pd.MultiIndex.from_product([members, names], names=["member", "parameter"])
    columns = {"mean": mean, "sd": sd, "hdi_low": low, "hdi_high": high}
    table = pd.DataFrame({key: each.ravel() for key, each in columns.items()}, index)
    table["at_bound"] = pd.Series(piled_sides(model.priors, mean, sd).ravel(), index, dtype=object)
    return table.assign(prior=model.priors.descriptions * len(members))


def population_draws(model: FleetModel) -> dict[str, np.ndarray]:
    """Draws (K, P) in the user's units: the typical member, the sd between members, and each covariate's effect.

    With no pooling, they describe the members' posterior means, resampled.
    """
    if (found := model.population) is None:
        means = np.vstack([draws.mean(2) for draws in _draws_in_chunks(model)])
        generator = np.random.default_rng(model.seed)
        again = [generator.choice(means, len(means)) for _ in range(400)]
        return {"median": np.median(again, axis=1), "sd": np.std(again, axis=1)}
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    mean, weights = found.coefficients[:, 0], weights / weights.sum()
    members = model.parameters(mean + nodes[:, None, None] * np.linalg.norm(found.roots, axis=2))
    spread = np.sqrt(np.tensordot(weights, (members - np.tensordot(weights, members, 1)) ** 2, 1))
    draws = {
        "median": model.parameters(mean),
        "sd": spread * ~np.isin(model.priors.names, model.shared),
    }
    for index, (name, sd) in enumerate(zip(model.covariates, found.covariate_sds), start=1):
        higher, lower = (
            model.parameters(mean + side * found.coefficients[:, index]) for side in (0.5, -0.5)
        )
        draws[f"per_{name}"] = (higher - lower) / sd
    return draws


def population(model: FleetModel) -> pd.DataFrame:
    """A row per parameter. Each figure is a posterior median, with its central 95% interval."""
    columns: dict[str, np.ndarray] = {}
    for name, draws in population_draws(model).items():
        middle, low, high = np.quantile(draws, [0.5, *ENDS_95], axis=0)
        columns |= {name: middle, f"{name}_low": low, f"{name}_high": high}
    return pd.DataFrame(columns, pd.Index(model.priors.names, name="parameter"))


def new_positions(
    model: FleetModel, regressors: np.ndarray, count: int, generator: np.random.Generator
) -> list[np.ndarray]:
    """Draws (n, count, D) by block, for members that have no readings and these regressors (n, 1 + C)."""
    if (found := model.population) is None:
        raise InputError(
            "A fleet with pool=False has no population to draw a new member from. Fit it with pool=True."
        )
    chosen = np.arange(count) % len(found.roots)
    normal = generator.standard_normal((len(regressors), count, found.roots.shape[2]))
    first = (regressors @ found.coefficients[chosen]).swapaxes(0, 1) + np.einsum(
        "kdj,nkj->nkd", found.roots[chosen], normal
    )
    errors = zip(found.error_means, found.error_roots)
    return [
        first,
        *(
            mean + generator.standard_normal((len(regressors), count, len(mean))) @ root.T
            for mean, root in errors
        ),
    ]


def as_prior(model: FleetModel, names: Sequence[str]) -> EarlierFit:
    """Of a further member, whose covariates are those of any in the fleet."""
    generator, groups = np.random.default_rng(model.seed), 64
    regressors = np.ones((1, 1)) if model.population is None else model.population.regressors
    positions = new_positions(model, generator.choice(regressors, groups), 4000, generator)[0]
    draws = model.parameters(positions[np.arange(4000) % groups, np.arange(4000)])
    return model.priors.as_earlier_fit(draws, np.full(len(draws), 1 / len(draws))).only(names)


def as_read(settings: SeriesSettings, values: np.ndarray) -> np.ndarray:
    """From the fitted scale to the user's units, within any limits of the instrument."""
    return settings.transform.restore(
        values if settings.limits == (None, None) else np.clip(values, *settings.limits)
    )


def series_errors(model: FleetModel) -> np.ndarray:
    """(4, rows, series): each one's count of readings, and the sums of those, of their misses and of the squares."""
    sums = np.zeros((4, len(model.labels), len(model.names)))
    for batch in model.batches:
        for index, (series, record, fitted) in enumerate(
            zip(model.series, batch.members.records, batch.fitted)
        ):
            miss = record.observed - as_read(series.settings, fitted.expected)
            each = np.isfinite(record.observed), record.observed, miss, miss**2
            sums[:, batch.rows, index] = np.nansum(each, axis=2)
    return sums


def members(model: FleetModel) -> pd.DataFrame:
    """A row per member, in the order that they were given. With several series, the errors are of its worst."""
    count, total, miss, square = series_errors(model)
    with np.errstate(all="ignore"):
        rmse = np.sqrt(square / count)
        figures = {
            "rmse": rmse,
            "cv_rmse": rmse * count / np.abs(total),
            "nmbe": miss / np.abs(total),
        }
    worst = np.arange(len(count)), np.nan_to_num(figures["cv_rmse"], nan=-1).argmax(1)
    rows, places, size = list(model.places), list(model.places.values()), len(model.priors.names)
    status = np.full(len(count), FAILED, object)
    status[rows] = np.where(model.belongs[places], FITTED, APART)
    away = model.positions[0].mean(1) - model.cavities.mean
    distance = np.linalg.norm(
        np.linalg.solve(model.cavities.root, away[:, :, None])[:, :size, 0], axis=1
    )
    by_place = {"distance": distance, "unusual": special.expit(model.log_odds), "ess": model.ess}
    table = pd.DataFrame({"status": status, "readings": count.sum(1).astype(int)})
    if model.several:
        table["series"] = pd.Series(np.array(model.names)[worst[1]][rows], rows)
    for name, values in figures.items():
        table[name] = pd.Series(values[worst][rows], rows)
    for name, values in by_place.items():
        table[name] = pd.Series(values[places], rows)
    notes = [() if row in model.reasons else model.notes.get(row, ()) for row in table.index]
    table["warnings"] = [", ".join(dict.fromkeys(each.code for each in own)) for own in notes]
    table["reason"] = [
        model.reasons.get(row) or " ".join(each.message for each in own)
        for row, own in enumerate(notes)
    ]
    return table.set_axis(model.index(table.index))


def attribution(model: FleetModel) -> pd.DataFrame:
    """A row per candidate cause, the likeliest first."""
    columns = {"series": object, "boundary": object, "confirmed": bool, "p_value": float}
    columns |= {"alike": object, "scales": object, "members": int}
    rows = [
        (c.series, c.name, c.confirmed, c.p_value, ", ".join(c.alike), c.scales, c.members)
        for c in model.causes
    ]
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def effects(model: FleetModel) -> pd.DataFrame:
    """A row per bin of each confirmed cause."""
    rows = [
        (c.series, c.name, *values)
        for c in model.causes
        if c.shape is not None
        for values in c.shape.T
    ]
    return pd.DataFrame(rows, columns=["series", "boundary", "value", "error", "sd"])
