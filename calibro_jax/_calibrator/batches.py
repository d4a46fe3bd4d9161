"""A function of one member, run for many: a few to a call, on every core and every local device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from calibro_jax._calibrator.problem import Member, Problem
from calibro_jax._runtime.devices import vector_width
from calibro_jax._runtime.programs import Program
from calibro_jax._runtime.threads import on_every_core
from calibro_jax._sampling.proposal import BLOCK
from calibro_jax._sampling.target import batched

_MOST_WIDTH = 256  # members at a time, on an accelerator
_CPU_WIDTH = 16  # More gain nothing there, and a small fleet would be mostly padding.


def batch_width(problem: Problem, member: Member) -> int:
    """How many members to vmap at once. Nothing in their programs calls LAPACK, unless a JAX simulator does."""
    steps = sum(record.observed.shape[-1] for record in member.records)
    values = sum(each.processes.decay.size for each in problem.series if each.processes is not None)
    values += steps * (4 + (problem.count + 8) * bool(problem.automatic))
    unknown = problem.simulator is not None and problem.simulator.factorises
    most = _CPU_WIDTH if jax.default_backend() == "cpu" else _MOST_WIDTH
    return vector_width(8 * BLOCK * values, most, None if unknown else 1)


def for_each(
    function: Callable[..., Any],
    static: Any,
    problem: Problem,
    common: Any,
    members: Member,
    *rows: Any,
) -> Any:
    """``function(static, problem, common, member, *row)``, with the results stacked."""
    width, count = batch_width(problem, members), len(members.records[0].observed)
    program, size = Program(batched, function, static, width), width * jax.local_device_count()
    shared = jax.device_put((problem, jax.tree.map(np.asarray, common)))

    def run(first: int) -> Any:
        taken = np.minimum(np.arange(first, first + size), count - 1)
        return jax.device_get(
            program(shared, jax.tree.map(lambda leaf: leaf[taken], (members, *rows)))
        )

    return joined(on_every_core(run, range(0, count, size)), count)


def joined(parts: list[Any], count: int | None = None) -> Any:
    """Pytrees with a row per member, end to end."""
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def for_all(tree: Any, count: int) -> Any:
    """The same pytree for so many members."""
    return jax.tree.map(functools.partial(_repeated, count), tree)


def _repeated(count: int, leaf: Any) -> np.ndarray:
    return np.repeat(np.asarray(leaf)[None], count, axis=0)
