"""Run as a script: call a Python simulator in each folder that the runner names.

The modules and files of the user's that it reads are noted, so that an edit makes a run stale.
Every run starts as if in a new process: a simulator that changes its own state is loaded anew.
"""

import collections
import contextlib
import functools
import importlib
import json
import os
import pickle
import random
import site
import sys
import sysconfig
import time
import traceback
import types
import zlib
from importlib.machinery import SourceFileLoader
from typing import Any

_BOOKKEEPING = {"__builtins__", "__warningregistry__", "__spec__", "__loader__"}  # Python's own


class _Reads:
    """The size and date of each file that this process reads, unless it also writes it."""

    def __init__(self) -> None:
        self.read: dict[str, tuple[int, int]] = {}
        self._written: set[str] = set()
        self._start = time.time_ns()
        folders = [
            *(sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()),
            *("/etc", "/proc", "/sys", "/usr/lib", "/usr/share"),
            os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
            os.path.dirname(os.path.dirname(__file__)),
            *filter(None, [sys.pycache_prefix]),
        ]
        self._installed = tuple(os.path.join(os.path.abspath(each), "") for each in folders)
        self._not_the_users = self._installed

    def enter(self, folder: str) -> None:
        """What lies in the run's own folder is no dependency."""
        self._not_the_users = (*self._installed, os.path.join(folder, ""))

    def is_the_users(self, module: Any) -> bool:
        """Whether a module comes from a file that is neither installed nor ours."""
        file = getattr(module, "__dict__", {}).get("__file__")
        return isinstance(file, str) and not file.startswith(self._installed)

    def watch(self) -> None:
        sys.addaudithook(self._note)
        cached = SourceFileLoader.get_code

        def get_code(loader: SourceFileLoader, name: str) -> Any:
            # Python trusts its bytecode after an edit that keeps the size and the second.
            if loader.path.startswith(self._not_the_users):
                return cached(loader, name)
            return loader.source_to_code(loader.get_data(loader.path), loader.path)

        SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]

    def _note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            name, writing = arguments[0], arguments[2] & (os.O_WRONLY | os.O_RDWR)
        elif event == "import":  # It names a file only for a compiled module.
            name, writing = arguments[1], False
        elif event in ("ctypes.dlopen", "sqlite3.connect"):
            name, writing = arguments[0], False
        else:
            return
        if not isinstance(name, str | bytes | os.PathLike):
            return
        path = os.path.abspath(os.fsdecode(name))
        if writing:
            self._written.add(path)
            self.read.pop(path, None)
        elif not (path in self._written or path.startswith(self._not_the_users)) and os.path.isfile(
            path
        ):
            status = os.stat(path)
            if not self._start < status.st_mtime_ns <= time.time_ns():  # Else a child made it.
                self.read.setdefault(path, (status.st_size, status.st_mtime_ns))


class _State:
    """A checksum of the data that the user's code can reach, and so can change."""

    def __init__(self, reads: _Reads, folder: str) -> None:
        self._reads, self._folder = reads, folder
        self._seen: dict[int, Any] = {}
        self.checksum, self.names_the_folder = 0, False

    def _own(self, module_name: Any) -> bool:
        module = sys.modules.get(module_name)  # Code that came by value may have no module here.
        return module is None or module_name == "__main__" or self._reads.is_the_users(module)

    def _parts(self, value: Any) -> Any:
        """The bytes of a value, or else the values that it holds."""
        if isinstance(value, str | os.PathLike):
            self.names_the_folder |= self._folder in str(value)
            return str(value).encode(errors="replace")
        if isinstance(value, int | float | complex | bytes | bytearray | None):
            return repr(value).encode()
        if isinstance(value, dict):
            return [each for pair in value.items() if pair[0] not in _BOOKKEEPING for each in pair]
        if isinstance(value, list | tuple | set | frozenset | collections.deque):
            return list(value)
        if isinstance(value, types.ModuleType):
            return [vars(value)] if self._reads.is_the_users(value) else []
        if isinstance(value, types.FunctionType):
            held = [value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value)]
            return [*held, value.__globals__] if self._own(value.__module__) else held[:3]
        if isinstance(value, types.CellType):
            return [value.cell_contents]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, type):
            return [dict(vars(value))] if self._own(value.__module__) else []
        if isinstance(value, types.GeneratorType):
            return [value.gi_frame and (value.gi_frame.f_lasti, dict(value.gi_frame.f_locals))]
        if self._own(type(value).__module__) and hasattr(value, "__dict__"):
            return [type(value), vars(value)]
        if type(value).__module__.partition(".")[0] in ("jax", "jaxlib", "numba"):
            return []  # Immutable arrays, and compiled code that is worth keeping.
        return pickle.dumps(value)

    def add(self, *values: Any) -> "_State":
        """Take in the values, and all that they hold."""
        waiting = list(values)
        while waiting:
            value = waiting.pop()
            if not isinstance(value, str | int | float):
                if id(value) in self._seen:
                    continue
                self._seen[id(value)] = value
            with contextlib.suppress(Exception):  # such as a lock, or a handle of a library's
                if isinstance(parts := self._parts(value), bytes):
                    self.checksum = zlib.crc32(parts, self.checksum)
                else:
                    waiting += parts
        return self


class _Simulator:
    """The user's function, loaded once for as long as its runs leave no trace in it."""

    def __init__(self, reads: _Reads) -> None:
        self._reads, self._checksum = reads, 0
        self._function: Any = None

    def _load(self, function: Any, folder: str) -> None:
        for name, module in list(sys.modules.items()):
            if self._reads.is_the_users(module) and module.__file__.endswith(".py"):  # type: ignore[union-attr]
                del sys.modules[name]
        there = os.listdir()
        if isinstance(function, tuple):
            path, source, name = function
            module = sys.modules["simulator"] = types.ModuleType("simulator")
            module.__file__ = path
            exec(compile(source, path, "exec"), module.__dict__)
            self._function = getattr(module, name)
        else:
            self._function = pickle.loads(function)
        state = self._state(folder)
        tied_to_this_run = state.names_the_folder or os.listdir() != there
        self._checksum = -1 if tied_to_this_run else state.checksum

    def _state(self, folder: str) -> _State:
        # A module that is first imported by a run has no earlier state to compare with. It
        # changes the checksum, and so is imported again by the next.
        modules = [each for each in list(sys.modules.values()) if self._reads.is_the_users(each)]
        return _State(self._reads, folder).add(self._function, modules, _random_states())

    def __call__(self, function: Any, values: dict[str, Any], folder: str) -> Any:
        if self._function is None or self._state(folder).checksum != self._checksum:
            self._load(function, folder)
        return self._function(values)


def _random_states() -> list[Any]:
    """Of the global generators, which a module may seed as it is loaded."""
    legacy = getattr(sys.modules.get("numpy.random"), "get_state", None)
    return [hash(random.getstate()), legacy and pickle.dumps(legacy())]


def _plain(series: Any) -> Any:
    unit = None
    if hasattr(type(series), "magnitude"):  # a pint quantity
        series, unit = (
            importlib.import_module("pandas").Series(series.magnitude),
            f"{series.units:~P}",
        )
    elif hasattr(series, "to_pandas"):
        series, unit = series.to_pandas(), series.attrs.get("units") or series.attrs.get("unit")
    if unit and hasattr(series, "attrs"):
        series.attrs["unit"] = str(unit)
    return series if hasattr(series, "iloc") or not hasattr(series, "tolist") else series.tolist()


def _has_children() -> bool:
    """Whether a run has left a process behind, which only the end of this worker will stop."""
    try:
        if sys.platform == "linux":
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        elif sys.platform != "win32":
            os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return sys.platform != "win32"


def _run(simulate: _Simulator, reads: _Reads, folder: str) -> None:
    os.chdir(folder)
    reads.enter(folder)
    with open("log.txt", "ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    with open("call.pickle", "rb") as file:
        paths, function, values, environment = pickle.load(file)
    os.environ.update(environment)  # JAX reads its settings there, when it is first imported.
    os.remove("call.pickle")
    if not set(paths) <= set(sys.path):
        sys.path[:0] = paths
    result = simulate(function, values, folder)
    several = hasattr(result, "keys") and getattr(result, "ndim", 2) == 2
    series = {str(k): _plain(result[k]) for k in result} if several else {None: _plain(result)}
    with open(os.path.join(folder, "returned.pickle"), "wb") as output:
        pickle.dump((series, dict(reads.read)), output)


def _main() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    reads = _Reads()
    reads.watch()
    simulate = _Simulator(reads)
    for request in requests:
        try:
            _run(simulate, reads, json.loads(request))
        except Exception:  # The user's: it costs this run, and the worker goes on.
            traceback.print_exc()
            with open(os.path.join(json.loads(request), "raised.txt"), "w") as note:
                note.write(traceback.format_exception_only(sys.exception())[-1].strip())
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        # The run's folder may be removed, which on Windows nothing in it may be open for.
        os.chdir(os.path.dirname(__file__))
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
            os.dup2(nowhere.fileno(), 2)
        answers.write(b"spent\n" if _has_children() else b"ready\n")


if __name__ == "__main__":
    _main()
