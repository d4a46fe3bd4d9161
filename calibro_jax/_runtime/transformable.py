"""A whole float64 computation as a function that users may ``jit``, ``vmap``, ``grad`` and shard.

JAX would apply the caller's precision to whatever it derives from the function, and would make one
batch of however many records there are. So derivatives and batches are made here: in float64, and a few
records at a time, which bounds the memory.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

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


# A call that JAX does not look into until it is lowered. Some of JAX's own rules for lowering take their
# precision from the settings in force, so nothing less keeps a float64 program whole inside a float32 one.
_opaque = core.Primitive("calibro_call")
_opaque.multiple_results = True


@contextlib.contextmanager
def _settings(float64: bool) -> Iterator[None]:
    """JAX's usual rules, and no mesh: the compiler then shards the call as its arguments are."""
    with (
        jax.enable_x64(float64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        yield


def _plain(values: Any) -> list[Any]:
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in values]


def _evaluate(*leaves: Array, function: Callable[..., Any], float64: bool, **_: Any) -> Any:
    with _settings(float64):
        return function(*leaves)


def _lower(
    context: Any, *leaves: Any, function: Callable[..., Any], float64: bool, **_: Any
) -> Any:
    with _settings(float64):
        plain = context.replace(
            avals_in=_plain(context.avals_in), avals_out=_plain(context.avals_out)
        )
        return mlir.lower_fun(function, multiple_results=True)(plain, *leaves)


def _batch(
    leaves: list[Array],
    axes: list[Any],
    *,
    function: Callable[..., Any],
    shapes: Any,
    width: int,
    float64: bool,
) -> tuple[Any, list[int]]:
    flags = tuple(axis is not None for axis in axes)
    leaves = [
        leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes)
    ]
    size = len(leaves[flags.index(True)])
    found = _opaque.bind(
        *leaves,
        function=lambda *each: _in_turn(function, width, size, flags, each),
        shapes=tuple(jax.ShapeDtypeStruct((size, *each.shape), each.dtype) for each in shapes),
        width=max(1, width // max(size, 1)),
        float64=float64,
    )
    return found, [0] * len(found)


_opaque.def_impl(_evaluate)
_opaque.def_abstract_eval(lambda *_, shapes, **__: _plain(shapes))
mlir.register_lowering(_opaque, _lower)
batching.primitive_batchers[_opaque] = _batch


def in_batches(
    function: Callable[..., Any], width: int, float64: bool = False
) -> Callable[..., Any]:
    """The same function, which under ``vmap`` takes ``width`` rows at a time. It has no derivative."""

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
        wide = float64 or jax.config.values["jax_enable_x64"]
        traced = jax.jit(lambda *each: function(*jax.tree.unflatten(structure, each)))
        with _settings(wide):
            shapes, results = jax.tree.flatten(
                traced.eval_shape(*(jax.ShapeDtypeStruct(e.shape, e.dtype) for e in leaves))
            )
        found = _opaque.bind(
            *leaves,
            function=lambda *each: jax.tree.leaves(traced(*each)),
            shapes=tuple(shapes),
            width=width,
            float64=wide,
        )
        # `shard_map` asks which results differ between devices. Choosing by the arguments says that all may.
        either = functools.reduce(
            jnp.logical_or, (leaf.ravel()[0] > 0 for leaf in leaves if leaf.size)
        )
        return jax.tree.unflatten(results, [jnp.where(either, each, each) for each in found])

    return call


def transformable(function: Callable[[Any, Any, Any], Any], width: int) -> Callable[..., Any]:
    """``function(data, key, arguments)``, as a function of `split_digits` of the data, the key and the arguments.

    It takes and gives the precision of the arguments, and is differentiable by them in reverse mode.
    """

    def forward(digits: Any, key: Array, arguments: Any) -> Any:
        dtype = jnp.result_type(*jax.tree.leaves(arguments))
        return _cast(function(_joined(*digits), key, _cast(arguments, float)), dtype)

    def backward(digits: Any, key: Array, arguments: Any, cotangents: list[Array]) -> Any:
        def floats(arguments: Any) -> list[Array]:
            return list(filter(_is_float, jax.tree.leaves(forward(digits, key, arguments))))

        return jax.vjp(floats, arguments)[1](cotangents)[0]

    call = jax.custom_vjp(lambda *each: in_batches(forward, width, True)(*each))

    def pull_back(given: Any, cotangent: Any) -> Any:
        floats = [each for each in jax.tree.leaves(cotangent) if each.dtype != jax.dtypes.float0]
        return None, None, in_batches(backward, max(1, width // 4), True)(*given, floats)

    call.defvjp(lambda *given: (call(*given), given), pull_back)
    return call
