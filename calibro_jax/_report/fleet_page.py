"""``report.html``, of a fleet."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._report import fleet_figures, fleet_words
from calibro_jax._report.client_tables import worth_section
from calibro_jax._report.embedding import embedded
from calibro_jax._report.member_list import member_list, sorting_script
from calibro_jax._report.metered_page import metered_section
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.savings_words import once, warnings_of
from calibro_jax._report.settings import ReportSettings
from calibro_jax._report.templating import template
from calibro_jax._results.fleet import tables

_MOST_PARAMETERS = 12  # columns of the members' table: more would not be read
_AGREEMENT = (
    "Readings (grey), each member's mean (blue), and any members that are set apart (red). "
    "On the line, the model matches the measurement. These readings were fitted, so a forecast will err by more."
)


def worst_first(members: pd.DataFrame) -> pd.DataFrame:
    """Those that failed, those set apart, those with a warning, and the rest. Within each, the largest error first."""
    rank = members["status"].map({tables.FAILED: 0, tables.APART: 1, tables.FITTED: 2}).to_numpy()
    error = members["cv_rmse"].fillna(0).to_numpy()
    return members.iloc[np.lexsort((-error, (members["reason"] == "").to_numpy(), rank))]


def _shown(model: FleetModel, members: pd.DataFrame) -> pd.DataFrame:
    names = model.priors.names
    means = tables.summary(model)["mean"].to_numpy().reshape(-1, len(names))
    own = pd.DataFrame(means, model.index(model.places), list(names)).drop(
        columns=list(model.shared)
    )
    members = worst_first(members)
    figures = {
        "status": members["status"],
        "readings": members["readings"].where(members["status"] != tables.FAILED),
        **({"worst series": members["series"]} if len(model.names) > 1 else {}),
        "RMSE": members["rmse"],
        "CV(RMSE) %": (100 * members["cv_rmse"]).round(1),
        "NMBE %": (100 * members["nmbe"]).round(1),
        **(
            {"unusual %": (100 * members["unusual"]).round()}
            if model.population is not None
            else {}
        ),
    }
    parts = (
        pd.DataFrame(figures),
        own.iloc[:, :_MOST_PARAMETERS].reindex(members.index),
        members["reason"],
    )
    return pd.concat(parts, axis=1)


def render_fleets(
    models: Mapping[str, FleetModel],
    comparison: pd.DataFrame,
    settings: ReportSettings,
    files: Sequence[str] = (),
    notes: Sequence[str] = (),
    savings: pd.DataFrame | None = None,
    metered: MeteredSavings | None = None,
) -> str:
    """The whole page. Beyond the ranking, it is about the best variant."""
    if savings is not None and "members" not in savings:
        raise InputError(
            "These savings are of one fit. Pass those that cj.savings gives for the fleet."
        )
    model = models[comparison.index[0]]
    members = tables.members(model)
    answer = fleet_words.fleet_answer(models, comparison, members)
    caption = "The prior (grey), the members' posterior means (blue)"
    caption += ", the population (orange)" * (model.population is not None)
    caption += ", and any members that are set apart (red)."
    errors = "Measured minus simulated, with 95% intervals. Above zero, the model is too low."
    return template("fleet_report.html").render(
        title=settings.title,
        text=settings.paragraphs,
        script=sorting_script(),
        answer=answer,
        warnings=settings.labelled(once(*answer.warnings, *warnings_of(savings, metered))),
        savings_pass=answer.passes,
        worth=worth_section(savings, metered, settings.rates),
        ranking=fleet_words.ranking_table(models, comparison),
        fit_figures=[embedded(_AGREEMENT, fleet_figures.agreement, model)],
        population=fleet_words.population_table(model, settings),
        population_note=fleet_words.describe_population(model),
        population_figures=[embedded(caption, fleet_figures.population, model)],
        error=fleet_words.describe_causes(model),
        causes=fleet_words.cause_table(model),
        cause_figures=[embedded(errors, fleet_figures.effects, model)]
        if any(cause.shape is not None for cause in model.causes)
        else [],
        savings=fleet_words.fleet_savings_rows(savings, answer.passes),
        savings_notes=fleet_words.describe_fleet_savings(savings, models),
        members=member_list(_shown(model, members)),
        others=[
            (
                name,
                fleet_words.population_table(models[name], settings),
                fleet_words.listed(models[name].notices),
            )
            for name in comparison.index[1:]
        ],
        metered=metered_section(metered),
        files=files,
        notes=notes,
        record=model,
    )
