"""A Functional Mock-up Unit as a simulator. Only its description is read in this process."""

import copy
import io
import pickle
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from calibro_jax._data.interpolation import interpolate
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.units import difference_of
from calibro_jax._errors import InputError, check_choice, did_you_mean
from calibro_jax._reading.decoding import read_bytes
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fmu.fmu_inputs import Signals
from calibro_jax._simulators.fmu.fmu_steps import Abilities, Inputs, co_simulation_steps
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.processes import Launcher, RunFailed
from calibro_jax._simulators.simulator import Outputs, PathLike, Simulator

KINDS = {"co-simulation": "CoSimulation", "model-exchange": "ModelExchange"}
_SCRIPT = Path(__file__).with_name("fmu_run.py")
_REAL = ("Real", "Float32", "Float64")
_MOST_STEPS = 2_000_000  # More are likelier a slip in the unit of time.


@dataclass(frozen=True)
class Variable:
    """What the model's description says of one."""

    kind: str
    unit: str | None
    is_input: bool
    obstacle: str  # why it cannot be set, if it cannot
    items: Mapping[str, int] = field(default_factory=dict)  # of an enumeration
    most: float | None = None
    continuous: bool = False
    direct: frozenset[str] | None = (
        None  # what it depends on with no state between; None if not declared
    )

    def value_of(self, value: Any) -> Any:
        """In its own type."""
        if self.kind == "String":
            return str(value)
        value = self.items.get(value, value)
        if isinstance(value, str) or self.kind not in _REAL and value != round(value):
            hint = (
                did_you_mean(value, self.items)
                if self.items
                else "Give it a cj.Choice or a range that suits it."
            )
            raise InputError(f"is of the type {self.kind}, and cannot be {value!r}. {hint}")
        return (
            float(value)
            if self.kind in _REAL
            else bool(value)
            if self.kind == "Boolean"
            else int(value)
        )


def _variable(found: Any, direct: frozenset[str] | None, relative: bool) -> Variable:
    declared, obstacle = found.declaredType, ""
    if getattr(found, "dimensions", None):
        obstacle = "it is an array"
    elif found.variability == "constant":
        obstacle = "it is a constant"
    elif (
        found.causality != "input"
        and found.initial not in ("exact", "approx")
        and not (found.causality == "parameter" and found.initial is None)
    ):
        obstacle = "the model calculates it"
    items = {item.name: int(item.value) for item in getattr(declared, "items", None) or ()}
    unit = found.unit or getattr(declared, "unit", None)
    if unit and relative:
        unit = difference_of(unit)
    most = found.max or getattr(declared, "max", None)
    return Variable(
        kind=found.type,
        unit=unit,
        is_input=found.causality == "input",
        obstacle=obstacle,
        items=items,
        most=float(most) if most and found.type in _REAL else None,
        continuous=found.type in _REAL and found.variability not in ("discrete", "tunable"),
        direct=direct,
    )


def _differences(xml: bytes) -> set[str]:
    """The variables that are marked `relativeQuantity`, or whose type is. FMPy misses that in FMI 2."""
    root = ElementTree.fromstring(xml)

    def stated(element: ElementTree.Element, key: str) -> str | None:
        return next(filter(None, (each.get(key) for each in (element, *element))), None)

    types = {
        each.get("name"): stated(each, "relativeQuantity")
        for each in root.findall("TypeDefinitions/*")
    }
    return {
        each.get("name", "")
        for each in root.findall("ModelVariables/*")
        if (stated(each, "relativeQuantity") or types.get(stated(each, "declaredType")))
        in ("true", "1")
    }


def _variables(description: Any, differences: set[str]) -> dict[str, Variable]:
    direct = {
        each.variable.name: frozenset(other.name for other in each.dependencies)
        for each in description.outputs
        if each.dependencies is not None
    }
    return {
        each.name: _variable(each, direct.get(each.name), each.name in differences)
        for each in description.modelVariables
    }


@dataclass(frozen=True, eq=False)
class Experiment:
    """One period, with the variable that gives each of its series."""

    signals: Signals
    outputs: dict[str | None, str]


class FMU(Simulator):
    """An FMU of FMI 2 or 3, as Modelica tools and Simulink export. It needs the extra ``[fmu]``.

    The parameters are its variables of the same names. It is a program, and each run has a process
    of its own.

    - The FMU's time is 0 at the first date. Numeric times are its own.
    - Inputs with a stated unit, as in a column named ``Te [°F]``, are converted if the FMU declares its own.
      If it declares none, they are passed as they are. One with none is refused if the FMU wants kelvin and
      it stays under 150. So is a gap. The unit ``"1"`` is a share, so 55% arrives as 0.55, and a
      ``relativeQuantity`` is converted as a difference.
    - An output belongs to the inputs of its own time, in both kinds of FMU, even if it depends on one
      directly. Release 0.2 had such outputs a step off. Its stored runs are made again if the FMU declares
      that dependence. If it does not, delete their folder.
    - A step that the FMU discards fails that run at once.
    - A wrong name, a variable that cannot be set and a missing input stop the job before any run.
    - Integers, Booleans, texts and enumerations take a ``Choice``. Arrays are not supported.
    - Under ``hold=False``, a co-simulation FMU that can only hold its inputs takes ten steps for each, unless
      you set ``step``.

    Args:
        path: The file.
        outputs: A variable, a list of them, or a dict of those by series. Each comes at the inputs'
            times, with the unit that the FMU states.
        inputs: A DataFrame, a dict of Series or `Measurements`, with a column for each input that has no
            fixed value. Other columns are ignored. Units that are stated are converted.
        time: Dates or seconds, where the inputs have none. Dates count from the first.
        columns: The column of each input, where it is named otherwise.
        hold: Whether an input keeps its value over its step, as a logged mean does. If not, it is
            interpolated linearly.
        step: Between the FMU's communication points, in seconds. The default is that of the inputs.
        kind: ``"co-simulation"`` or ``"model-exchange"``. The default is the first that it has.
        tolerance: The solver's relative one. The default is the FMU's.

    Raises:
        InputError: The file is no FMU or has no binary for this platform, or a name is wrong.

    Example:
        >>> def room(weather):
        ...     return cj.FMU("room.fmu", outputs="T", inputs=weather, columns={"T_out": "Te"})
    """

    def __init__(
        self,
        path: PathLike,
        outputs: str | Collection[str] | Mapping[str, str],
        inputs: Any = None,
        *,
        time: Any = None,
        columns: Mapping[str, str] | None = None,
        hold: bool = True,
        step: float | None = None,
        kind: str | None = None,
        tolerance: float | None = None,
    ) -> None:
        self._name, self._content = str(path), read_bytes(Path(path))
        self._describe(kind)
        named: dict[Any, str] = (
            {None: outputs}
            if isinstance(outputs, str)
            else dict(outputs if isinstance(outputs, Mapping) else zip(outputs, outputs))
        )
        for title, value in (("step", step), ("tolerance", tolerance)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
                raise InputError(f"{title} must be a positive number, not {value!r}.")
        for name in named.values():
            if self._known(name).kind in ("String", "Binary", "Clock"):
                raise InputError(f"{name!r} of {path} is no number, so it cannot be an output.")
        inputs_named = [name for name, each in self._variables.items() if each.is_input]
        for name in (name for name in columns or () if name not in inputs_named):
            raise InputError(f"{path} has no input {name!r}. {did_you_mean(name, inputs_named)}")
        self._columns = {name: (columns or {}).get(name, name) for name in inputs_named}
        self._hold, self._step, self._tolerance = hold, step, tolerance
        self._experiments = [Experiment(Signals.of(inputs, time), named)]
        self._worker = Function((str(_SCRIPT), read_bytes(_SCRIPT), "run"), "", [], Path(), ())
        self._check_at_once()

    def _describe(self, kind: str | None) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError('An FMU needs FMPy: pip install "calibro_jax[fmu]".') from None
        try:
            found = fmpy.read_model_description(io.BytesIO(self._content), validate=False)
            archive = zipfile.ZipFile(io.BytesIO(self._content))
            paths, differences = (
                archive.namelist(),
                _differences(archive.read("modelDescription.xml")),
            )
        except Exception as error:  # FMPy raises nothing more specific.
            raise InputError(
                f"{self._name} is no FMU that can be read ({error}). Export it again."
            ) from None
        if not found.fmiVersion.startswith(("2.", "3.")):
            raise InputError(
                f"{self._name} is of FMI {found.fmiVersion}. Export it for FMI 2 or 3."
            )
        offered = [key for key, has in zip(KINDS, (found.coSimulation, found.modelExchange)) if has]
        check_choice("kind", kind or next(iter(offered), None), tuple(offered))
        self._kind = KINDS[kind or offered[0]]
        self._variables = _variables(found, differences)
        self._abilities = Abilities(
            bool(getattr(found.coSimulation, "canHandleVariableCommunicationStepSize", False)),
            found.fmiVersion.startswith("2.")
            and bool(getattr(found.coSimulation, "canInterpolateInputs", False)),
        )
        self._platforms = sorted(
            {p.split("/")[1] for p in paths if p.startswith("binaries/") and p.count("/") > 1}
        )
        self._platform = fmpy.platform if found.fmiVersion.startswith("2.") else fmpy.platform_tuple

    def _known(self, name: str) -> Variable:
        if name not in self._variables:
            raise InputError(
                f"{self._name} has no variable {name!r}. {did_you_mean(name, self._variables)}"
            )
        return self._variables[name]

    def _check_platform(self) -> None:
        if self._platform not in self._platforms:
            raise InputError(
                f"{self._name} has binaries for {' and '.join(self._platforms) or 'no platform'}, and this "
                f"machine needs {self._platform}. Export it here or for this platform, or if it has its "
                "sources, run `fmpy compile` on it."
            )

    _check_at_once = _check_platform

    def _under(self, weather: Any) -> "FMU":
        if isinstance(weather, str | Path):
            raise InputError(
                "An FMU takes other weather as a DataFrame of its inputs, and not as a file."
            )
        other, outputs = (
            copy.copy(self),
            {k: v for e in self._experiments for k, v in e.outputs.items()},
        )
        other._experiments = [Experiment(Signals.of(weather), outputs)]
        return other

    def _takes(self) -> set[str]:
        return {name for name, each in self._variables.items() if not each.obstacle}

    def _check(self, varied: Collection[str], fixed: Collection[str]) -> None:
        self._check_platform()
        for name in (*varied, *fixed):
            if obstacle := self._known(name).obstacle:
                raise InputError(
                    f"{name!r} of {self._name} cannot be set, since {obstacle}. "
                    f"{did_you_mean(name, sorted(self._takes()))}"
                )
        for experiment in self._experiments:
            self._call(experiment, dict.fromkeys([*varied, *fixed], 0))

    def _digest(self) -> str:
        periods = [
            (
                e.outputs,
                e.signals.stamp,
                e.signals.units,
                str(e.signals.time[0]),
                e.signals.seconds.tobytes(),
                {
                    n: c.tobytes()
                    for n, c in e.signals.columns.items()
                    if n in self._columns.values()
                },
            )
            for e in self._experiments
        ]
        settings = self._kind, self._columns, self._hold, self._step, self._tolerance
        return digest_of(
            self._content, periods, *settings, *["by its own time"] * self._differs_from_0_2()
        )

    def _is_direct(self, experiment: Experiment, driven: Collection[str]) -> bool:
        """Whether an output may depend on an input with no state between."""
        found = (self._variables[name].direct for name in experiment.outputs.values())
        return any(set(driven) if each is None else each & set(driven) for each in found)

    def _differs_from_0_2(self) -> bool:
        """Whether release 0.2 is known to have made these runs wrongly. All others stay valid."""
        outputs = [name for each in self._experiments for name in each.outputs.values()]
        stated = (self._variables[name].unit or "" for name in (*self._columns, *outputs))
        direct = any(
            set(self._columns) & (self._variables[name].direct or set()) for name in outputs
        )
        return direct or not self._hold or any(unit.startswith(("1", "delta")) for unit in stated)

    def _call(self, experiment: Experiment, values: Mapping[str, Any]) -> dict[str, Any]:
        """What `fmu_run` needs: FMPy's arguments, and for co-simulation its steps."""
        signals, starts = experiment.signals, {}
        for name, value in values.items():
            try:
                starts[name] = self._known(name).value_of(value)
            except InputError as error:
                raise InputError(f"{name!r} {error}") from None
        driven = {
            name: signals.column(
                column, name, self._variables[name].unit, self._variables[name].most
            )
            for name, column in self._columns.items()
            if name not in values and self._variables[name].kind != "String"
        }
        seconds = signals.seconds
        step = self._step or float(np.median(np.diff(seconds)))
        if np.ptp(seconds) / step > _MOST_STEPS:
            raise InputError(
                f"A step of {step:g} s makes over {_MOST_STEPS:,} steps. Give a longer one."
            )
        real = frozenset(name for name in driven if self._variables[name].continuous)
        ends = self._hold and signals.stamp == "end"
        inputs = Inputs(seconds, driven, frozenset() if self._hold else real, ends)
        call: dict[str, Any] = {
            "relative_tolerance": self._tolerance,
            "start_values": starts,
            "output": list(dict.fromkeys(experiment.outputs.values())),
        }
        if self._kind == KINDS["co-simulation"]:
            direct = self._is_direct(experiment, driven)
            return call | {
                "steps": co_simulation_steps(inputs, self._step, self._abilities, real, direct)
            }
        return call | {
            "start_time": seconds[0],
            "stop_time": seconds[-1],
            "output_interval": step,
            "input": inputs.table(),
        }

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        outputs: Outputs = {}
        try:
            (folder / "model.fmu").write_bytes(self._content)
            for experiment in self._experiments:
                (folder / "settings.pickle").write_bytes(
                    pickle.dumps(self._call(experiment, values))
                )
                found, signals = self._worker._run({}, folder, launcher), experiment.signals
                for key, name in experiment.outputs.items():
                    time, recorded = found["time"].to_numpy(), found[name].to_numpy()
                    if (
                        self._hold and signals.stamp == "end"
                    ):  # At an event, the value before it stands.
                        time, first = np.unique(time, return_index=True)
                        recorded = recorded[first]
                    outputs[key] = pd.Series(
                        interpolate(time, recorded, signals.seconds, "linear"), signals.time
                    )
                    outputs[key].attrs = {"unit": self._variables[name].unit}
        except InputError as error:
            raise RunFailed(str(error)) from None
        finally:
            for name in ("model.fmu", "settings.pickle"):  # The same for every run, and large.
                (folder / name).unlink(missing_ok=True)
        return outputs


class StudyFMU(FMU):
    """One that is driven by the conditions of each series. Its runs may have been made on another platform."""

    def _check_at_once(self) -> None:
        pass

    def drive(self, records: Mapping[str, Measurements]) -> "StudyFMU":
        """Series with the same times and conditions share one simulation."""
        wanted, shared = self._experiments[0].outputs, dict[str, Experiment]()
        for name, measured in records.items():
            signals = Signals.of(measured)
            parts = (
                signals.time.tolist(),
                signals.stamp,
                {n: c.tobytes() for n, c in signals.columns.items()},
            )
            shared.setdefault(digest_of(parts), Experiment(signals, {})).outputs[name] = wanted[
                name
            ]
        self._experiments = list(shared.values())
        return self
