"""Discrete parameters: categories and integers."""

import itertools
import numbers
import reprlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._priors.prior_parts import Options
from calibro_jax._priors.prior_table import BETWEEN, PriorTable
from calibro_jax._priors.scalar_priors import plain_table

_MOST_OPTIONS = 64  # An emulator could not have runs enough for more.
_NEGLIGIBLE, _SCANNED = 1e-6, 100_000  # of a distribution of whole numbers


class Choice:
    """The prior of a parameter that is one of a few options.

    Args:
        options: Texts or numbers, up to 64. A template or a black box gets the option itself. A JAX
            function or an emulator gets a number as it is, and a text as its position in this list.
        probabilities: One per option, in any scale. By default they are equal.

    Raises:
        InputError: An option is repeated or is no text or number, or a probability is not positive.

    Example:
        >>> priors = {"glazing": cj.Choice(["single", "double"]), "panes": cj.Choice(range(1, 4))}
        >>> sorted(set(cj.design(priors, 8)["glazing"]))
        ['double', 'single']
    """

    def __init__(
        self, options: Iterable[Any], probabilities: Iterable[float] | None = None
    ) -> None:
        listed = isinstance(options, Iterable) and not isinstance(options, str | set | frozenset)
        first = itertools.islice(options if listed else (), _MOST_OPTIONS + 1)
        self.options = tuple(o.item() if hasattr(o, "item") else o for o in first)
        plain = all(
            isinstance(each, str) or isinstance(each, int | float) and np.isfinite(each)
            for each in self.options
        )
        if not plain or not 2 <= len({*self.options}) == len(self.options) <= _MOST_OPTIONS:
            raise InputError(
                f"A Choice needs a list of 2 to {_MOST_OPTIONS} different texts or numbers, not "
                f"{reprlib.repr(options)}. Fix a single value, and give a range to more."
            )
        chances = [1] * len(self.options) if probabilities is None else probabilities
        given = list(itertools.islice(chances, _MOST_OPTIONS + 1))
        sound = all(isinstance(p, numbers.Real) and 0 < float(p) < np.inf for p in given)
        if not sound or len(given) != len(self.options):
            raise InputError(
                f"A Choice needs a positive probability for each of {list(self.options)}, not {given!r}."
            )
        self.probabilities = tuple((np.array(given, float) / np.sum(given)).tolist())

    def __repr__(self) -> str:
        shown = [str(each) for each in self.options]
        if np.ptp(self.probabilities):
            shown = [f"{each}: {p:.3g}" for each, p in zip(shown, self.probabilities)]
        return f"choice({', '.join(shown)})"


def are_numbers(options: Iterable[Any]) -> bool:
    """Whether options stand for themselves in the fit. Others are known there by their position."""
    return all(type(each) in (int, float) for each in options)


def codes_of(options: tuple[Any, ...]) -> np.ndarray:
    """The numbers that stand for them."""
    return np.array(options if are_numbers(options) else range(len(options)), float)


def as_choice(name: str, prior: Any) -> Choice | None:
    """A `Choice`, or a NumPyro distribution of one whole number as such. None for any other prior."""
    if isinstance(prior, Choice):
        return prior
    if not hasattr(prior, "log_prob") or not prior.support.is_discrete or prior.shape() != ():
        return None
    first = int(getattr(prior.support, "lower_bound", 0))
    values = np.arange(first, first + _SCANNED)
    values = values[np.asarray(prior.support(values))]
    chances = np.exp(np.asarray(prior.log_prob(values), float))
    kept = chances > _NEGLIGIBLE
    if not 2 <= kept.sum() <= _MOST_OPTIONS or chances[kept].sum() < 0.999:
        raise InputError(
            f"The prior of {name!r} must have 2 to {_MOST_OPTIONS} likely values. For more, give it a "
            "continuous prior, and round it in the simulator."
        )
    return Choice(values[kept], chances[kept].round(12))


def choice_table(choice: Choice) -> PriorTable:
    """Of that one parameter."""
    edges = np.concatenate([[0], np.cumsum(choice.probabilities)[:-1], [1]])
    return replace(
        plain_table(BETWEEN, 0, 1), parts=(Options((0,), edges, codes_of(choice.options)),)
    )
