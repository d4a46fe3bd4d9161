"""Simulators that are Python functions. Each call gets a process, so it can hang or crash alone."""

import ast
import functools
import inspect
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from calibro_jax._data.arrays import as_vector, own_index
from calibro_jax._data.clock import as_time
from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._files.decoding import read_bytes
from calibro_jax._simulators.processes import Launcher, RunFailed
from calibro_jax._simulators.programs import Outputs, Simulator, digest_of

_CALL = Path(__file__).with_name("call.py")


def _own_file(module: Any) -> Path | None:
    """The file of a module that is the user's, rather than installed."""
    file = getattr(module, "__file__", None)
    installed = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    own = (
        file
        and not file.startswith((*installed, str(Path(__file__).parents[1])))
        and Path(file).is_file()
    )
    return Path(file) if own and file else None


def _code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code(constant)


def _fingerprint(value: Any, seen: dict[int, Any]) -> Any:
    """What a value consists of, the same in every process: code, and the data that it refers to."""
    if isinstance(value, str | bytes | int | float | None):
        return value
    if id(value) in seen:
        return None
    seen[id(value)] = value
    parts = functools.partial(_fingerprint, seen=seen)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, str(value.dtype), digest_of(value.tobytes())
    if isinstance(value, pd.Series | pd.DataFrame):
        return parts(list(getattr(value, "columns", []))), parts(
            pd.util.hash_pandas_object(value).to_numpy()
        )
    if isinstance(value, list | tuple):
        return [parts(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Mapping):
        return [(repr(key), parts(item)) for key, item in value.items()]
    if isinstance(value, types.ModuleType):
        file = _own_file(value)
        return value.__name__, file and digest_of(file.read_bytes())
    if isinstance(value, functools.partial):
        return parts([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return parts([value.__func__, value.__self__])
    if hasattr(value, "__wrapped__") and not isinstance(value, types.FunctionType):
        return parts(value.__wrapped__)
    module = inspect.getmodule(
        value if isinstance(value, types.FunctionType | type) else type(value)
    )
    own = module is None or module.__name__ == "__main__" or _own_file(module) is not None
    if isinstance(value, types.FunctionType):
        codes = list(_code(value.__code__))
        constants = [
            c for code in codes for c in code.co_consts if not isinstance(c, types.CodeType)
        ]
        names = [name for code in codes for name in code.co_names]
        referred = {
            name: value.__globals__[name] for name in names if own and name in value.__globals__
        }
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return (
            [code.co_code for code in codes],
            names,
            parts([constants, value.__defaults__, value.__kwdefaults__, cells, referred]),
        )
    if isinstance(value, type):
        members = {
            k: v for k, v in vars(value).items() if own and (callable(v) or not k.startswith("_"))
        }
        return value.__qualname__, parts(members)
    if own and hasattr(value, "__dict__"):
        return parts([type(value), vars(value)])
    try:
        return digest_of(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError):
        return type(value).__qualname__


class Function(Simulator):
    """A function from a dict of parameters to a series, or to a dict of series."""

    def __init__(self, function: Any, digest: str, paths: list[str]) -> None:
        self._function, self._known_digest, self._paths = function, digest, paths

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Function":
        """From a live function. One of the user's own modules travels with it."""
        module = inspect.getmodule(getattr(function, "func", function))
        by_value = (
            module is not None
            and _own_file(module)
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
        return cls(
            pickled,
            digest_of(_fingerprint(function, {})),
            [str(Path(p).resolve()) for p in sys.path],
        )

    @classmethod
    def in_file(cls, path: Path, name: str) -> "Function":
        """From a file, which is read here but runs only in the runs' own processes."""
        source, sources, waiting = read_bytes(path), {}, [path]
        while waiting:  # The modules beside it that it imports are part of the simulator.
            file = waiting.pop()
            sources[file.name] = read_bytes(file)
            try:
                nodes = list(ast.walk(ast.parse(sources[file.name])))
            except (SyntaxError, ValueError) as error:
                raise InputError(f"{file} is not valid Python: {error}.") from None
            imported = [
                a.name for n in nodes if isinstance(n, ast.Import | ast.ImportFrom) for a in n.names
            ]
            imported += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module]
            beside = (path.parent / f"{each.replace('.', '/')}.py" for each in imported)
            waiting += [each for each in beside if each.is_file() and each.name not in sources]
        if name.encode() not in source:
            defined = [n.name for n in ast.parse(source).body if isinstance(n, ast.FunctionDef)]
            raise InputError(f"{path} has no function {name!r}. {did_you_mean(name, defined)}")
        return cls(
            (str(path.resolve()), source, name),
            digest_of(sources, name),
            [str(path.resolve().parent)],
        )

    def _digest(self) -> str:
        return self._known_digest

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        (folder / "call.pickle").write_bytes(
            pickle.dumps((self._paths, self._function, dict(values)))
        )
        launcher.run([sys.executable, "-P", str(_CALL)], folder)
        message = folder / "returned.pickle"  # Written by that process just now, and never kept.
        if not message.exists():
            raise RunFailed("It ended without returning.")
        returned = pickle.loads(message.read_bytes())
        message.unlink()
        outputs = {}
        try:
            for key, value in returned.items():
                vector = as_vector([value] if np.ndim(value) == 0 else value, "What it returned")
                index = own_index(value)
                outputs[key] = pd.Series(
                    vector, None if index is None else as_time(index, "Its index")
                )
        except ValueError as error:
            raise RunFailed(str(error)) from None
        return outputs
