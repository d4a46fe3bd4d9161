"""Simulators that are Python functions. They run in workers, so a hang or a crash costs one run."""

import ast
import inspect
import json
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import numpy as np
import pandas as pd

from calibro_jax._atomic import write_atomically
from calibro_jax._data.arrays import as_vector, own_index
from calibro_jax._data.interpolation import solver_time
from calibro_jax._data.units import unit_of
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._reading.decoding import read_bytes
from calibro_jax._simulators.dependencies import DEPENDENCIES, as_read
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fingerprint import fingerprint, own_file
from calibro_jax._simulators.imports import imported_names
from calibro_jax._simulators.processes import Launcher, RunFailed
from calibro_jax._simulators.run_files import gather_files, write_files
from calibro_jax._simulators.simulator import Outputs, PathLike, Simulator

_WORKER = Path(__file__).with_name("worker.py")


# JAX's settings that change what a function gives, with their defaults.
_JAX_SETTINGS = {
    "jax_enable_x64": False,
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
}
_JAX_PLACES = ("jax_platforms", "jax_compilation_cache_dir")  # These change only where it runs.


def _changed_settings() -> dict[str, Any]:
    own = jax.config.values
    return {
        name: own[name] for name, usual in _JAX_SETTINGS.items() if own.get(name, usual) != usual
    }


def _jax_environment() -> dict[str, str]:
    """The caller's settings, as the variables that JAX takes them from."""
    own = jax.config.values
    return {
        name.upper(): str(own[name])
        for name in (*_JAX_SETTINGS, *_JAX_PLACES)
        if own.get(name) is not None
    }


def _uses_jax(parts: dict[int, Any]) -> bool:
    """Whether any of the parts that `fingerprint` met comes from JAX, or from a module that imports it."""
    modules = {inspect.getmodule(each) or inspect.getmodule(type(each)) for each in parts.values()}
    return any(
        inspect.ismodule(each) and each.__name__.partition(".")[0] in ("jax", "jaxlib")
        for module in modules
        # A script may import JAX for other reasons, and `fingerprint` has met all that it uses of that.
        if module is not None and module.__name__ != "__main__"
        for each in (module, *vars(module).values())
    )


class Function(Simulator):
    """A function from a dict of parameters to a series, or to a dict of series."""

    def __init__(
        self, function: Any, digest: str, paths: list[str], base: Path, files: Iterable[PathLike]
    ) -> None:
        self._function, self._paths, self._base = function, paths, str(base.resolve())
        self._files = gather_files(files, base)
        self._known_digest = digest_of(digest, self._files) if self._files else digest
        self._environment = _jax_environment()

    @classmethod
    def of(cls, function: Callable[..., Any], files: Iterable[PathLike] = ()) -> "Function":
        """From a live function. One of the user's own modules travels with it."""
        module = inspect.getmodule(getattr(function, "func", function))
        by_value = (
            module is not None
            and own_file(module)
            and sys.modules.get(module.__name__) is module
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        )
        if by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            pickled = cloudpickle.dumps(function)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The simulator cannot be sent to another process ({error}). Open files and connections inside it."
            ) from error
        finally:
            if by_value:
                cloudpickle.unregister_pickle_by_value(module)
        parts: dict[int, Any] = {}
        code, settings = fingerprint(function, parts), _changed_settings()
        return cls(
            pickled,
            digest_of(code, settings) if settings and _uses_jax(parts) else digest_of(code),
            [str(Path(p).resolve()) for p in sys.path],
            Path(),
            files,
        )

    @classmethod
    def in_file(cls, path: Path, name: str, base: Path, files: Iterable[PathLike]) -> "Function":
        """From a file, which is read here but runs only in the runs' own processes."""
        source, sources, waiting = read_bytes(path), {}, [path]
        while waiting:  # The modules beside it that it imports are part of the simulator.
            file = waiting.pop()
            sources[file.name] = read_bytes(file)
            try:
                imported = imported_names(sources[file.name])
            except (SyntaxError, ValueError) as error:
                raise InputError(f"{file} is not valid Python: {error}.") from None
            beside = (path.parent / f"{each.replace('.', '/')}.py" for each in imported)
            waiting += [each for each in beside if each.is_file() and each.name not in sources]
        if name.encode() not in source:
            defined = [n.name for n in ast.parse(source).body if isinstance(n, ast.FunctionDef)]
            raise InputError(f"{path} has no function {name!r}. {did_you_mean(name, defined)}")
        return cls(
            (str(path.resolve()), source, name),
            digest_of(sources, name),
            [str(path.resolve().parent)],
            base,
            files,
        )

    def _digest(self) -> str:
        return self._known_digest

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        write_files(self._files, folder)
        (folder / "call.pickle").write_bytes(
            pickle.dumps((self._paths, self._function, dict(values), self._environment))
        )
        launcher.ask([sys.executable, "-P", str(_WORKER)], folder)
        if (raised := folder / "raised.txt").exists():
            reason = raised.read_text(errors="replace")
            raised.unlink()
            if reason.startswith("FileNotFoundError"):
                reason += " (Each run has a folder of its own. List the file in `files`, or give its full path.)"
            raise RunFailed(f"It raised {reason}")
        message = folder / "returned.pickle"  # Written by that process just now, and never kept.
        if not message.exists():
            raise RunFailed("It ended without returning.")
        returned, read = pickle.loads(message.read_bytes())
        message.unlink()
        dependencies = json.dumps(as_read(read, str(self._base)), indent=1)
        write_atomically(folder / DEPENDENCIES, dependencies, durable=False)
        outputs = {}
        try:
            for key, value in returned.items():
                vector = as_vector([value] if np.ndim(value) == 0 else value, "What it returned")
                index = own_index(value)
                outputs[key] = pd.Series(
                    vector, None if index is None else solver_time(index, "Its index")
                )
                outputs[key].attrs = {"unit": unit_of(value)}
        except ValueError as error:
            raise RunFailed(str(error)) from None
        return outputs


def as_simulator(simulator: Any, files: Any) -> Simulator:
    """What a user passes as a simulator, with the ``files`` that go with a function."""
    files = [files] if isinstance(files, str | os.PathLike) else files
    if isinstance(simulator, Simulator):
        if files:
            raise InputError("This simulator carries its own files: pass `files` when you make it.")
        return simulator
    if not callable(simulator):
        raise InputError(
            "The simulator must be a function, a cj.Command, a cj.EnergyPlus or a cj.FMU."
        )
    return Function.of(simulator, files)
