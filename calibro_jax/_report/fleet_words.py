"""A fleet's results, as people read them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._errors import Notice
from calibro_jax._fleet.records import FleetCause, FleetModel
from calibro_jax._report.client_tables import before
from calibro_jax._report.savings_words import amounts, savings_rows
from calibro_jax._report.settings import ReportSettings
from calibro_jax._report.words import p_value, ranking
from calibro_jax._results.acceptance import Check
from calibro_jax._results.fleet import tables
from calibro_jax._results.fleet.acceptance import fleet_acceptance

# Of the members: with more set apart or failed, the rest may not speak for the fleet.
_MOST_LOST = 0.2


@dataclass(frozen=True)
class FleetAnswer:
    """What the report says first, of the best variant."""

    headline: str
    passes: bool
    checks: tuple[Check, ...]
    counts: str
    ranking: str  # empty for a single variant
    next_steps: list[str]
    warnings: list[tuple[str, str]]


def cause_name(model: FleetModel, cause: FleetCause) -> str:
    """With its series, if there are several."""
    return (
        f"{cause.name} (in {cause.series})" if cause.series and len(model.names) > 1 else cause.name
    )


def _causes(model: FleetModel) -> list[str]:
    confirmed = (cause for cause in model.causes if cause.confirmed)
    return list(dict.fromkeys(" or ".join([each.name, *each.alike][:3]) for each in confirmed))


def _next_steps(model: FleetModel, passes: bool, share_fitted: float) -> list[str]:
    codes = {notice.code for notice in model.notices}
    steps = ["Do not use this model for savings or forecasts yet."] * (not passes)
    steps += [f"Improve how the model responds to {name}." for name in _causes(model)[:1]]
    if "misses_total" in codes and model.population is not None:
        steps.append(
            "Pooling pulls the largest members towards the rest. Give each member's size as an input or a "
            "covariate, or fit each alone by setting `pool` to false."
        )
    if codes & {"misses_total", "population_at_bound"}:
        steps.append("Check the units, and widen the ranges that the members lie at the edge of.")
    if share_fitted < 1:
        steps.append(
            "Check the data of the members that failed or were set apart. The table says why."
        )
    if not passes and len(steps) == 1:
        steps.append("Check the members' dates and weather, and then add what the model lacks.")
    return steps or [
        "These data ask for no change. Test the model on a period that it has not seen."
    ]


def _headline(model: FleetModel, passes: bool, share_fitted: float) -> str:
    if not passes:
        return "The model does not follow the members."
    whom = (
        "the members"
        if share_fitted >= 1 - _MOST_LOST
        else f"the {share_fitted:.0%} of the members that did not fail and were not set apart"
    )
    if causes := _causes(model):
        named = ", ".join(causes[:3]) + " and more" * (len(causes) > 3)
        return f"The model follows {whom}, but its errors go with {named}."
    return f"The model follows {whom}."


def describe_counts(members: pd.DataFrame) -> str:
    """How many were fitted, set apart and failed."""
    fitted, apart, failed = (
        (members["status"] == s).sum() for s in (tables.FITTED, tables.APART, tables.FAILED)
    )
    text = (
        f"Members: {len(members):,}. Fitted: {fitted:,}. Set apart: {apart:,}. Failed: {failed:,}."
    )
    text += (
        " One that is set apart is unlike the others, so it was fitted alone and has no say in the population."
        * bool(apart)
    )
    return text + " One that failed has no result, and is in no total." * bool(failed)


def listed(notices: tuple[Notice, ...]) -> list[tuple[str, str]]:
    """Each one's code and message."""
    return [(each.code, each.message) for each in dict.fromkeys(notices)]


def fleet_answer(
    models: Mapping[str, FleetModel], comparison: pd.DataFrame, members: pd.DataFrame
) -> FleetAnswer:
    """``members`` are those of the best variant."""
    model = models[comparison.index[0]]
    found, share = fleet_acceptance(model), (members["status"] == tables.FITTED).mean()
    return FleetAnswer(
        headline=_headline(model, found.passes, share),
        passes=found.passes,
        checks=found.checks,
        counts=describe_counts(members),
        ranking=" ".join([*ranking(comparison), f"All else here is of {comparison.index[0]}."])
        if len(models) > 1
        else "",
        next_steps=_next_steps(model, found.passes, share),
        warnings=listed((*comparison.attrs["warnings"], *model.notices)),
    )


def ranking_table(models: Mapping[str, FleetModel], comparison: pd.DataFrame) -> pd.DataFrame:
    """Empty for a single variant."""
    rows = [
        {
            "variant": name,
            "verdict": row["verdict"],
            "log10 Bayes factor": f"{row['log10_bayes_factor']:.2f}",
            "log10 evidence": f"{row['log10_evidence']:.2f} ± {row['se']:.2f}",
            "set apart": int(np.sum(~models[name].belongs[list(models[name].places.values())])),
            "confirmed causes": ", ".join(
                dict.fromkeys(c.name for c in models[name].causes if c.confirmed)
            )
            or "none",
        }
        for name, row in comparison.iterrows()
    ]
    return pd.DataFrame(rows if len(rows) > 1 else [])


def _with_interval(row: pd.Series, name: str) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return "{} ({} to {})".format(*amounts([row[name], low, high], (high - low) / 2))


def population_table(model: FleetModel, settings: ReportSettings | None = None) -> pd.DataFrame:
    """A row per parameter."""
    prior = before(model.priors)
    rows = [
        {
            "parameter": settings.label(name) if settings else name,
            "before": prior[name],
            "typical member": _with_interval(row, "median"),
            "sd between members": "shared by all"
            if name in model.shared
            else _with_interval(row, "sd"),
            **{
                f"per unit of {key}": ""
                if name in model.shared
                else _with_interval(row, f"per_{key}")
                for key in model.covariates
            },
        }
        for name, row in tables.population(model).iterrows()
    ]
    return pd.DataFrame(rows)


def describe_population(model: FleetModel) -> str:
    """What its table is."""
    if model.population is None:
        return (
            "Each member was fitted alone, so these only describe the members' own estimates, which their priors "
            "still pull on. In brackets are 95% intervals."
        )
    text = (
        "The members were fitted together, as draws from one population. "
        '"Before" is what was assumed, with its range. The other brackets are 95% intervals.'
    )
    return text + " The sd is what the covariates leave unexplained." * bool(model.covariates)


def describe_causes(model: FleetModel) -> list[str]:
    """A sentence about each that is confirmed."""
    lines = []
    for cause in (each for each in model.causes if each.confirmed):
        text = f"The members' errors go with {cause_name(model, cause)} (p {p_value(cause.p_value, '= ')})."
        if cause.scales:
            text += f" Their {cause.scales} moves with it"
            text += (
                "."
                if cause.name in model.covariates
                else ", so try it as a covariate, or mend how the model uses it."
            )
        if cause.alike:
            text += f" The data cannot tell it from {', '.join(cause.alike)}."
        lines.append(text)
    if lines or not model.causes:
        return lines or [
            "There was no boundary condition, input or calendar to test the errors against."
        ]
    return [
        "No cause of error is confirmed. That does not rule out a faint one, or one that was not tested."
    ]


def cause_table(model: FleetModel) -> pd.DataFrame:
    """Every candidate, the likeliest first."""
    rows = [
        (
            cause_name(model, each),
            "yes" if each.confirmed else "no",
            p_value(each.p_value),
            f"{each.members:,}",
        )
        for each in model.causes
    ]
    return pd.DataFrame(rows, columns=["candidate", "confirmed", "p", "members"])


def fleet_savings_rows(savings: pd.DataFrame | None, passes: bool) -> pd.DataFrame:
    """A row per retrofit and series."""
    rows = savings_rows(savings, passes)
    if savings is None or savings["members"].nunique() == 1:
        return rows
    return rows.assign(members=[f"{n:,}" for n in savings["members"]])


def describe_fleet_savings(
    savings: pd.DataFrame | None, models: Mapping[str, FleetModel]
) -> list[str]:
    """What the table rests on."""
    if savings is None:
        return []
    days, name = savings["days"].dropna().round().unique(), savings.attrs.get("model")
    over = f" and {days[0]:,.0f} days" if len(days) == 1 else ""
    of = f", under {name}" if name and len(models) > 1 else ""
    lines = [
        f"Amounts are summed over {savings['members'].max():,} members{over}{of}, and levels are averaged. The "
        "intervals allow for the errors that members share. They take each retrofit to work as it is modelled, and "
        "any occupants to behave as before."
    ]
    if model := models.get(name or "") or (
        next(iter(models.values())) if len(models) == 1 else None
    ):
        if apart := int(np.sum(~model.belongs[list(model.places.values())])):
            lines.append(f"They include the {apart:,} set apart, whose own savings are doubtful.")
        if model.reasons:
            lines.append(f"They leave out the {len(model.reasons):,} that failed.")
    return lines
