"""What stands for the simulator of many records, and each member's known inputs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._data.ensemble import SAFE_EXTRAPOLATION, Ensemble
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._priors.priors import Priors

ONLY = ""  # the name of an ensemble that is the only one


@dataclass(frozen=True, eq=False)
class Source:
    """Ensembles by name, or else a JAX function of the parameters and the inputs."""

    priors: Priors  # of the parameters that are fitted
    ensembles: Mapping[str, Ensemble] = field(default_factory=dict)
    function: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if options := list(self.priors.options):
            raise InputError(
                f"{options[0]!r} has discrete options, which only `calibrate` can sample. Make it a known "
                "input, or fit each option as a variant of its own."
            )

    @classmethod
    def of(cls, ensembles: Mapping[str, Ensemble]) -> "Source":
        """The priors are those of the first. All must vary the same parameters and inputs."""
        (name, first), *others = ensembles.items()
        for other, runs in others:
            if set(runs._design) != set(first._design) or set(runs.inputs) != set(first.inputs):
                raise InputError(
                    f"The ensembles must vary the same parameters and inputs, but {name!r} is {first!r} "
                    f"and {other!r} is {runs!r}."
                )
        names = first._priors.names
        return cls(first._priors.named([n for n in names if n not in first.inputs]), ensembles)

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those that the runs span."""
        return next((runs.inputs for runs in self.ensembles.values()), ())

    def design(self, name: str) -> np.ndarray:
        """An ensemble's parameters and then its inputs, (M, P + k)."""
        return self.ensembles[name]._design[[*self.priors.names, *self.inputs]].to_numpy()


def input_table(inputs: Any, members: Sequence[Hashable]) -> pd.DataFrame:
    """A user's table, with a row for each member in turn. One that it lacks has no values."""
    index = pd.Index(members, name="member", tupleize_cols=False)
    if inputs is None:
        return pd.DataFrame(index=index)
    table = inputs.to_frame() if isinstance(inputs, pd.Series) else inputs
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "inputs must be a DataFrame, indexed by member, with a column for each input."
        )
    for labels, what in ((table.index, "rows for the member"), (table.columns, "columns")):
        if labels.has_duplicates:
            raise InputError(f"inputs has two {what} {labels[labels.duplicated()][0]!r}. Keep one.")
    if len(index) and not index.isin(table.index).any():
        raise InputError(
            f"The index of inputs names none of the members: it starts with {list(table.index[:2])}, and "
            f"the members with {list(index[:2])}. Index it by member, as with inputs.set_index('home')."
        )
    return table.set_axis(table.index.to_flat_index()).reindex(index).rename(columns=str)


def numbers_in(
    table: pd.DataFrame, names: Sequence[str], what: str
) -> tuple[np.ndarray, dict[int, str]]:
    """Those columns (n, k), and by row why a member has no number in one of them."""
    for name in (name for name in names if name not in table):
        hint = (
            did_you_mean(name, table) if table.shape[1] else "Pass a table with a row per member."
        )
        raise InputError(f"The {what} {name!r} is no column of `inputs`. {hint}")
    values, reasons = np.zeros((len(table), len(names))), {}
    for column, name in enumerate(names):
        values[:, column] = pd.to_numeric(table[name], errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        if table[name].isna().all():
            raise InputError(f"The {what} {name!r} has no value. Give one for each member.")
        if not np.isfinite(values[:, column]).any():
            raise InputError(
                f"The {what} {name!r} must be numbers, but starts with {table[name].iloc[0]!r}."
            )
        for row in np.flatnonzero(~np.isfinite(values[:, column])):
            cell = table[name].iloc[row]
            held = (
                "missing from `inputs`" if pd.isna(cell) else f"{cell!r}, which is no finite number"
            )
            reasons[int(row)] = f"Its {what} {name!r} is {held}."
    return values, reasons


def _ensemble_names(source: Source, table: pd.DataFrame) -> list[Any]:
    """The column ``ensemble``, or any other that holds the ensembles' names, or the members' own names."""
    names = list(source.ensembles)
    if names == [ONLY]:
        return names * len(table)
    columns = [table[key] for key in table if key == "ensemble"] or [
        table.index.to_series(),
        *(table[key] for key in table),
    ]
    columns = [each.map(str) for each in columns]
    best = max(columns, key=lambda each: each.isin(names).sum())
    if not best.isin(names).any():
        if len(names) == 1 and "ensemble" not in table:
            return names * len(table)
        raise InputError(
            f"There are the ensembles {names[:6]}, but no member names one. Give `inputs` a column "
            "'ensemble' that does."
        )
    return list(best)


def member_inputs(
    source: Source, table: pd.DataFrame
) -> tuple[list[str], np.ndarray, dict[int, str]]:
    """Each member's ensemble, its inputs (n, k), and by row why any cannot be emulated."""
    values, reasons = numbers_in(table, source.inputs, "input")
    names = _ensemble_names(source, table)
    for row, name in enumerate(names):
        if name not in source.ensembles:
            reasons[row] = f"There is no ensemble {name!r}. {did_you_mean(name, source.ensembles)}"
    for name in source.ensembles:
        spanned = source.design(name)[:, len(source.priors.names) :]
        low, high = spanned.min(0), spanned.max(0)
        outside = np.maximum(low - values, values - high) > SAFE_EXTRAPOLATION * (high - low)
        for row, column in np.argwhere(outside & (np.array(names, object) == name)[:, None]):
            reasons[int(row)] = (
                f"Its input {source.inputs[column]!r} is {values[row, column]:g}, and the runs span only "
                f"{low[column]:.4g} to {high[column]:.4g}. Check the value, or add runs that reach it."
            )
    return names, values, reasons
