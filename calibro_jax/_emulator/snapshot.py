"""A user's JAX simulator, frozen as it is when they hand it over."""

import contextlib
import functools
import gc
import re
from collections.abc import Callable, Iterator
from hashlib import sha256
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import with_own_constants
from calibro_jax._runtime.threads import fitting


def _constants(value: Any) -> Iterator[Any]:
    """Of a program and of those within it."""
    if type(value) is tuple:
        for each in value:
            yield from _constants(each)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(value, "consts", ())
        for equation in value.eqns:
            yield from (each.val for each in equation.invars if isinstance(each, core.Literal))
            yield from _constants(tuple(equation.params.values()))


class Snapshot:
    """A function of the parameters (count,), traced now so that nothing it reads can change it.

    A fit thus stays that of its own simulator when a global changes, and the next fit, which has
    a snapshot of its own, shares no compiled program by mistake. Float64 is traced for the fit,
    and float32 too if that is the caller's precision. Given an example of its known ``inputs``, it takes
    those second, in the same shapes.
    """

    def __init__(
        self, function: Callable[..., Any], names: tuple[str, ...], inputs: Any = None
    ) -> None:
        self.function, self.names, self.count, self.inputs = function, names, len(names), inputs
        self._programs: dict[bool, tuple[Any, Any]] = {}
        try:
            with fitting():
                self._programs[True] = self._trace()
                jax.eval_shape(jax.grad(self._total), np.ones(self.count))
                jax.eval_shape(jax.jacfwd(self._total), np.ones(self.count))
        except (TypeError, ValueError, IndexError, AttributeError, KeyError) as error:
            if inputs is not None:
                held = f", which holds {list(inputs)}" if isinstance(inputs, dict) else ""
                raise InputError(
                    f"The simulator must be a differentiable JAX function of a vector z of {list(names)} and of "
                    f"x{held}, but: {type(error).__name__}: {str(error).splitlines()[0]} Write it with "
                    "jax.numpy and lax.scan. A fleet also takes max_runs=300, and then runs it as a black box."
                ) from error
            raise InputError(
                "The simulator must be a differentiable JAX function of one vector of the "
                f"{self.count} parameters {list(names)}, but: {str(error).splitlines()[0]} Write it "
                "with jax.numpy and lax.scan. Or pass max_runs=300, and it is run as a black box, on "
                "a dict of the parameters."
            ) from error
        if not jax.config.values["jax_enable_x64"] and inputs is None:
            with contextlib.suppress(TypeError, ValueError):  # It may be written for float64 alone.
                self._programs[False] = self._trace()

    def __call__(self, z: Array, inputs: Any = None) -> Any:
        traced = self._programs.get(z.dtype == np.float64)
        if traced is None:
            return self.function(z)
        return jax.tree.unflatten(
            traced[1], core.jaxpr_as_fun(traced[0])(z, *jax.tree.leaves(inputs))
        )

    @functools.cached_property
    def text(self) -> str:
        """Its float64 program, and a hash of the constants that it reads."""
        program = self._programs[True][0]
        digests = (sha256(np.asarray(each).tobytes()).hexdigest() for each in _constants(program))
        return re.sub(r" at 0x\w+", "", str(program)) + "".join(digests)

    @property
    def factorises(self) -> bool:
        """Whether it may call LAPACK."""
        return bool(re.search(r"= (lu|cholesky|eigh?|qr|geqrf|svd|schur|\w+_solve)\b", self.text))

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.function, self.names, self.inputs)

    def _total(self, z: Array) -> Array:
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(self(z, self.inputs)))

    def _trace(self) -> tuple[Any, Any]:
        """The program in the precision in force, and the structure of what it returns.

        JAX converts a NumPy constant once, to the first precision that meets it, and keeps that
        for as long as its caches do. They are cleared only if they turn out to hold one.
        """
        other = "f32[" if jax.config.values["jax_enable_x64"] else "f64["

        def attempt() -> tuple[Any, Any]:
            # JAX would recall its last trace of the function itself.
            trace = jax.make_jaxpr(lambda *each: self.function(*each), return_shape=True)
            program, shapes = trace(np.ones(self.count), *[self.inputs] * (self.inputs is not None))
            return with_own_constants(program), jax.tree.structure(shapes)

        with contextlib.suppress(Exception):  # A fault of the simulator's own will come again.
            traced = attempt()
            if other not in str(traced[0]):
                return traced
        jax.clear_caches()
        gc.collect()
        return attempt()
