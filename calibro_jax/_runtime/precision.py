"""Serving float32 and float64 programs from one set of NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def new_views(tree: Tree) -> Tree:
    """The same data in views that JAX has not met.

    JAX remembers the conversion of an array for as long as a traced program holds it, whatever the
    precision in force later. The second precision then fails, or computes with the first's digits.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def with_own_constants(value: Any) -> Any:
    """A program, or a parameter of one of its equations, with copies of its NumPy constants."""

    def copied(jaxpr: Any) -> Any:
        equations = [
            each.replace(params={key: with_own_constants(p) for key, p in each.params.items()})
            for each in jaxpr.eqns
        ]
        return jaxpr.replace(eqns=equations)

    if type(value) is tuple:
        return tuple(map(with_own_constants, value))
    if isinstance(value, core.ClosedJaxpr):
        constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in value.consts]
        return core.ClosedJaxpr(copied(value.jaxpr), constants)
    return copied(value) if isinstance(value, core.Jaxpr) else value


def call_on_copies(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function so that the program being traced holds only copies of the arrays it reads."""
    program, shapes = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*arguments)
    results = core.jaxpr_as_fun(with_own_constants(program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_exact_products(function: Function) -> Function:
    """Keep every bit in a function's matrix products. A GPU's default float32 product has ten."""

    @functools.wraps(function)
    def exact(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(Function, exact)


def rounding_error(tree: Tree) -> Tree:
    """What each float64 leaf loses in float32. The two together carry 14 of its digits."""
    return jax.tree.map(lambda leaf: leaf - leaf.astype(np.float32), tree)


def in_float64(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any, Any], Any]:
    """Let a float32 program call ``function(data, z)`` with float64 arithmetic inside.

    The result takes ``(data, rounding_error(data), z)``. It gives and takes float32, and is
    differentiable in the vector z to any order. JAX would apply the caller's precision to whatever
    it derives from the function, so derivatives and batches are made here, in float64 too.
    """

    @jax.custom_jvp
    def evaluate(data: Any, remainder: Any, z: Any) -> Any:
        return _batchable(restored)(*jax.lax.stop_gradient((data, remainder, z)))

    def restored(data: Any, remainder: Any, z: Any) -> Any:
        whole = jax.tree.map(lambda a, b: a.astype(float) + b.astype(float), data, remainder)
        return jax.tree.map(lambda a: a.astype(np.float32), function(whole, z.astype(float)))

    @evaluate.defjvp
    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        jacobians = in_float64(jax.jacfwd(function, argnums=1))(*primals)
        return evaluate(*primals), jax.tree.map(
            lambda each: (each * jnp.broadcast_to(tangents[2], each.shape)).sum(-1), jacobians
        )

    return evaluate


def _batchable(function: Callable[..., Any]) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return function(*arguments)

    @call.def_vmap
    def batched(_: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = _batchable(jax.vmap(function, axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call
