"""Results for a terminal."""

import textwrap
from collections.abc import Mapping

import pandas as pd

from calibro_jax._analysis.fit import Fit
from calibro_jax._errors import printable
from calibro_jax._report import words


def _bullets(title: str, lines: list[str]) -> list[str]:
    wrapped = (
        textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    ") for line in lines
    )
    return ["\n".join([title, *wrapped])] if lines else []


def _tables(fit: Fit) -> list[str]:
    tables = words.parameter_table(fit), words.cause_table(fit)
    return [table.to_string(index=False) for table in tables if len(table)]


def describe_fit(fit: Fit) -> str:
    """One fit."""
    evidence = fit.log10_evidence
    title = f"Fit ({fit.method}): log10 evidence {evidence.estimate:.2f} ± {evidence.se:.2f}, ESS {fit.ess:.0f}"
    warnings = [f"[{notice.code}] {notice.message}" for notice in fit.warnings]
    parts = [
        title,
        *_tables(fit),
        *_bullets("Error", words.describe_error(fit)),
        *_bullets("Warnings", warnings),
    ]
    return printable("\n\n".join(parts))


def describe_study(fits: Mapping[str, Fit], comparison: pd.DataFrame) -> str:
    """The answer, the comparison and the best variant."""
    answer = words.answer(fits, comparison)
    others = [
        f"{name}: confirmed causes {', '.join(fit.attribution.query('confirmed')['boundary']) or 'none'}; "
        f"warnings {', '.join(dict.fromkeys(notice.code for notice in fit.warnings)) or 'none'}"
        for name, fit in fits.items()
        if name != comparison.index[0]
    ]
    parts = [
        textwrap.fill(f"{answer.headline} {answer.certainty}", 100),
        words.comparison_table(fits, comparison).to_string(index=False),
        *_tables(fits[comparison.index[0]]),
        *_bullets("What is left of its error", answer.error),
        *_bullets("What to try next", answer.next_steps),
        *_bullets("Warnings", [f"[{code}] {message}" for code, message in answer.warnings]),
        *_bullets("The other variants", others),
    ]
    return printable("\n\n".join(parts))
