"""Guideline 14's figures in words."""

import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.guideline import guideline14

TITLE = "ASHRAE Guideline 14"


def _metered(model: FittedModel) -> pd.DataFrame:
    names = [series.name for series in model.series if series.measured._is_metered]
    return guideline14(model).loc[names] if names else pd.DataFrame()


def guideline_rows(model: FittedModel) -> pd.DataFrame:
    """For the series that are metered."""
    rows = []
    for row in _metered(model).itertuples():
        limited = isinstance(row.interval, str)
        limits = f"{row.cv_rmse_limit:.0%} and ±{row.nmbe_limit:.0%}, {row.interval}"
        rows.append(
            {
                "series": row.Index,
                "CV(RMSE)": f"{row.cv_rmse:.1%}",
                "NMBE": f"{row.nmbe:+z.1%}",
                "degrees of freedom": row.degrees_of_freedom,
                "limits": limits if limited else "none for this step",
                "verdict": ("passes" if row.passes else "fails") if limited else "",
            }
        )
    return pd.DataFrame(rows)


def describe_guideline(model: FittedModel) -> list[str]:
    """How to read that table. Empty if no series is metered."""
    return [
        f"These come from the {source}. NMBE is positive where the model is too low. Passing does not "
        "show that the parameters are right: very different ones can fit as well."
        for source in _metered(model).get("source", [])[:1]
    ]
