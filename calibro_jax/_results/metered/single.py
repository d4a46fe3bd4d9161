"""The metered saving of one building."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.changes import dates_of, spelled_stretch
from calibro_jax._results.corrected_forecast import fitted_addition, term_of, with_term
from calibro_jax._results.forecast import Added, Forecast, fitted_paths
from calibro_jax._results.held_out import HeldOut, held_out_series
from calibro_jax._results.metered import tables
from calibro_jax._results.metered.events import LOAD, Events, find_events, slopes_of
from calibro_jax._results.metered.regression import regressed
from calibro_jax._results.metered.typical_year import in_a_typical_year
from calibro_jax._results.prediction import new_conditions
from calibro_jax._results.savings import doubts_about
from calibro_jax._results.totals import per_step
from calibro_jax._runtime.threads import fitting

_NEARLY_A_YEAR = 300  # days: a shorter baseline has not seen every season


def _baseline(
    model: FittedModel, held: HeldOut, fitted: str | None
) -> tuple[Forecast, Added | None]:
    """With any correction that has earned a weight and can be driven, and that at the fitted steps."""
    plain = Forecast.of(model, held)
    named = [each for each in model.series if each.name == fitted]
    plain = replace(plain, source=named[0], alike=False) if named else plain
    units = {each.unit for each in (plain.source.measured, held.measured) if each and each.unit}
    plain = replace(plain, alike=plain.alike or len(named or model.series) == 1 and len(units) < 2)
    if not plain.alike:
        raise InputError(
            f"{held.name!r} is not a quantity that was fitted, so there is no baseline for it. Give it the name "
            f"and the unit of one of {[each.name for each in model.series]}."
        )
    if (term := term_of(plain)) is not None and term.weight > 0:
        with contextlib.suppress(InputError):
            if np.isfinite((corrected := with_term(plain, term, None)[0]).mean).all():
                return corrected, fitted_addition(term)
    return plain, None


def baseline_sums(forecast: Forecast, added: Added | None, weights: Any) -> np.ndarray:
    """Draws (K, k) of what would have been read, under a matrix (k, N) of weights.

    Each draw has errors in the fitted period too, and is moved by as much as it then misses that period's total.
    So no bias of the fit passes for a saving, and the doubt about the level is that of two periods' errors.
    """
    series, later = forecast.source, forecast.paths()
    before, usable = (
        fitted_paths(forecast.model, series, len(later.simulated), added),
        series.measured._usable,
    )
    sums = before.followed_by(later).sums(sparse.block_diag([1.0 * usable[None], weights], "csr"))
    sizes = (np.abs(each.transform.restore(each.simulated.mean(0))) for each in (before, later))
    level, shares = usable @ next(sizes), weights @ next(sizes)
    return sums[:, 1:] + np.outer(
        series.measured.observed[usable].sum() - sums[:, 0], shares / level
    )


def _event_table(forecast: Forecast, events: Events, weights: np.ndarray) -> pd.DataFrame:
    rows, use = [], weights * forecast.held.transform.restore(forecast.mean)
    for change, effect, sd in zip(events.changes, events.effects.T, events.sds.T):
        during = slice(change.start, None if change.end is None else change.end + 1)
        sizes = {
            "use": weights @ effect,
            "sd": abs(weights @ sd),
            "share": weights @ effect / use[during].sum(),
        }
        named = {"series": forecast.held.name, "alike": ", ".join(change.alike)}
        rows.append(vars(change) | dates_of(change, forecast.held.index) | sizes | named)
    table = pd.DataFrame(rows, columns=tables.EVENT_COLUMNS)
    return table.astype(
        {"end": table["start"].dtype if table["start"].dtype.kind == "M" else float}
    )


def _event_notices(
    held: HeldOut, events: Events, table: pd.DataFrame, unit: str | None
) -> Iterator[Notice]:
    for change, row in zip(events.changes, table.itertuples()):
        names = [
            name if name == LOAD else f"a change of {name!r}"
            for name in (change.parameter, *change.alike)
        ]
        message = (
            f"The use of {held.name!r} {'rose' if row.use > 0 else 'fell'} by {abs(row.share):.0%} "
            f"{spelled_stretch(change, held.index)}, as by {' or '.join(names)}. That makes "
            f"{abs(row.use):.3g}{f' {unit}' if unit else ''}, which `adjusted` leaves out and `mean` does not. "
            "Find out what happened, and use `adjusted` only if it was no part of the retrofit."
        )
        yield Notice("event", message, float(row.use))


def _period_notices(
    forecast: Forecast, later: Measurements, counted: np.ndarray
) -> Iterator[Notice]:
    fitted, name = forecast.source.measured, forecast.held.name
    if lacking := int(np.sum(~counted)):
        message = (
            f"{lacking} of the {len(counted)} steps of {name!r} have no reading, so the baseline and the saving "
            "are those of the other steps alone."
        )
        yield Notice("gaps", message, float(lacking))
    if (days := tables.days_of(fitted, fitted._usable)) < min(
        _NEARLY_A_YEAR, tables.days_of(later, counted) / 1.5
    ):
        message = (
            f"The baseline of {name!r} was fitted to only {days:.0f} days, so its error in other seasons is unknown, "
            "and the interval may be too narrow. Fit a whole year."
        )
        yield Notice("short_baseline", message, days)
    yield from tables.overlap_notices(name, tables.overlap(fitted, later))


def _saving(
    model: FittedModel, held: HeldOut, typical: Any, alone: bool, fitted: str | None
) -> tables.SeriesSaving:
    (forecast, added), later = _baseline(model, held, fitted), held.measured
    assert later is not None
    if "peak" in (later.aggregate, forecast.source.measured.aggregate):
        raise InputError(
            f"{held.name!r} is a peak, and peaks do not add up. Use `fit.predict` for it."
        )
    counted, (counts, unit) = (
        np.isfinite(later.observed),
        per_step(held.dated_steps(), len(later), held.unit),
    )
    weights, observed = counted * counts, np.nan_to_num(later.observed)
    periods = tables.Periods.of(weights, held.index, held.dated_steps())
    baseline = baseline_sums(forecast, added, periods.weights)
    row, months, cumulative = tables.over_time(periods, baseline, periods.weights @ observed)

    slopes = slopes_of(forecast)
    events = find_events(forecast, later, slopes)
    doubt = np.random.default_rng(0).standard_normal((len(baseline), len(events.changes)))
    adjusted = baseline[:, 0] - row["measured"] + np.sum(weights @ events.effects)
    adjusted += (doubt - doubt.mean(0)) @ (weights @ events.sds)
    more = {"days": tables.days_of(later, counted)}
    more |= tables.prefixed("adjusted", adjusted, row["baseline"])
    if typical is not None:
        saved = held.transform.restore(forecast.mean) - observed + events.effects.sum(1)
        ratio, draws = in_a_typical_year(forecast, typical, alone, slopes, saved, weights, adjusted)
        more |= tables.prefixed("typical", draws, ratio * row["baseline"])
    plainly = regressed(forecast.source.measured, later, weights) if forecast.length == 1 else None
    more |= tables.regression_figures([plainly], row["measured"])
    table = _event_table(forecast, events, weights)
    notices = [
        *_event_notices(held, events, table, unit),
        *_period_notices(forecast, later, counted),
        *new_conditions(forecast)[1],
        *(each for each in held.notices if each.code != "gaps"),
        *held.extrapolation_notices(model.sample(256)),
        *doubts_about(model, ignored=["biased_parameters"]),
    ]
    return tables.SeriesSaving({"unit": unit} | row | more, months, cumulative, table, notices)


def metered(
    model: FittedModel, runs: Any, later: Any, typical: Any = None, fitted: str | None = None
) -> dict[str, tables.SeriesSaving]:
    """By series. ``runs`` and ``typical`` are ensembles or JAX functions. ``fitted`` may name the baseline's series."""
    with fitting():
        found = held_out_series(model, runs, later)
        return {
            name: _saving(model, held, typical, len(found) == 1, fitted)
            for name, held in found.items()
        }
