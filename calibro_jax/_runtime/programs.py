"""The library's compiled programs, which make up most of a first fit's time.

Unlike ``jax.jit``, a `Program` has compiler options of its own, can be compiled in the background
before it is needed, and is kept on disk without any setting of JAX's. It is for calls from Python
within `fitting`, and cannot be transformed.
"""

import contextlib
import functools
import os
import sys
import threading
import types
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from hashlib import sha256
from typing import Any

import jax
import numpy as np

from calibro_jax._runtime.devices import on_accelerator
from calibro_jax._runtime.program_cache import load_program, store_program
from calibro_jax._runtime.threads import cores, fitting, stop_if_abandoned
from calibro_jax._version import source_digest

_MOST_KEPT = 64  # in memory, at some megabytes each. A fit has up to twenty, and the rest come back from disk.
_SOURCE = source_digest()  # of the code as it is being imported
_kept: dict[Any, Future[jax.stages.Compiled]] = {}  # least recently used first
_lock = threading.Lock()


class Program:
    """A function of pytrees, compiled for each of their shapes.

    Args:
        function: Its first arguments are the ``static`` ones.
        static: Hashable values that are part of the program.
        optimised: False for a program that runs for less time than optimising it would take.
    """

    def __init__(self, function: Callable[..., Any], *static: Any, optimised: bool = True) -> None:
        self.function, self.static, self.optimised = function, static, optimised

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return self._run(self._compiled(leaves, structure), leaves)

    def of_last(self, *arguments: Any) -> Callable[[np.ndarray], Any]:
        """The program as a function of its last argument alone, an array that keeps its shape.

        Sorting out a large pytree again at each call can take as long as the call itself.
        """
        leaves, structure = jax.tree.flatten(arguments)
        compiled = self._compiled(leaves, structure)
        return lambda last: self._run(compiled, [*leaves[:-1], last])

    def _run(self, compiled: jax.stages.Compiled, leaves: list[Any]) -> Any:
        stop_if_abandoned()
        return compiled(*leaves)

    def _compiled(self, leaves: list[Any], structure: Any) -> jax.stages.Compiled:
        stop_if_abandoned()
        future, compile_it = self._claim(leaves, structure)
        if compile_it:
            compile_it()
        return future.result()

    def compile_ahead(self, *arguments: Any) -> None:
        """Start on the program for arguments of these shapes, in a thread."""
        if cores() > 1 and (compile_it := self._claim(*jax.tree.flatten(arguments))[1]):
            _compilers(os.getpid()).submit(compile_it)

    def _claim(
        self, leaves: list[Any], structure: Any
    ) -> tuple[Future[jax.stages.Compiled], Callable[[], None] | None]:
        """The program to come, and the work of making it if nobody has taken that on."""
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = self.function, self.static, self.optimised, on_accelerator(), structure, shapes
        with _lock:
            known = _kept.pop(key, None)
            future = _kept[key] = known or Future()
            if full := len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]
        if full:
            _release_dropped()

        def compile_it() -> None:
            try:
                with fitting(), jax.disable_jit(False):
                    future.set_result(self._obtain(structure, shapes))
            except BaseException as error:  # An interruption too must free whoever waits.
                with _lock:
                    _kept.pop(key, None)
                future.set_exception(error)

        return future, None if known else compile_it

    def _obtain(self, structure: Any, shapes: tuple[Any, ...]) -> jax.stages.Compiled:
        def flat(*leaves: Any) -> Any:
            return self.function(*self.static, *jax.tree.unflatten(structure, leaves))

        @functools.cache
        def lowered() -> jax.stages.Lowered:
            # Were unused arguments dropped, the text would not say which ones a program reads.
            return jax.jit(flat, keep_unused=True).lower(
                *(jax.ShapeDtypeStruct(*shape) for shape in shapes)
            )

        options = _compiler_options(self.optimised)
        try:  # Our own code is known by its name, which saves tracing it.
            name = _name((self.function, self.static, structure))
            identity = repr((_SOURCE, name, shapes, options, on_accelerator()))
        except LookupError:  # A user's is known by what it lowers to, constants included.
            if (content := _content(lowered())) is None:
                return lowered().compile(options)
            identity = repr((content, options))
        if (program := load_program(identity)) is None:
            program = lowered().compile(options)
            if source_digest.__wrapped__() == _SOURCE:  # or else it was edited or upgraded since
                store_program(identity, program)
        return program


def _release_dropped() -> None:
    """A cache of JAX's keeps each traced program alive, and its machine code with it.

    It is private, but ``jax.clear_caches`` would also make the user's own functions compile again.
    """
    for module in ("pxla", "partial_eval"):
        with contextlib.suppress(KeyError, AttributeError):
            sys.modules[f"jax._src.interpreters.{module}"]._dce_jaxpr.cache_clear()


def _content(lowered: jax.stages.Lowered) -> tuple[Any, ...] | None:
    """All that a program's results depend on, or None if some of it cannot be seen."""
    text = lowered.as_text()
    # JAX 0.12 leaves large constants out of the text, and passes them as marked arguments.
    constants = [np.asarray(each) for each in getattr(lowered._lowering, "const_args", ())]
    if "callback" in text or ("jax.const" in text and not constants):
        return None
    return text, lowered.out_tree, [sha256(each.tobytes()).hexdigest() for each in constants]


def _name(value: Any) -> Any:
    """What identifies a value in any process. Raises LookupError unless it is the library's own."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_name(item) for item in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _name((value.node_data(), value.children()))
    if isinstance(value, types.FunctionType | type):
        name = f"{value.__module__}.{value.__qualname__}"
        if name.startswith(("calibro_jax.", "builtins.")) and "<" not in name:
            return name
    raise LookupError(value)


@functools.cache
def _compilers(process: int) -> ThreadPoolExecutor:
    """Threads of this process: a forked one has none of its parent's."""
    return ThreadPoolExecutor(cores(), "calibro-compile")


def _compiler_options(optimised: bool) -> dict[str, Any]:
    """On a CPU, the first level of optimisation gives these programs all the speed of the third."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": int(optimised)}
    # The older emitters compile in half the time. Later versions do not have them.
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    # From 0.10.2, a product and a sum that YNNPACK fuses come out wrong in the last rows of a large
    # batch (https://github.com/jax-ml/jax/issues/39103). They are right again by 0.12.
    if (0, 10, 2) <= jax.__version_info__ < (0, 12):
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options
