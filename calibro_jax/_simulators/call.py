"""Run as a script in a run's folder: call a Python simulator once, and store what it returns.

The modules and files of the user's that it reads are noted, so that an edit makes the run stale.
"""

import os
import pickle
import site
import sys
import sysconfig
import time
import types
from importlib.machinery import SourceFileLoader
from typing import Any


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
            os.getcwd(),
        ]
        self._not_the_users = tuple(os.path.join(os.path.abspath(each), "") for each in folders)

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


def _main() -> None:
    with open("call.pickle", "rb") as file:
        paths, function, values = pickle.load(file)
    os.remove("call.pickle")
    sys.path[:0] = paths
    reads = _Reads()
    reads.watch()
    simulate: Any
    if isinstance(function, tuple):
        path, source, name = function
        module = sys.modules["simulator"] = types.ModuleType("simulator")
        module.__file__ = path
        exec(compile(source, path, "exec"), module.__dict__)
        simulate = getattr(module, name)
    else:
        simulate = pickle.loads(function)
    result = simulate(values)

    def plain(series: Any) -> Any:
        if hasattr(series, "to_pandas"):
            return series.to_pandas()
        return (
            series if hasattr(series, "iloc") or not hasattr(series, "tolist") else series.tolist()
        )

    several = hasattr(result, "keys") and getattr(result, "ndim", 2) == 2
    with open("returned.pickle", "wb") as output:
        series = {str(k): plain(result[k]) for k in result} if several else {None: plain(result)}
        pickle.dump((series, dict(reads.read)), output)


if __name__ == "__main__":
    _main()
