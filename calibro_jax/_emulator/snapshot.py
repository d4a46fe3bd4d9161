"""A user's JAX simulator, frozen as it is when they hand it over."""

import contextlib
import gc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from calibro_jax._errors import InputError
from calibro_jax._runtime.arrays import Array
from calibro_jax._runtime.precision import with_own_constants
from calibro_jax._runtime.threads import fitting


class Snapshot:
    """A function of the parameters (count,), traced now so that nothing it reads can change it.

    A fit thus stays that of its own simulator when a global changes, and the next fit, which has
    a snapshot of its own, shares no compiled program by mistake. Float64 is traced for the fit,
    and float32 too if that is the caller's precision.
    """

    def __init__(self, function: Callable[[Array], Any], names: tuple[str, ...]) -> None:
        self.function, self.names, self.count = function, names, len(names)
        self._programs: dict[bool, tuple[Any, Any]] = {}
        try:
            with fitting():
                self._programs[True] = self._trace()
                jax.eval_shape(jax.grad(self._total), np.ones(self.count))
                jax.eval_shape(jax.jacfwd(self._total), np.ones(self.count))
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(
                "The simulator must be a differentiable JAX function of one vector of the "
                f"{self.count} parameters {list(names)}, but: {str(error).splitlines()[0]} Write it "
                "with jax.numpy and lax.scan. Or pass max_runs=300, and it is run as a black box, on "
                "a dict of the parameters."
            ) from error
        if not jax.config.values["jax_enable_x64"]:
            with contextlib.suppress(TypeError, ValueError):  # It may be written for float64 alone.
                self._programs[False] = self._trace()

    def __call__(self, z: Array) -> Any:
        traced = self._programs.get(z.dtype == np.float64)
        if traced is None:
            return self.function(z)
        return jax.tree.unflatten(traced[1], core.jaxpr_as_fun(traced[0])(z))

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.function, self.names)

    def _total(self, z: Array) -> Array:
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(self(z)))

    def _trace(self) -> tuple[Any, Any]:
        """The program in the precision in force, and the structure of what it returns.

        JAX converts a NumPy constant once, to the first precision that meets it, and keeps that
        for as long as its caches do. They are cleared only if they turn out to hold one.
        """
        other = "f32[" if jax.config.values["jax_enable_x64"] else "f64["

        def attempt() -> tuple[Any, Any]:
            # JAX would recall its last trace of the function itself.
            trace = jax.make_jaxpr(lambda z: self.function(z), return_shape=True)
            program, shapes = trace(np.ones(self.count))
            return with_own_constants(program), jax.tree.structure(shapes)

        with contextlib.suppress(Exception):  # A fault of the simulator's own will come again.
            traced = attempt()
            if other not in str(traced[0]):
                return traced
        jax.clear_caches()
        gc.collect()
        return attempt()
