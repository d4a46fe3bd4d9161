"""The answer in plain words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._diagnosis.candidates import TIME_OF_DAY, TREND
from calibro_jax._diagnosis.confirmation import Cause
from calibro_jax._errors import rounded
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._priors.constraints import names_in
from calibro_jax._results import tables
from calibro_jax._results.acceptance import Check, acceptance, called, the_fit
from calibro_jax._results.changes import describe_change
from calibro_jax._results.diagnostics import upgrade
from calibro_jax._results.noise import noise_table
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.tables import rmse
from calibro_jax._screening.neighbours import stretches
from calibro_jax._screening.record import Record
from calibro_jax._time.clock import spelled_steps

_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_MOST_STRETCHES = 40  # in a table for reading
_FEWEST_FOR_A_CAUSE = 24  # bills: in two years, each season is seen twice
_SMALLEST_P = 1e-12  # Further out, a p-value is that of the error model's tail, not the data's.


@dataclass(frozen=True)
class Answer:
    """What a reader needs first."""

    headline: str
    passes: bool
    checks: tuple[Check, ...]
    certainty: str  # empty for a single variant
    findings: list[str]  # the causes, changes and faults of the record
    next_steps: list[str]
    warnings: list[tuple[str, str]]


def _quantity(value: float, series: FittedSeries) -> str:
    return f"{rounded(value)} {series.measured.unit or ''}".strip()


def _moment(cause: str, value: float) -> str:
    if cause == TIME_OF_DAY:
        return f"around {round(value) % 24}:00"
    return f"around day {value:.1f}" if cause == TREND else f"on {_WEEKDAYS[int(value)]}s"


def _effect(cause: Cause, series: FittedSeries) -> str:
    if cause.scales:
        return (
            f"{cause.boundary} is a confirmed cause (p {p_value(cause.p_value, '= ')}). It acts as if "
            f"it changed {' and '.join(cause.scales)}, which the model holds constant."
        )
    assert cause.shape is not None
    condition, error, _ = cause.shape
    when = (
        f"with a delay of about {spelled_steps(cause.delay, series.measured.time)}"
        if cause.delay
        else "at once"
    )
    high, low = condition[error.argmax()], condition[error.argmin()]
    name, acting = cause.boundary, f", acting {when}"
    smoothed = ", so smoothed," * bool(cause.delay)
    where = f"where {name}{smoothed} is near {rounded(high)} and highest near {rounded(low)}"
    if name not in series.measured.boundary:
        where, acting = f"{_moment(name, high)} and highest {_moment(name, low)}", ""
        name = f"The {name}"
    return (
        f"{name} is a confirmed cause (p {p_value(cause.p_value, '= ')}){acting}. Against the "
        f"measurements, the model is lowest {where}, a swing of {_quantity(float(np.ptp(error)), series)}."
    )


def p_value(value: float, equals: str = "") -> str:
    """A p-value, without digits that the test cannot vouch for."""
    return f"< {_SMALLEST_P:g}" if value < _SMALLEST_P else f"{equals}{value:.2g}"


def noise_rows(model: FittedModel) -> pd.DataFrame:
    """The likelihoods' own parameters."""
    rows = [
        {
            "of the likelihood": f"{series.name}: " * (len(model.series) > 1) + str(name),
            "mean": f"{row['mean']:.3g}",
            "95% interval": f"{row['hdi_low']:.3g} to {row['hdi_high']:.3g}",
        }
        for series in model.series
        for name, row in noise_table(model, series).iterrows()
    ]
    return pd.DataFrame(rows)


def _findings(series: FittedSeries) -> list[str]:
    lines = [f"The measurements {fault.finding}." for fault in series.error.faults]
    lines += [describe_change(series, change) for change in series.error.changes or ()]
    return lines + [_effect(cause, series) for cause in series.error.causes if cause.confirmed]


def describe_error(model: FittedModel) -> list[str]:
    """How large the remaining error is, and what drives it."""
    lines = []
    for series in model.series:
        size = f"{the_fit(series.name)} has an RMSE of {_quantity(rmse(series), series)}."
        if findings := _findings(series):
            lines += [size, *findings]
        elif series.error.structured:
            blame = (
                "no boundary condition explains it"
                if series.measured.boundary
                else "no boundary conditions were given to explain it"
            )
            lines.append(f"{size} It is more than noise, but {blame}.")
        elif series.error.covariance is not None:
            few = series.measured._usable.sum() < _FEWEST_FOR_A_CAUSE
            lines.append(
                f"{size} The intervals allow for an error of {series.error.share:.0%} in a typical period, which "
                "partly lasts from one to the next."
                + " So few periods cannot rule out any cause of error."
                * bool(few)
            )
        elif series.error.too_short:
            lines.append(f"{size} The series is too short to tell whether that is more than noise.")
        else:
            lines.append(f"{size} It looks like noise.")
    return lines


def _next_steps(model: FittedModel, passes: bool) -> list[str]:
    codes, steps = {notice.code for notice in model.notices}, []
    faults = [(series, fault) for series in model.series for fault in series.error.faults]
    steps += [f"Mend the record of {called(s.name)} first. {fault.remedy}" for s, fault in faults]
    if codes & {"worse_than_least_squares", "misses_total"} and not faults:
        steps.append("Widen the ranges of the parameters, or add runs: the first warning says why.")
    if "parameter_changed" in codes:
        steps.append("Fit the stretches before and after the change apart, or leave one out.")
    if "outside_envelope" in codes and not faults:
        steps.append("Check units and time stamps first: the runs do not reach the measurements.")
    for cause in tables.attribution(model).query("confirmed").head(1).itertuples():
        rivals = f" (or to {cause.alike}, which is too alike to rule out)" if cause.alike else ""
        series = next(s for s in model.series if s.name == cause.series)
        first = next(c for c in series.error.causes if c.boundary == cause.boundary)
        steps.append(f"{upgrade(first, series.measured, str)}{rivals}, and add that as a variant.")
    piled = tables.summary(model)["at_bound"].dropna()
    if len(piled) and not faults:
        steps.append(
            f"Check the range of {', '.join(piled.index)}: the fit presses against its end."
        )
    if "noise_grows" in codes:
        steps.append("Fit again with a transform: the noise grows with the signal.")
    if codes & {"looks_like_counts", "heavy_tails", "overdispersed"}:
        steps.append("Fit again with the likelihood that the warning names.")
    if codes & {"emulator_coarse", "runs_exhausted"}:
        steps.append("Add runs near the posterior: the emulator is what limits the result.")
    if not passes:
        mend = [
            "Check the dates, the units and the weather of the measurements, and whether the use changed "
            "during them. Then add what the model lacks, and calibrate it again."
        ]
        return ["Do not use this model for savings or forecasts yet.", *(steps or mend)]
    if not steps and any(series.error.structured for series in model.series):
        steps.append(
            "Some of the error is more than noise. Look for sensor drift, a wrong initial state, or a "
            "condition that was not logged."
        )
    return steps or [
        "These data ask for no change. Test the model on a period that it has not seen."
    ]


def ranking(comparison: pd.DataFrame) -> tuple[str, str]:
    """Which of several variants to keep, and how sure that is."""
    (best, rival), row = comparison.index[:2], comparison.iloc[1]
    factor = f"log10 Bayes factor {row['log10_bayes_factor']:.2f}, "
    factor += f"95% interval {row['hdi_low']:.2f} to {row['hdi_high']:.2f}"
    if row["verdict"] in ("inconclusive", "weak"):
        return (
            f"The data cannot choose between {best} and {rival}.",
            f"The evidence for {best} is {row['verdict']} ({factor}). Keep the simpler one.",
        )
    return (
        f"Keep {best}.",
        f"The evidence for it over the runner-up, {rival}, is {row['verdict']} ({factor}).",
    )


def _headline(model: FittedModel, passes: bool, comparison: pd.DataFrame) -> tuple[str, str]:
    """And how sure the choice of a variant is."""
    fault = ", but it has a known fault" * any(_findings(each) for each in model.series)
    verdict = f"follows the measurements{fault}" if passes else "does not follow the measurements"
    if len(comparison) == 1:
        return f"The model {verdict}.", ""
    best, (choice, certainty) = comparison.index[0], ranking(comparison)
    if not passes:
        return f"The best variant, {best}, {verdict}.", certainty
    return f"{choice} {'It' if choice.startswith('Keep') else best} {verdict}.", certainty


def answer(
    models: Mapping[str, FittedModel],
    comparison: pd.DataFrame,
    held_out: Mapping[str, Prediction] | None = None,
) -> Answer:
    """Whether the best variant follows the measurements, what is wrong with it, and what to do."""
    model = models[comparison.index[0]]
    found, notices = acceptance(model, held_out), (*comparison.attrs["warnings"], *model.notices)
    headline, certainty = _headline(model, found.passes, comparison)
    return Answer(
        headline=headline,
        passes=found.passes,
        checks=found.checks,
        certainty=certainty,
        findings=[
            f"{series.name}: " * (len(model.series) > 1) + line
            for series in model.series
            for line in _findings(series)
        ],
        next_steps=_next_steps(model, found.passes),
        warnings=[(n.code, n.message) for n in dict.fromkeys(notices)],
    )


def spelled_posterior(row: pd.Series) -> tuple[str, str, str]:
    """The mean, sd and HDI of a row of the summary, with as many digits as the sd supports.

    Of a discrete parameter: the likeliest option, nothing, and the probability of each.
    """
    if chances := row.get("probabilities"):
        ranked = sorted(chances, key=lambda option: -chances[option])
        shown = [
            f"{option} {chances[option]:.0%}" for option in chances if chances[option] >= 0.005
        ]
        return str(ranked[0]), "", ", ".join(shown)
    size = max(abs(row["mean"]), row["sd"])
    digits = int(
        np.clip(
            np.floor(np.log10(size)) - np.floor(np.log10(max(row["sd"], 1e-12 * size))) + 2, 2, 12
        )
    )
    mean, low, high = (
        f"{float(f'{row[key]:.{digits}g}'):.12g}" for key in ("mean", "hdi_low", "hdi_high")
    )
    return mean, f"{float(format(row['sd'], '.2g')):g}", f"{low} to {high}"


def parameter_table(model: FittedModel) -> pd.DataFrame:
    """The summary, for reading."""
    rows = [
        (
            name,
            *spelled_posterior(row),
            "; ".join(
                [row["prior"], *(c for c in model.priors.constraints if name in names_in(c))]
            ),
            row["at_bound"] or "",
        )
        for name, row in tables.summary(model).iterrows()
    ]
    return pd.DataFrame(rows, columns=["parameter", "mean", "sd", "95% HDI", "prior", "at bound"])


def cause_table(model: FittedModel) -> pd.DataFrame:
    """The attribution, for reading."""
    measured = {series.name: series.measured for series in model.series}
    rows = [
        {
            "condition": f"{row.series}: {row.boundary}" if len(measured) > 1 else row.boundary,
            "confirmed": "yes" if row.confirmed else "no",
            "p": p_value(row.p_value),
            "delay": spelled_steps(row.delay, measured[row.series].time)
            if row.delay > 0
            else "none" * row.confirmed,
            "R̃²": "" if np.isnan(row.r2) else f"{row.r2:z.2f}",
            "95% HDI": "" if np.isnan(row.r2) else f"{row.hdi_low:z.2f} to {row.hdi_high:z.2f}",
        }
        for row in tables.attribution(model).itertuples()
    ]
    return pd.DataFrame(rows)


def comparison_table(models: Mapping[str, FittedModel], comparison: pd.DataFrame) -> pd.DataFrame:
    """The comparison, for reading."""
    rows = [
        {
            "variant": name,
            "verdict": row["verdict"],
            "log10 Bayes factor": f"{row['log10_bayes_factor']:.2f}",
            "log10 evidence": f"{row['log10_evidence']:.2f} ± {row['se']:.2f}",
            "RMSE": ", ".join(f"{rmse(series):.3g}" for series in models[name].series),
        }
        for name, row in comparison.iterrows()
    ]
    return pd.DataFrame(rows)


def suspect_table(name: str, record: Record) -> pd.DataFrame:
    """The readings that were set aside, a row per stretch of them."""
    rows = [
        {
            "column": name if each.column is None else each.column,
            "reason": each.reason,
            "from": str(each.time[start]),
            "steps": f"{each.steps[start]}"
            + f" to {each.steps[start + length - 1]}" * int(length > 1),
            "value": f"{each.values[start]:.6g}",
        }
        for each in record.suspects
        for start, length in zip(*stretches(each.steps - np.arange(len(each.steps))))
    ]
    if len(rows) > _MOST_STRETCHES:
        rows[_MOST_STRETCHES:] = [
            dict.fromkeys(rows[0], "") | {"column": f"{len(rows) - _MOST_STRETCHES} more"}
        ]
    return pd.DataFrame(rows)
