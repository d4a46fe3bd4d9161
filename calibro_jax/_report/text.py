"""Results for a terminal."""

import textwrap
from collections.abc import Mapping

import pandas as pd

from calibro_jax._errors import printable
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report import (
    corrected_words,
    guideline_words,
    metered_words,
    savings_words,
    words,
)
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.simulator_words import describe_simulator
from calibro_jax._results import tables
from calibro_jax._results.noise import describe_likelihood
from calibro_jax._results.prediction import Prediction
from calibro_jax._results.savings import is_supported


def bullets(title: str, lines: list[str]) -> list[str]:
    """A titled list as one paragraph, or none if it is empty."""
    wrapped = (
        textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    ") for line in lines
    )
    return ["\n".join([title, *wrapped])] if lines else []


def coded(warnings: list[tuple[str, str]]) -> list[str]:
    """Each after its code."""
    return [f"[{code}] {message}" for code, message in warnings]


def _written(*frames: pd.DataFrame) -> list[str]:
    return [frame.to_string(index=False) for frame in frames if len(frame)]


def titled(title: str, table: pd.DataFrame, lines: list[str]) -> list[str]:
    """A table with a list under it, or nothing if the list is empty."""
    return bullets("\n".join([title, *_written(table)]), lines)


def _guideline(model: FittedModel) -> list[str]:
    table, lines = guideline_words.guideline_rows(model), guideline_words.describe_guideline(model)
    return titled(guideline_words.TITLE, table, lines)


def _corrected(model: FittedModel) -> list[str]:
    advice = bullets(corrected_words.TITLE, corrected_words.describe_correction(model))
    return [*advice, *_written(corrected_words.side_by_side(model))]


def _likelihood(model: FittedModel) -> list[str]:
    return [
        *bullets("Likelihood", list(map(describe_likelihood, model.series))),
        *_written(words.noise_rows(model)),
    ]


def _tables(model: FittedModel) -> list[str]:
    return [*_written(words.parameter_table(model), words.cause_table(model)), *_corrected(model)]


def describe_corrected(model: FittedModel) -> str:
    """One fit's correction."""
    return printable("\n\n".join(_corrected(model)))


def describe_fit(model: FittedModel) -> str:
    """One fit."""
    evidence = model.log_evidence._in_log10()
    title = f"Fit ({model.method}): log10 evidence {evidence.estimate:.2f} ± {evidence.se:.2f}, "
    title += f"ESS {model.posterior.ess:.0f}"
    warnings = [f"[{notice.code}] {notice.message}" for notice in model.notices]
    parts = [
        title,
        *_tables(model),
        *_likelihood(model),
        *bullets("Error", words.describe_error(model)),
        *bullets("The simulator itself", describe_simulator(model)),
        *_guideline(model),
        *bullets("Warnings", warnings),
    ]
    return printable("\n\n".join(parts))


def describe_study(
    models: Mapping[str, FittedModel],
    comparison: pd.DataFrame,
    savings: pd.DataFrame | None = None,
    metered: MeteredSavings | None = None,
    held_out: Mapping[str, Prediction] | None = None,
) -> str:
    """The answer, the comparison and the best variant."""
    answer = words.answer(models, comparison, held_out)
    others = [
        f"{name}: confirmed causes {', '.join(tables.attribution(model).query('confirmed')['boundary']) or 'none'}; "
        f"warnings {', '.join(dict.fromkeys(notice.code for notice in model.notices)) or 'none'}"
        for name, model in models.items()
        if name != comparison.index[0]
    ]
    parts = [
        *bullets(
            textwrap.fill(f"{answer.headline} {answer.certainty}", 100),
            [each.finding for each in answer.checks],
        ),
        *_written(words.comparison_table(models, comparison)[: None if others else 0]),
        *_tables(models[comparison.index[0]]),
        *_likelihood(models[comparison.index[0]]),
        *bullets("What is left of its error", words.describe_error(models[comparison.index[0]])),
        *bullets("The simulator itself", describe_simulator(models[comparison.index[0]])),
        *_guideline(models[comparison.index[0]]),
        *titled(
            savings_words.TITLE,
            savings_words.savings_rows(savings, is_supported(savings, answer.passes)),
            savings_words.describe_savings(savings) + coded(savings_words.warnings_of(savings)),
        ),
        *titled(metered_words.TITLE, *metered_words.in_short(metered)),
        *bullets("What to do next", answer.next_steps),
        *bullets("Warnings", coded(answer.warnings)),
        *bullets("The other variants", others),
    ]
    return printable("\n\n".join(parts))
