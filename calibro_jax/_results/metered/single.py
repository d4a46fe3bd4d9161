"""The metered saving of one building."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calibro_jax._data import units
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._results.changes import dates_of
from calibro_jax._results.corrected_forecast import fitted_addition, term_of, with_term
from calibro_jax._results.forecast import Added, Forecast, fitted_paths
from calibro_jax._results.forecast_bias import with_untested_level
from calibro_jax._results.held_out import HeldOut, held_out_series
from calibro_jax._results.metered import tables, warnings
from calibro_jax._results.metered.events import Events, find_events, slopes_of
from calibro_jax._results.metered.regression import regressed
from calibro_jax._results.metered.typical_year import in_a_typical_year
from calibro_jax._results.prediction import new_conditions
from calibro_jax._results.savings import doubts_about
from calibro_jax._results.totals import per_step
from calibro_jax._runtime.threads import fitting


def _baseline(
    model: FittedModel, held: HeldOut, series: FittedSeries
) -> tuple[Forecast, Added | None]:
    """With any correction that has earned a weight and can be driven, and that at the fitted steps."""
    plain = replace(Forecast.of(model, held), source=series, alike=True)
    if (term := term_of(plain)) is not None and term.weight > 0:
        with contextlib.suppress(InputError):
            if np.isfinite((corrected := with_term(plain, term, None)[0]).mean).all():
                return corrected, fitted_addition(term)
    return plain, None


def _real_use(series: FittedSeries) -> np.ndarray:
    """The fitted readings (N,), with any holidays that were set aside as spikes, since the later ones count too."""
    read = np.where(series.measured._usable, series.measured.observed, np.nan)
    for each in series.record.suspects:
        if each.column is None and each.reason == "spike":
            values = each.values - series.record.subtracted
            real = (values > 0) & (values < tables.GROSS * series.fitted_values[each.rows])
            read[each.rows[real]] = values[real]
    return read


def baseline_sums(forecast: Forecast, added: Added | None, weights: Any) -> np.ndarray:
    """Draws (K, k) of what would have been read, under a matrix (k, N) of weights.

    Each draw has errors in the fitted period too, and is moved by as much as it then misses that period's total.
    So no bias of the fit passes for a saving, and the doubt about the level is that of two periods' errors.
    """
    series, later = forecast.source, with_untested_level(forecast).paths()
    before, read = (
        fitted_paths(forecast.model, series, len(later.simulated), added),
        _real_use(series),
    )
    usable = np.isfinite(read)
    sums = before.followed_by(later).sums(sparse.block_diag([1.0 * usable[None], weights], "csr"))
    sizes = (np.abs(each.transform.restore(each.simulated.mean(0))) for each in (before, later))
    level, shares = usable @ next(sizes), weights @ next(sizes)
    return sums[:, 1:] + np.outer(read[usable].sum() - sums[:, 0], shares / level)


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


def _saving(
    model: FittedModel, held: HeldOut, typical: Any, alone: bool, series: FittedSeries
) -> tables.SeriesSaving:
    (forecast, added), later = _baseline(model, held, series), held.measured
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
        *warnings.reading_notices(forecast, later, weights, row, unit),
        *warnings.event_notices(held, events, table, unit),
        *warnings.period_notices(forecast, later, counted),
        *warnings.lacking_conditions(forecast, later),
        *new_conditions(forecast)[1],
        *(each for each in held.notices if each.code != "gaps"),
        *held.extrapolation_notices(model.sample(256)),
        *doubts_about(model, ignored=["biased_parameters"]),
    ]
    return tables.SeriesSaving({"unit": unit} | row | more, months, cumulative, table, notices)


def _fitted_series(model: FittedModel, name: str, later: Measurements) -> FittedSeries:
    """The one of that name, or the only one, or the only one in that unit."""
    by_unit = [each for each in model.series if later.unit and each.measured.unit == later.unit]
    found = [
        each for each in model.series if each.name == name or len(model.series) == 1
    ] or by_unit
    if len(found) != 1:
        names = [each.name for each in model.series]
        raise InputError(
            f"No series {name!r} was fitted, so it has no baseline. {did_you_mean(name, names)}"
        )
    return found[0]


def _in_fitted_unit(later: Measurements, series: FittedSeries) -> Measurements:
    ours, theirs = series.measured.unit, later.unit
    if not ours or not theirs or ours == theirs:
        return later
    try:
        scale, shift = units.conversion(
            theirs, ours, 0, later.heat_content or series.measured.heat_content
        )
    except InputError as error:
        raise InputError(
            f"The reporting period is in {theirs!r}, and its baseline {series.name!r} in {ours!r}. {error}"
        ) from None
    on_scale = {None: scale, "sqrt": np.sqrt(scale), "log": 1.0}[later.transform]
    noise = None if later.noise_sd is None else on_scale * later.noise_sd
    converted = {"unit": ours, "heat_content": series.measured.heat_content}
    return later._with(observed=scale * later.observed + shift, noise_sd=noise, **converted)


def metered(
    model: FittedModel, runs: Any, later: Any, typical: Any = None, fitted: str | None = None
) -> dict[str, tables.SeriesSaving]:
    """By series. ``runs`` and ``typical`` are ensembles or JAX functions. ``fitted`` may name the baseline's series."""
    later = named_series(later)
    baselines = {name: _fitted_series(model, fitted or name, each) for name, each in later.items()}
    later = {name: _in_fitted_unit(each, baselines[name]) for name, each in later.items()}
    with fitting():
        return {
            name: _saving(model, held, typical, len(later) == 1, baselines[name])
            for name, held in held_out_series(model, runs, later).items()
        }
