"""Priors as the user gives them, checked and turned into a `PriorTable`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._priors import prior_table
from calibro_jax._priors.choices import Choice, are_numbers, as_choice, choice_table, codes_of
from calibro_jax._priors.constraints import checked_constraints, names_in, with_walls
from calibro_jax._priors.joint_priors import EarlierFit, earlier_prior, joint_prior
from calibro_jax._priors.prior_parts import Correlated, Fractions, Options
from calibro_jax._priors.prior_table import PriorTable
from calibro_jax._priors.scalar_priors import scalar_prior
from calibro_jax._runtime.limits import check_limit
from calibro_jax._runtime.threads import fitting


@dataclass(frozen=True, eq=False)
class Priors:
    """Named priors."""

    names: tuple[str, ...]
    descriptions: tuple[str, ...]
    table: PriorTable
    options: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # of the discrete ones
    constraints: tuple[str, ...] = ()

    def named(self, names: Sequence[str]) -> "Priors":
        """Those, in that order. Parameters that are tied are all among them, or none is."""
        order = [self.names.index(name) for name in names]
        return Priors(
            tuple(names),
            tuple(self.descriptions[i] for i in order),
            self.table.take(order),
            {name: each for name, each in self.options.items() if name in names},
            tuple(text for text in self.constraints if set(names_in(text)) <= set(names)),
        )

    def only(self, kept: np.ndarray) -> "Priors":
        """Those of the parameters that are true in ``kept`` (P,)."""
        return self.named([name for name, keep in zip(self.names, kept) if keep])

    @classmethod
    def joined(cls, each: Sequence["Priors"]) -> "Priors":
        """The parameters of each in turn."""
        return cls(
            sum((priors.names for priors in each), ()),
            sum((priors.descriptions for priors in each), ()),
            PriorTable.joined([priors.table for priors in each]),
            {name: options for priors in each for name, options in priors.options.items()},
            sum((priors.constraints for priors in each), ()),
        )

    def constrained(self, further: Sequence[str] = ()) -> "Priors":
        """With walls for its own constraints and for these."""
        texts = tuple(dict.fromkeys([*self.constraints, *further]))
        return replace(self, table=with_walls(self.table, self.names, texts), constraints=texts)

    def replaced_by(self, others: "Priors") -> "Priors":
        """With other priors for some of the parameters. All constraints still hold."""
        plain = replace(self, table=with_walls(self.table, self.names, ()))
        for part in plain.table.parts:
            group = [self.names[c] for c in part.columns]
            if 0 < len(set(group) & set(others.names)) < len(group):
                raise InputError(
                    f"{group} have a joint prior. Give all of them a new one, or none."
                )
        for name in others.names:
            old, new = self.options.get(name, ()), others.options.get(name, ())
            if old != new and not are_numbers([*old, *new]):
                raise InputError(
                    f"The runs have the options {list(old)} for {name!r}, and the prior {list(new)}. List them alike."
                )
        kept = plain.named([name for name in self.names if name not in others.names])
        return Priors.joined([kept, others]).named(self.names).constrained(self.constraints)

    @property
    def identity(self) -> Any:
        """Changes with anything that a design or a search depends on."""
        leaves = jax.tree.leaves((self.table.location, self.table.scale, self.table.parts))
        sums = [f"{np.abs(leaf).sum():.6g}" for leaf in leaves]
        return (
            (self.descriptions, self.constraints, sums) if self.table.parts else self.descriptions
        )

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the options themselves in place of the numbers that stand for them."""
        table = table.copy()
        for name in self.options.keys() & set(table):
            labels = dict(zip(codes_of(self.options[name]).tolist(), self.options[name]))
            table[name] = [labels.get(code, code) for code in table[name]]
        return table

    def by_name(self, z: np.ndarray) -> dict[str, Any]:
        """Parameters (P,) as a user knows them."""
        return self.labelled(pd.DataFrame([z], columns=list(self.names))).to_dict("records")[0]

    def typical(self, draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean of draws (n, P), or of those with the likeliest options, which have no mean."""
        if not (discrete := self.table.discrete).any():
            return weights @ draws
        owners = np.unique(draws[:, discrete], axis=0, return_inverse=True)[1].ravel()
        rows = owners == np.bincount(owners, weights).argmax()
        return np.where(discrete, draws[rows][0], np.average(draws[rows], 0, weights[rows]))

    def as_earlier_fit(self, draws: np.ndarray, weights: np.ndarray) -> EarlierFit:
        """A posterior under these priors."""
        groups = tuple(
            tuple(self.names[c] for c in part.columns) for part in self.table.parts_of(Fractions)
        )
        constraints = tuple((text, names_in(text)) for text in self.constraints)
        return EarlierFit(
            self.names, draws, weights, self.support, self.options, groups, constraints
        )

    @property
    def joint_groups(self) -> list[set[int]]:
        """The parameters whose priors were given together."""
        return [set(p.columns) for p in self.table.parts if isinstance(p, Correlated | Fractions)]

    @property
    def support(self) -> np.ndarray:
        """Lower and upper bounds (2, P), infinite where there is none."""
        kind = self.table.kind
        low = np.where(
            (kind == prior_table.ABOVE) | (kind == prior_table.BETWEEN), self.table.low, -np.inf
        )
        high = np.where(
            (kind == prior_table.BELOW) | (kind == prior_table.BETWEEN), self.table.high, np.inf
        )
        bounds = np.array([low, np.where(self.table.within(Fractions), 1, high)])
        for part in self.table.parts_of(Options):
            bounds[:, part.columns[0]] = part.values.min(), part.values.max()
        return bounds

    @property
    def ranges(self) -> np.ndarray:
        """Finite ranges (2, P) that hold 99.8% of each prior, or all of a uniform one."""
        return np.where(
            self.table.uniform, self.support, self.table.marginal_quantile([0.001, 0.999])
        )

    @property
    def spread(self) -> np.ndarray:
        """Each prior's sd, from quantiles, so that a heavy tail has one too."""
        return np.maximum(self._evenly_spread.std(0), self.table.discrete * 1e-3)

    @property
    def mean(self) -> np.ndarray:
        """Each prior's mean, likewise."""
        return self._evenly_spread.mean(0)

    @cached_property
    def _evenly_spread(self) -> np.ndarray:
        return self.table.marginal_quantile((np.arange(200) + 0.5) / 200)


def _names(key: Any) -> tuple[str, ...]:
    return tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)


def check_mapping(given: Any) -> None:
    """Refuse what cannot be priors at all."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('priors must map each parameter\'s name to its prior: {"k": (0.1, 0.3)}.')


def stated_names(given: Mapping[Any, Any]) -> list[str]:
    """Of the parameters with a prior, other than from an earlier fit."""
    return [
        n for key, prior in given.items() if not isinstance(prior, EarlierFit) for n in _names(key)
    ]


def text_options(given: Mapping[Any, Any]) -> dict[str, tuple[Any, ...]]:
    """Of the parameters whose options are not all numbers."""
    found = {
        n: o
        for prior in given.values()
        if isinstance(prior, EarlierFit)
        for n, o in prior.options.items()
    }
    found = {name: each for name, each in found.items() if name not in stated_names(given)}
    found |= {str(key): prior.options for key, prior in given.items() if isinstance(prior, Choice)}
    return {name: each for name, each in found.items() if not are_numbers(each)}


def coded_columns(columns: Mapping[str, Any], given: Mapping[Any, Any]) -> dict[str, Any]:
    """With each text option as its position. A cell that is empty stays so."""
    coded = dict(columns)
    for name, options in text_options(given).items():
        codes: dict[str, float] = {str(option): code for code, option in enumerate(options)}
        codes |= {
            "'" + text: code for text, code in codes.items() if text[:1] in "=+-@"
        }  # as we write it
        cells = [
            None if pd.isna(cell) or cell == "" else str(cell) for cell in columns.get(name, ())
        ]
        for cell in (cell for cell in cells if cell is not None and cell not in codes):
            raise InputError(
                f"{name!r} is {cell!r} in run {cells.index(cell) + 1}, which is none of its "
                f"options. {did_you_mean(cell, codes)}"
            )
        if name in columns:
            coded[name] = [np.nan if cell is None else codes[cell] for cell in cells]
    return coded


def _one(key: Any, prior: Any) -> Priors:
    names = _names(key)
    if isinstance(prior, EarlierFit):
        texts, table = earlier_prior(prior)
        constraints = tuple(text for text, _ in prior.constraints)
        return Priors(prior.names, tuple(texts), table, dict(prior.options), constraints)
    if len(names) > 1:
        texts, table, order = joint_prior(names, prior)
        return Priors(names, tuple(texts), table, {}, tuple(order))
    if (choice := as_choice(names[0], prior)) is not None:
        return Priors(names, (repr(choice),), choice_table(choice), {names[0]: choice.options})
    text, table = scalar_prior(names[0], prior)
    return Priors(names, (text,), table)


def make_priors(
    given: Any, constraints: Any = None, among: Collection[str] | None = None
) -> Priors:
    """Check a mapping from names, or tuples of names, to priors.

    An earlier fit gives way to a prior that is stated, and is kept to any names ``among``.
    """
    check_mapping(given)
    stated, entries = stated_names(given), []
    for key, prior in given.items():
        if isinstance(prior, EarlierFit):
            shared = [name for name in prior.names if among is None or name in among]
            if not shared:
                raise InputError(
                    f"The earlier fit has {list(prior.names)}, and the runs {list(among or ())}. "
                    "They must share a name."
                )
            prior = prior.only(set(shared) - set(stated))
        entries += [] if isinstance(prior, EarlierFit) and not prior.names else [(key, prior)]
    with fitting(), np.errstate(all="ignore"):
        priors = Priors.joined([_one(*entry) for entry in entries])
        check_limit("parameters", len(priors.names))
        for name in (name for i, name in enumerate(priors.names) if name in priors.names[:i]):
            raise InputError(f"{name!r} has two priors. Keep one.")
        order = dict.fromkeys(name for key in given for name in _names(key) if name in priors.names)
        return priors.named([*order | dict.fromkeys(priors.names)]).constrained(
            checked_constraints(constraints)
        )
