"""The best-fitting and the corrected parameters side by side, and which to use."""

import pandas as pd

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report.words import spelled_posterior
from calibro_jax._results import tables
from calibro_jax._results.corrected import term_size, terms_of
from calibro_jax._results.diagnostics import unidentified

TITLE = "Which parameters to use"


def side_by_side(model: FittedModel) -> pd.DataFrame:
    """Empty where there is no correction."""
    if model.correction is None:
        return pd.DataFrame()
    plain, corrected, unknown = (
        tables.summary(model),
        tables.summary(model.corrected),
        unidentified(model),
    )
    rows = [
        (
            name,
            *spelled_posterior(plain.loc[name])[::2],
            *spelled_posterior(corrected.loc[name])[::2],
            "no" if name in unknown else "yes",
        )
        for name in plain.index
    ]
    columns = [
        "parameter",
        "best-fitting",
        "its 95% HDI",
        "corrected",
        "corrected 95% HDI",
        "identified",
    ]
    return pd.DataFrame(rows, columns=columns)


def describe_correction(model: FittedModel) -> list[str]:
    """Empty likewise."""
    if model.correction is None:
        return []
    lines = [
        "To run the simulator as it is, use the best-fitting parameters. They make up for its "
        "fault as far as they can.",
        "To learn about the real thing, use `fit.corrected`. They allow for the "
        "term that the simulator lacks, so on their own they fit worse.",
    ]
    for series, term in terms_of(model):
        if term.shapes.causes:
            unit, (size, doubt) = f" {series.measured.unit or ''}".rstrip(), term_size(series, term)
            lines.append(
                f"The term missing from {series.name} is driven by {' and '.join(term.shapes.causes)}. Its "
                f"RMS is about {size:.2g}{unit}, and the parameters could hide {doubt:.2g}{unit} more or less."
            )
    if names := unidentified(model):
        lines.append(
            f"The fault leaves {', '.join(names)} unidentified: until it is mended, these data add little to the prior."
        )
    return lines
