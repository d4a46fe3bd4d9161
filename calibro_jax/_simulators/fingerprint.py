"""What a live Python function consists of: its code, and the data that it refers to."""

import functools
import inspect
import pickle
import site
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from calibro_jax._simulators.digests import digest_of


def own_file(module: Any) -> Path | None:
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


def fingerprint(value: Any, seen: dict[int, Any]) -> Any:
    """What a value consists of, the same in every process: code, and the data that it refers to."""
    if isinstance(value, str | bytes | int | float | None):
        return value
    if id(value) in seen:
        return None
    seen[id(value)] = value
    parts = functools.partial(fingerprint, seen=seen)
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
        file = own_file(value)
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
    own = module is None or module.__name__ == "__main__" or own_file(module) is not None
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
