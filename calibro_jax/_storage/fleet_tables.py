"""Fleets' results as flat tables, with the rows of every variant."""

from collections.abc import Mapping

import pandas as pd

from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.fleet import tables


def fleet_tables(models: Mapping[str, FleetModel]) -> dict[str, pd.DataFrame]:
    """By the name of its file. Each starts with the column ``model``."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for name, model in models.items():
        for title, table in {
            "members": tables.members(model).reset_index(),
            "summary": tables.summary(model).reset_index(),
            "population": tables.population(model).reset_index(),
            "attribution": tables.attribution(model),
            "effects": tables.effects(model),
        }.items():
            parts.setdefault(title, []).append(table.assign(model=name)[["model", *table]])
    return {
        title: pd.concat([table for table in each if len(table)] or each[:1], ignore_index=True)
        for title, each in parts.items()
    }
