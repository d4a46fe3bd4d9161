"""A whole float64 computation as a function that users may ``jit``, ``vmap``, ``grad`` and shard.

JAX would apply the caller's precision to whatever it derives from the function, and would make one
batch of however many records there are. So derivatives and batches are made here: in float64, and a few
records at a time, which bounds the memory.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import Array

Result = TypeVar("Result")


def refuse_traced(what: str, way_out: str) -> None:
    """Stop a function that works on the host from being called under ``jit``, ``vmap`` or ``grad``."""
    with jax.core.eval_context():
        outside = core.get_opaque_trace_state()
    if core.get_opaque_trace_state() != outside:
        raise InputError(
            f"{what} works on the host, so it cannot be called inside jit, vmap or grad. {way_out}"
        )


def outside_traces(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """For what is made on the host when it is first asked for, which may be inside a user's ``jit``."""

    @functools.wraps(function)
    def made(owner: Any) -> Result:
        with jax.core.eval_context():
            return function(owner)

    return made


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if _is_float(leaf) else leaf, tree)


def split_digits(tree: Any) -> tuple[Any, Any]:
    """Host arrays, and what float32 would drop of each. Together they carry 14 digits into any program."""
    tree = jax.tree.map(np.asarray, tree)

    def dropped(leaf: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.nan_to_num(leaf - leaf.astype(np.float32), posinf=0, neginf=0))

    return tree, jax.tree.map(lambda leaf: dropped(leaf) if _is_float(leaf) else leaf, tree)


def _joined(data: Any, remainder: Any) -> Any:
    def whole(first: Array, rest: Array) -> Array:
        return first.astype(float) + rest.astype(float) if first.dtype == np.float32 else first

    return jax.tree.map(whole, data, remainder)


def _in_turn(
    function: Callable[..., Any], width: int, size: int, flags: Any, arguments: Any
) -> Any:
    """``vmap``, ``width`` rows at a time. Each turn takes rows from all along the batch, and so from every device."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
    if size <= width:
        return jax.vmap(function, axes)(*arguments)
    turns = -(-size // width)
    width, (leaves, structure) = -(-size // turns), jax.tree.flatten(arguments)
    batched = jax.tree.leaves(flags)

    def folded(leaf: Array) -> Array:
        if spare := turns * width - size:
            leaf = jnp.concatenate([leaf, leaf[:spare]])
        return leaf.reshape(width, turns, *leaf.shape[1:]).swapaxes(0, 1)

    def turn(rows: list[Array | None]) -> Any:
        own = [leaf if row is None else row for leaf, row in zip(leaves, rows)]
        return jax.vmap(function, axes)(*jax.tree.unflatten(structure, own))

    found = jax.lax.map(
        turn, [folded(leaf) if flag else None for leaf, flag in zip(leaves, batched)]
    )
    return jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(turns * width, *leaf.shape[2:])[:size], found
    )


def in_batches(
    function: Callable[..., Any], width: int, float64: bool = False
) -> Callable[..., Any]:
    """The same function, which under ``vmap`` takes ``width`` rows at a time. It has no reverse derivative."""

    @jax.custom_batching.custom_vmap
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(float64 or jax.config.values["jax_enable_x64"]):
            return function(*arguments)

    @call.def_vmap
    def batched(size: int, flags: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def each(*arguments: Any) -> Any:
            return _in_turn(function, width, size, tuple(flags), arguments)

        result = in_batches(each, max(1, width // size), float64)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call


def transformable(function: Callable[[Any, Any, Any], Any], width: int) -> Callable[..., Any]:
    """``function(data, key, arguments)``, as a function of `split_digits` of the data, the key and the arguments.

    It takes and gives the precision of the arguments, and is differentiable by them in reverse mode.
    """

    def forward(digits: Any, key: Array, arguments: Any) -> Any:
        dtype = jnp.result_type(*jax.tree.leaves(arguments))
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return _cast(function(_joined(*digits), key, _cast(arguments, float)), dtype)

    def backward(digits: Any, key: Array, arguments: Any, cotangents: list[Array]) -> Any:
        def floats(arguments: Any) -> list[Array]:
            return list(filter(_is_float, jax.tree.leaves(forward(digits, key, arguments))))

        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return jax.vjp(floats, arguments)[1](cotangents)[0]

    call = jax.custom_vjp(lambda *each: in_batches(forward, width, True)(*each))

    def pull_back(given: Any, cotangent: Any) -> Any:
        floats = [each for each in jax.tree.leaves(cotangent) if each.dtype != jax.dtypes.float0]
        return None, None, in_batches(backward, max(1, width // 4), True)(*given, floats)

    call.defvjp(lambda *given: (call(*given), given), pull_back)
    return call
