"""Loaded by a worker, and not imported: one run of the FMU in the current folder.

An FMU may crash, or keep state from one run to the next, so each has a process of its own.
"""

import functools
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
from fmpy import simulation

_UNPACKED, _RESULT = "unpacked", Path("result.pickle")
_DISCARD = 2  # the status in both versions of the standard


def _next_event(inputs: Any, time: float) -> float:
    """By bisection. FMPy scans all events at every step, which takes minutes for a year of them."""
    if inputs.t is None:
        return np.inf
    return inputs.t_events[np.searchsorted(inputs.t_events, time + 1e-9 * abs(time), "right")]


class _Slave:
    """An FMU for co-simulation, of either version."""

    def __init__(self, description: Any) -> None:
        self._description, self._old = description, description.fmiVersion.startswith("2.")
        self._variables = {each.name: each for each in description.modelVariables}
        self.fmu = simulation.instantiate_fmu(
            os.path.abspath(_UNPACKED), description, "CoSimulation"
        )

    def _method(self, verb: str, name: str) -> Any:
        kind = self._variables[name].type
        return getattr(
            self.fmu, verb + kind.replace("Enumeration", "Integer" if self._old else "Int64")
        )

    def set(self, columns: dict[str, np.ndarray], row: int) -> None:
        for name, column in columns.items():
            variable = self._variables[name]
            value = (
                column[row] if variable.type.startswith(("Real", "Float")) else round(column[row])
            )
            self._method("set", name)([variable.valueReference], [value])

    def set_slopes(self, columns: dict[str, np.ndarray], row: int) -> None:
        for name, column in columns.items():
            self.fmu.setRealInputDerivatives(
                [self._variables[name].valueReference], [1], [column[row]]
            )

    def get(self, name: str) -> float:
        return float(self._method("get", name)([self._variables[name].valueReference])[0])

    def start(
        self,
        first: float,
        last: float,
        tolerance: float | None,
        values: dict[str, Any],
        inputs: dict[str, np.ndarray],
    ) -> None:
        fmu, settings = self.fmu, {"tolerance": tolerance, "startTime": first, "stopTime": last}
        if self._old:
            fmu.setupExperiment(**settings)
        apply = functools.partial(simulation.apply_start_values, fmu, self._description)
        values = apply(values, simulation.settable_in_instantiated)
        fmu.enterInitializationMode(**({} if self._old else settings))
        if values := apply(values, simulation.settable_in_initialization_mode):
            raise ValueError(f"{', '.join(values)} could not be set.")
        self.set(inputs, 0)
        fmu.exitInitializationMode()

    def step(self, start: float, end: float, last: bool) -> None:
        try:
            answer = self.fmu.doStep(start, end - start)
        except Exception as error:
            if getattr(error, "status", None) != _DISCARD:
                raise
            raise ValueError(
                f"it discarded its step from {start:g} s to {end:g} s. A shorter `step` may help."
            ) from None
        if not self._old and answer[1] and not last:
            raise ValueError(f"it ended the simulation at {answer[3]:g} s.")


def _co_simulate(description: Any, call: dict[str, Any]) -> dict[str, Any]:
    """`fmu_steps.co_simulation_steps` says what the steps hold."""
    steps, slave, rows = call["steps"], _Slave(description), []
    points, instants = steps["points"], steps["instant"] * steps["renew"]
    tolerance = call["relative_tolerance"] or getattr(
        description.defaultExperiment, "tolerance", None
    )
    slave.start(
        points[0],
        points[-1] + instants[-1],
        tolerance and float(tolerance),
        call["start_values"],
        steps["own"],
    )
    for row, (time, instant) in enumerate(zip(points.tolist(), instants.tolist())):
        last = row == len(points) - 1
        if steps["renew"][row]:
            slave.set(steps["own"], row)
        if time + instant > time:
            slave.step(time, time + instant, last)
        if steps["read"][row]:
            rows.append([time, *map(slave.get, call["output"])])
        if not last:
            slave.set(steps["over"], row)
            slave.set_slopes(steps["slopes"], row)
            slave.step(time + instant, float(points[row + 1]), row == len(points) - 2)
    slave.fmu.terminate()
    return dict(zip(["time", *call["output"]], np.transpose(rows)))


def _solver_with_inputs(plain: Any) -> Any:
    """FMPy's solver does not renew the inputs when it asks for derivatives, so it holds them over each step."""

    class Solver(plain):
        def step(self, start: float, end: float) -> Any:
            self._between = start, _next_event(self.input, start)
            return super().step(start, end)

        def f(self, time: float, *arguments: Any) -> int:
            # It may look past the next event, where it starts afresh, and must not see what follows.
            first, last = self._between
            self.input.apply(min(time, last), discrete=False, after_event=time < (first + last) / 2)
            return super().f(time, *arguments)

    return Solver


def _exchange(description: Any, call: dict[str, Any]) -> dict[str, Any]:
    from fmpy import sundials

    simulation.Input.nextEvent = _next_event
    sundials.CVodeSolver = _solver_with_inputs(sundials.CVodeSolver)
    folder = os.path.abspath(_UNPACKED)
    found = fmpy.simulate_fmu(
        folder, model_description=description, fmi_type="ModelExchange", **call
    )
    return {name: np.asarray(found[name], float) for name in found.dtype.names}


def _simulate() -> None:
    try:
        call = pickle.loads(Path("settings.pickle").read_bytes())
        fmpy.extract("model.fmu", _UNPACKED)
        # Many exporters bend the schema. The simulation still checks that every value was set.
        description = fmpy.read_model_description(_UNPACKED, validate=False)
        result: Any = (_co_simulate if "steps" in call else _exchange)(description, call)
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
