"""A fleet's results, as people read them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibro_jax._errors import Notice
from calibro_jax._fleet.records import FleetCause, FleetModel
from calibro_jax._report.savings_words import amounts, savings_rows
from calibro_jax._report.words import p_value, ranking
from calibro_jax._results.fleet import tables
from calibro_jax._results.fleet.prediction import predict_fitted

_POOR_SHARE = 0.5  # of the readings' variance: a model that explains less does not follow them
_ENOUGH_READINGS = 6  # for a member's own readings to show how they vary
_MOST_LOST = (
    0.2  # of the members: with more set apart or failed, the rest may not speak for the fleet
)


@dataclass(frozen=True)
class FleetAnswer:
    """What the report says first, of the best variant."""

    headline: str
    counts: str
    fit: list[str]
    ranking: str  # empty for a single variant
    warnings: list[tuple[str, str]]


def _following(name: str, unit: str | None, table: pd.DataFrame) -> tuple[float, str]:
    """The share of a series' variance that the model explains, and a sentence about its misses."""
    member = pd.factorize(table.index.get_level_values(0))[0]
    observed, miss = table["observed"].to_numpy(), (table["observed"] - table["mean"]).to_numpy()
    count = np.bincount(member)
    level, square = np.bincount(member, observed) / count, np.bincount(member, miss**2)
    spread = np.bincount(member, (observed - level[member]) ** 2)
    rmse, own = np.sqrt(square / count), (count >= _ENOUGH_READINGS) & (spread > 0)
    if own.mean() >= 0.5:
        explained, of = np.median(1 - square[own] / spread[own]), "a typical member's readings"
    else:
        explained, of = (
            1 - square.sum() / (len(observed) * observed.var() or np.nan),
            "all the readings",
        )
    text = f"It misses a typical member's {name} by {np.median(rmse):.3g}{f' {unit}' if unit else ''} (RMSE)"
    if observed.min() >= 0 and level.min() > 0:
        text += f", which is {np.median(rmse / level):.1%} of its mean"
    if np.isfinite(explained):
        text += f", and explains {np.floor(100 * max(explained, 0)):.0f}% of the variance of {of}"
    inside = table["observed"].between(table["low"], table["high"]).mean()
    return float(
        explained
    ), f"{text}. The 95% bands hold {inside:.0%} of the {len(table):,} readings."


def _fit(model: FleetModel, members: pd.DataFrame) -> dict[str, tuple[float, str]]:
    """By series, over the members that belong."""
    fitted, found = members.index[members["status"] == tables.FITTED], {}
    for name, each in predict_fitted(model).items():
        table = each.table[each.table.index.get_level_values(0).isin(fitted)].dropna(
            subset=["observed", "mean"]
        )
        if len(table):
            found[name] = _following(name, each.unit, table)
    return found


def cause_name(model: FleetModel, cause: FleetCause) -> str:
    """With its series, if there are several."""
    return (
        f"{cause.name} (in {cause.series})" if cause.series and len(model.names) > 1 else cause.name
    )


def _headline(model: FleetModel, fit: Mapping[str, tuple[float, str]], share_fitted: float) -> str:
    confirmed = (cause for cause in model.causes if cause.confirmed)
    causes = list(dict.fromkeys(" or ".join([each.name, *each.alike][:3]) for each in confirmed))
    if any(notice.code == "misses_total" for notice in model.notices):
        return "The model does not follow the members: it misses their total."
    if poor := [name for name, (explained, _) in fit.items() if explained < _POOR_SHARE]:
        return f"The model explains little of how the members' {' and '.join(poor)} varies."
    whom = (
        "the members"
        if share_fitted >= 1 - _MOST_LOST
        else f"the {share_fitted:.0%} of the members that did not fail and were not set apart"
    )
    if causes:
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
    """Warnings for a page, where the tables have no Python names."""
    return [
        (
            each.code,
            each.message.replace("`fleet.members`", "The table of members").replace(
                "`fleet.attribution`", "The table of causes"
            ),
        )
        for each in dict.fromkeys(notices)
    ]


def fleet_answer(
    models: Mapping[str, FleetModel], comparison: pd.DataFrame, members: pd.DataFrame
) -> FleetAnswer:
    """``members`` are those of the best variant."""
    model = models[comparison.index[0]]
    fit = _fit(model, members)
    return FleetAnswer(
        _headline(model, fit, (members["status"] == tables.FITTED).mean()),
        describe_counts(members),
        [text for _, text in fit.values()]
        + ["These figures are of the readings that were fitted. A forecast will err by more."],
        " ".join([*ranking(comparison), f"All else here is of {comparison.index[0]}."])
        if len(models) > 1
        else "",
        listed((*comparison.attrs["warnings"], *model.notices)),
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


def population_table(model: FleetModel) -> pd.DataFrame:
    """A row per parameter."""
    rows = [
        {
            "parameter": name,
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
            "prior": prior,
        }
        for (name, row), prior in zip(
            tables.population(model).iterrows(), model.priors.descriptions
        )
    ]
    return pd.DataFrame(rows)


def describe_population(model: FleetModel) -> str:
    """What its table is."""
    if model.population is None:
        return (
            "Each member was fitted alone, so these only describe the members' own estimates, which their priors "
            "still pull on. In brackets are 95% intervals."
        )
    text = "The members were fitted together, as draws from one population. In brackets are 95% intervals."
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


def fleet_savings_rows(savings: pd.DataFrame | None) -> pd.DataFrame:
    """A row per retrofit and series."""
    rows = savings_rows(savings)
    return rows if savings is None else rows.assign(members=[f"{n:,}" for n in savings["members"]])


def describe_fleet_savings(
    savings: pd.DataFrame | None, models: Mapping[str, FleetModel]
) -> list[str]:
    """What the table rests on, and its warnings."""
    if savings is None:
        return []
    days, name = savings["days"].dropna().round().unique(), savings.attrs.get("model")
    over = f" and {days[0]:,.0f} days" if len(days) == 1 else ""
    of = f", under {name}" if name and len(models) > 1 else ""
    lines = [
        f"Amounts are summed over the members{over}{of}, and levels are averaged. The intervals allow for the errors "
        "that members share. They take each retrofit to work as it is modelled, and any occupants to behave as before."
    ]
    if model := models.get(name or "") or (
        next(iter(models.values())) if len(models) == 1 else None
    ):
        if apart := int(np.sum(~model.belongs[list(model.places.values())])):
            lines.append(f"They include the {apart:,} set apart, whose own savings are doubtful.")
        if model.reasons:
            lines.append(f"They leave out the {len(model.reasons):,} that failed.")
    return lines + [f"[{each.code}] {each.message}" for each in savings.attrs.get("warnings", ())]
