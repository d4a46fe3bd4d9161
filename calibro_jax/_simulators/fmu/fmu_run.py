"""Loaded by a worker, and not imported: one run of the FMU in the current folder.

An FMU may crash, or keep state from one run to the next, so each has a process of its own.
"""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import fmpy
import numpy as np

_UNPACKED, _RESULT = "unpacked", Path("result.pickle")


def _next_event(inputs: Any, time: float) -> float:
    """By bisection. FMPy scans all events at every step, which takes minutes for a year of them."""
    if inputs.t is None:
        return np.inf
    return inputs.t_events[np.searchsorted(inputs.t_events, time + 1e-9 * abs(time), "right")]


def _simulate() -> None:
    try:
        call = pickle.loads(Path("settings.pickle").read_bytes())
        fmpy.extract("model.fmu", _UNPACKED)
        # Many exporters bend the schema. The simulation still checks that every value was set.
        description = fmpy.read_model_description(_UNPACKED, validate=False)
        fmpy.simulation.Input.nextEvent = _next_event
        found = fmpy.simulate_fmu(os.path.abspath(_UNPACKED), model_description=description, **call)
        result: Any = {name: np.asarray(found[name], float) for name in found.dtype.names}
    except Exception as error:  # FMPy raises nothing more specific.
        result = str(error) or type(error).__name__
    _RESULT.write_bytes(pickle.dumps(result))


def run(_: dict[str, Any]) -> dict[str, np.ndarray]:
    """The columns that were recorded, with the time."""
    if sys.platform == "linux":  # where a fork is safe, and saves importing FMPy again
        child = multiprocessing.get_context("fork").Process(target=_simulate)
        child.start()
        child.join()
        status = child.exitcode
    else:
        status = subprocess.run([sys.executable, "-P", __file__], check=False).returncode
    shutil.rmtree(_UNPACKED, ignore_errors=True)
    if not _RESULT.exists():
        raise ChildProcessError(f"The FMU crashed, with status {status}.")
    result = pickle.loads(_RESULT.read_bytes())
    _RESULT.unlink()
    if isinstance(result, str):
        raise ChildProcessError(f"The FMU failed: {result}")
    return result


if __name__ == "__main__":
    _simulate()
