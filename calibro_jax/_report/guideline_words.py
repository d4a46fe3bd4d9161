"""Guideline 14's figures in words."""

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.guideline import guideline14, is_metered

TITLE = "ASHRAE Guideline 14"


def describe_guideline(model: FittedModel) -> list[str]:
    """For the series that are metered. Empty if there is none."""
    if not (names := [series.name for series in model.series if is_metered(series)]):
        return []
    table, lines = guideline14(model).loc[names], []
    for row in table.itertuples():
        verdict = "The guideline has no limits for this step."
        if isinstance(row.interval, str):
            limits = f"{row.interval} limits of {row.cv_rmse_limit:.0%} and ±{row.nmbe_limit:.0%}"
            verdict = f"That {'passes' if row.passes else 'fails'} the {limits}."
        lines.append(
            f"{row.Index}: CV(RMSE) {row.cv_rmse:.1%} and NMBE {row.nmbe:+z.1%}, on "
            f"{row.degrees_of_freedom} degrees of freedom. {verdict}"
        )
    return [
        *lines,
        f"These come from the {table['source'].iloc[0]}. NMBE is positive where the model is too low. Passing "
        "does not show that the parameters are right: very different ones can fit as well.",
    ]
