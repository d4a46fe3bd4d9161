"""Run as a script in a run's folder: call a Python simulator once, and store what it returns."""

import os
import pickle
import sys
import types
from typing import Any


def _main() -> None:
    with open("call.pickle", "rb") as file:
        paths, function, values = pickle.load(file)
    os.remove("call.pickle")
    sys.path[:0] = paths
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
        pickle.dump(
            {str(key): plain(result[key]) for key in result} if several else {None: plain(result)},
            output,
        )


if __name__ == "__main__":
    _main()
