"""The tables that a client reads: the parameters before and after, and what savings are worth."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calibro_jax._errors import rounded
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._priors.priors import Priors
from calibro_jax._report.savings_words import amounts, spelled_total
from calibro_jax._report.settings import ReportSettings
from calibro_jax._report.words import spelled_posterior
from calibro_jax._results import tables
from calibro_jax._results.acceptance import called, efficiency
from calibro_jax._results.diagnostics import is_uninformed, unidentified
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.worth import TOTAL, Rates, series_saved, worth


def _with_range(value: str, ends: str) -> str:
    """A line may break only before the bracket."""
    return f"{value} " + f"({ends})".replace(" ", "\N{NO-BREAK SPACE}")


def before(priors: Priors) -> Mapping[str, str]:
    """By parameter: its prior's median and range, or its options."""
    found = {}
    for index, (name, middle) in enumerate(
        zip(priors.names, priors.table.marginal_quantile([0.5])[0])
    ):
        low, high = priors.ranges[:, index]
        middle, low, high = (f"{float(f'{each:.3g}'):.12g}" for each in (middle, low, high))
        found[name] = _with_range(middle, f"{low} to {high}")
    return found | {name: ", ".join(map(str, own)) for name, own in priors.options.items()}


def _after(row: pd.Series) -> str:
    mean, _, interval = spelled_posterior(row)
    return f"{mean} ({interval})" if row.get("probabilities") else _with_range(mean, interval)


def parameter_rows(model: FittedModel, settings: ReportSettings) -> pd.DataFrame:
    """A row per parameter."""
    summary, prior, rows = tables.summary(model), before(model.priors), []
    corrected = tables.summary(model.corrected) if model.correction else None
    unknown = unidentified(model) if model.correction else ()
    for (name, row), uninformed in zip(summary.iterrows(), is_uninformed(model)):
        notes = ["The data say little of it."] * bool(uninformed)
        notes += [f"It is at the {row['at_bound']} end of its range."] * bool(row["at_bound"])
        notes += ["With the fault allowed for, the data say little of it."] * (
            name in unknown and not uninformed
        )
        rows.append(
            {"parameter": settings.label(name), "before": prior[name], "after": _after(row)}
            | ({} if corrected is None else {"corrected": _after(corrected.loc[name])})
            | {"note": " ".join(notes)}
        )
    table = pd.DataFrame(rows)
    return table if table["note"].any() else table.drop(columns="note")


def parameter_note(model: FittedModel) -> str:
    """How to read that table."""
    text = (
        '"Before" is what was assumed, with its range. "After" is what brings the model nearest to the '
        "measurements, with its 95% interval."
    )
    return text + bool(model.correction) * (
        ' The model has a known fault, which those values partly make up for. "Corrected" allows for the '
        'fault, and is all that can be said of the real thing. Use "after" to run the model.'
    )


def held_out_rows(held_out: Mapping[str, Prediction]) -> pd.DataFrame:
    """A row per series. Shares of the mean say nothing of a level that is far from its zero."""
    rows = []
    for name, each in held_out.items():
        if scores := each.scores:
            observed = each.table["observed"]
            shares = {"CV(RMSE)": f"{scores['cv_rmse']:.1%}", "NMBE": f"{scores['nmbe']:+.1%}"}
            total = spelled_total(each)
            rows.append(
                {
                    "series": name,
                    "RMSE": rounded(scores["rmse"]),
                    "efficiency": f"{efficiency(each.table):.2f}",
                }
                | (shares if total or 0 <= observed.min() < observed.std() else {})
                | {"in the 95% band": f"{scores['coverage']:.0%}"}
                | ({"total (95% interval)": total} if total else {})
            )
    return pd.DataFrame(rows).fillna("")


def worth_section(
    savings: pd.DataFrame | None, metered: pd.DataFrame | None, rates: Rates
) -> tuple[pd.DataFrame, list[str]]:
    """Money and carbon side by side, and what they rest on."""
    found, rows = worth(savings, metered, rates), dict[tuple[str, str], dict[str, str]]()
    for each in found.itertuples():
        precision = max((each.high - each.low) / 4, 1e-4 * abs(each.mean))
        mean, low, high = amounts([each.mean, each.low, each.high], precision)
        row = rows.setdefault(
            (each.saving, each.series), {"saving": each.saving, "series": each.series}
        )
        row["over"] = f"{each.days:,.0f} days" if np.isfinite(each.days) else ""
        row[each.kind + f" ({each.unit})" * bool(each.unit)] = _with_range(mean, f"{low} to {high}")
    notes = [
        f"The rate for {called(each.series)} is {each.rate:g} {each.unit}".rstrip()
        + (f" per {each.per.removesuffix('s')}." if isinstance(each.per, str) else " per unit.")
        for each in found.dropna(subset="rate").drop_duplicates(["series", "kind"]).itertuples()
    ]
    if lacking := [
        name for name in series_saved(savings, metered) if name not in set(found["series"])
    ]:
        notes.append(f"No rate was given for {', '.join(lacking)}.")
    notes.append("In brackets are 95% intervals, which take the rates as exact.")
    notes += ["A total's interval adds those of its parts, and so errs on the wide side."] * bool(
        (found["series"] == TOTAL).any()
    )
    return pd.DataFrame(list(rows.values())).fillna(""), notes * bool(rows)
