"""A fleet study's results, for a terminal."""

import textwrap
from collections.abc import Mapping

import pandas as pd

from calibro_jax._errors import printable
from calibro_jax._fleet.records import FleetModel
from calibro_jax._report import fleet_words, metered_words
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.savings_words import warnings_of
from calibro_jax._report.text import bullets, coded, titled
from calibro_jax._results.fleet import tables


def describe_fleets(
    models: Mapping[str, FleetModel],
    comparison: pd.DataFrame,
    savings: pd.DataFrame | None = None,
    metered: MeteredSavings | None = None,
) -> str:
    """The answer, the ranking, and the best variant's population."""
    model = models[comparison.index[0]]
    answer = fleet_words.fleet_answer(models, comparison, tables.members(model))
    parts = [
        *bullets(
            textwrap.fill(f"{answer.headline} {answer.counts}", 100),
            [each.finding for each in answer.checks],
        ),
        *titled(
            "The variants",
            fleet_words.ranking_table(models, comparison),
            [answer.ranking] * (len(models) > 1),
        ),
        *titled(
            "The population",
            fleet_words.population_table(model),
            [fleet_words.describe_population(model)],
        ),
        *bullets("Why it misses", fleet_words.describe_causes(model)),
        *titled(
            "Savings",
            fleet_words.fleet_savings_rows(savings, answer.passes),
            fleet_words.describe_fleet_savings(savings, models) + coded(warnings_of(savings)),
        ),
        *titled(metered_words.TITLE, *metered_words.in_short(metered)),
        *bullets("What to do next", answer.next_steps),
        *bullets("Warnings", coded(answer.warnings)),
    ]
    return printable("\n\n".join(parts))
