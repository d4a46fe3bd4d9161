"""Constraints such as ``low < high``, read without running anything, as walls on a prior."""

import ast
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._priors.prior_parts import Fractions, Walls
from calibro_jax._priors.prior_table import PriorTable

_DRAWS = 1 << 16  # fix a mass of a half to 0.4%
_LEAST_MASS = 0.005  # With less, rejection would waste nearly every draw.
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)")
_SIGNS = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


def checked_constraints(given: Any) -> tuple[str, ...]:
    """From one text or a list of them."""
    texts = [given] if isinstance(given, str) else given or []
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'constraints must be texts such as "low < high", not {given!r}.')
    return tuple(texts)


def names_in(text: str) -> tuple[str, ...]:
    """A name with spaces or signs stands in backticks."""
    return tuple(dict.fromkeys(found[1] or found[2] for found in _NAME.finditer(text)))


def _linear(node: ast.AST, size: int) -> np.ndarray:
    """Its factor of each parameter, and then its constant."""
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return np.append(np.zeros(size), value)
        case ast.Name(id=name):
            return np.eye(size + 1)[int(name[1:])]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear(operand, size)
        case ast.BinOp(left=left, op=op, right=right):
            one, other = _linear(left, size), _linear(right, size)
            if isinstance(op, ast.Add | ast.Sub):
                return one + other if isinstance(op, ast.Add) else one - other
            if isinstance(op, ast.Mult) and not one[:-1].any():
                return one[-1] * other
            if isinstance(op, ast.Mult | ast.Div) and not other[:-1].any() and other[-1]:
                return one * other[-1] if isinstance(op, ast.Mult) else one / other[-1]
    raise ValueError


def _rows(text: str, names: Sequence[str], discrete: np.ndarray) -> list[np.ndarray]:
    """Each is negative where the constraint holds."""
    for name in names_in(text):
        if name not in names:
            raise InputError(
                f"The constraint {text!r} names {name!r}, which has no prior. {did_you_mean(name, names)}"
            )
        if discrete[names.index(name)]:
            raise InputError(
                f"The constraint {text!r} names {name!r}, which is discrete. List the allowed "
                "combinations as the options of one Choice."
            )
    try:
        tree = ast.parse(
            _NAME.sub(lambda f: f"z{names.index(f[1] or f[2])}", text).strip(), mode="eval"
        ).body
        if not isinstance(tree, ast.Compare):
            raise ValueError
        sides = [_linear(side, len(names)) for side in (tree.left, *tree.comparators)]
        rows = [
            _SIGNS[type(op)] * (a - b) for op, (a, b) in zip(tree.ops, itertools.pairwise(sides))
        ]
    except (SyntaxError, ValueError, KeyError, RecursionError):
        rows = []
    if not rows or not all(row[:-1].any() for row in rows):
        raise InputError(
            f'The constraint {text!r} must compare sums of parameters by < or >, as "a + 2 * b < 1" '
            "does. For fractions that sum to one, use a Dirichlet prior."
        )
    return rows


def with_walls(table: PriorTable, names: Sequence[str], constraints: Sequence[str]) -> PriorTable:
    """The prior cut off at the constraints, in place of any that it had."""
    table = replace(table, parts=tuple(part for part in table.parts if not isinstance(part, Walls)))
    if not constraints:
        return table
    rows = np.array([row for text in constraints for row in _rows(text, names, table.discrete)])
    draws = table.sample(np.random.default_rng(0), _DRAWS)
    values = draws @ rows[:, :-1].T + rows[:, -1]
    if (mass := (met := (values < 0).all(1)).mean()) < _LEAST_MASS:
        raise InputError(
            f"Only {mass:.1%} of the priors meets {' and '.join(map(repr, constraints))}. Check the "
            "signs, or move the priors to where that holds."
        )
    moved = np.count_nonzero(rows[:, :-1], axis=0) > 0
    for part in table.parts_of(Fractions):  # One fraction cannot move alone.
        moved[list(part.columns)] = moved[list(part.columns)].any()
    rows /= np.maximum(np.subtract(*np.percentile(values, [84, 16], axis=0)) / 2, 1e-12)[:, None]
    columns = np.flatnonzero(moved)
    inside = draws[met][:, columns].mean(0)
    walls = Walls(tuple(columns.tolist()), rows[:, columns], -rows[:, -1], inside, np.log(mass))
    return replace(table, parts=(*table.parts, walls))
