import json
import re
import runpy
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import calibro_jax as cj
from calibro_jax._cli import main

fmpy = pytest.importorskip("fmpy")
TIME = pd.date_range("2024-01-01", periods=30, freq="h")
OUTSIDE = pd.Series(5 + 4 * np.sin(np.arange(30) / 4), TIME)
OUTSIDE.attrs["unit"] = "°C"
INPUTS = {"outside": OUTSIDE, "heater": pd.Series(1000.0 * (np.arange(30) % 7 < 3), TIME)}
VARIABLES = [
    ("T", 'causality="output" initial="exact"', 'start="290" unit="K"'),
    ("slope", 'causality="local"', 'derivative="{state}"'),
    ("UA", 'causality="parameter" variability="fixed"', 'start="50"'),
    ("C", 'causality="parameter" variability="fixed"', 'start="1e6"'),
    ("outside", 'causality="input"', 'start="280" unit="K"'),
    ("heater", 'causality="input"', 'start="0" unit="W"'),
    ("gain", 'causality="parameter" variability="fixed"', 'start="1"'),
    ("power", 'causality="output"', 'unit="W"'),
    ("share", 'causality="{role}" variability="{varies}"', 'start="0" unit="1" max="1"'),
    (
        "rise",
        'causality="{role}" variability="{varies}"',
        'start="0" unit="K" relativeQuantity="true"',
    ),
    ("sum", 'causality="output"', 'unit="K" relativeQuantity="true"'),
]
VARIES = 'canHandleVariableCommunicationStepSize="true"'


def description(version, abilities="", further=False):
    rows = []
    for number, (name, role, value) in enumerate(VARIABLES):
        role = role.format(
            role="input" if further else "parameter", varies="continuous" if further else "fixed"
        )
        head, value = (
            f'name="{name}" valueReference="{number}" {role}',
            value.format(state=3 - version),
        )
        kind = (("Real", "Float64"), ("Integer", "Int32"))[name == "gain"][version - 2]
        rows.append(
            f"<{kind} {head} {value}/>"
            if version == 3
            else f"<ScalarVariable {head}><{kind} {value}/></ScalarVariable>"
        )
    structure = (
        '<Derivatives><Unknown index="2"/></Derivatives>'
        if version == 2
        else '<ContinuousStateDerivative valueReference="1"/>'
    )
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="room" guid="1" instantiationToken="1">
        <ModelExchange modelIdentifier="room"/><CoSimulation modelIdentifier="room" {abilities}/>
        <ModelVariables>{"".join(rows)}</ModelVariables><ModelStructure>{structure}</ModelStructure>
        </fmiModelDescription>"""


def pack(path, version, platform, binary, *options):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description(version, *options))
        archive.writestr(f"binaries/{platform}/room{fmpy.sharedLibraryExtension}", binary)
    return path


@pytest.fixture(scope="module")
def rooms(tmp_path_factory):
    """By FMI version. Every function of the standard that the model lacks does nothing."""
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    folder, source = tmp_path_factory.mktemp("fmu"), Path(__file__).with_name("room.c")
    headers = "".join(
        p.read_text() for p in Path(fmpy.__file__).parent.glob("c-code/fmi[23]Functions.h")
    )
    names = set(re.findall(r"#define (fmi[23]\w+) +fmi[23]FullName", headers))
    (folder / "rest.c").write_text(
        "".join(f"__attribute__((weak)) int {n}(void) {{ return 0; }}\n" for n in names)
    )
    subprocess.run(
        ["cc", "-shared", "-fPIC", source, "rest.c", "-lm", "-o", "room"], cwd=folder, check=True
    )
    binary = (folder / "room").read_bytes()
    return {
        v: pack(folder / f"{v}.fmu", v, p, binary)
        for v, p in ((2, fmpy.platform), (3, fmpy.platform_tuple))
    }


def exact(ua, gain=1, late=0):
    temperatures = [290.0]
    for outside, heater in pd.DataFrame(INPUTS).to_numpy()[late : 29 + late]:
        final = outside + 273.15 + gain * heater / ua
        temperatures.append(final + (temperatures[-1] - final) * np.exp(-3600 * ua / 1e6))
    return temperatures


@pytest.mark.parametrize("kind", ["co-simulation", "model-exchange"])
@pytest.mark.parametrize("version", [2, 3])
def test_every_kind_follows_the_closed_form(rooms, tmp_path, version, kind):
    room = cj.FMU(rooms[version], "T", INPUTS, kind=kind, step=1200, tolerance=1e-9)
    found = room.run({"UA": 80, "gain": 2}, tmp_path)
    assert found.index.equals(TIME) and found.attrs["unit"] == "K"
    assert found.to_numpy() == pytest.approx(exact(80, 2), abs=1e-3)


def test_a_stamp_may_end_the_step_of_its_input(rooms, tmp_path):
    measured = cj.Measurements(OUTSIDE, INPUTS, stamp="end")
    assert cj.FMU(rooms[2], "T", measured).run({}, tmp_path).to_numpy() == pytest.approx(
        exact(50, late=1)
    )


def test_a_crash_costs_one_run_and_no_run_leaves_a_trace(rooms, tmp_path):
    table = pd.DataFrame({"UA": [30, 2000, 60, 90, 120, 150]})
    runs = cj.simulate(
        cj.FMU(rooms[3], "T", INPUTS), {"UA": (30, 150)}, table, folder=tmp_path, workers=1
    )
    assert list(runs.failures) == [1] and "The FMU crashed" in runs.failures[1]
    assert runs.outputs == pytest.approx(np.array([exact(ua) for ua in runs.parameters["UA"]]))


@pytest.mark.parametrize(
    ("output", "inputs", "values", "message"),
    [
        ("TT", INPUTS, {}, "no variable 'TT'. Did you mean 'T'"),
        ("T", INPUTS, {"Ua": 1}, "no variable 'Ua'. Did you mean 'UA'"),
        ("T", INPUTS, {"slope": 1}, "cannot be set, since the model calculates it"),
        ("T", INPUTS, {"gain": 1.5}, "'gain' is of the type Integer"),
        (
            "T",
            {"outside": OUTSIDE, "heatr": OUTSIDE},
            {},
            "no column 'heater'.*Did you mean 'heatr'",
        ),
        ("T", INPUTS | {"outside": pd.Series(OUTSIDE.to_numpy(), TIME)}, {}, "in kelvin"),
        ("T", INPUTS | {"heater": INPUTS["heater"].shift()}, {}, "gap at 2024-01-01"),
    ],
)
def test_a_slip_is_named(rooms, tmp_path, output, inputs, values, message):
    with pytest.raises(cj.InputError, match=message):
        cj.FMU(rooms[2], output, inputs).run(values, tmp_path)


def test_a_file_that_cannot_run_here_says_why(tmp_path):
    with pytest.raises(
        cj.InputError, match=f"binaries for win32, and this machine needs {fmpy.platform}"
    ):
        cj.FMU(pack(tmp_path / "a.fmu", 2, "win32", b""), "T", INPUTS)
    with pytest.raises(cj.InputError, match="is no FMU"):
        cj.FMU(__file__, "T", INPUTS)


@pytest.mark.slow
def test_the_example_agrees_with_the_same_model_as_a_function(tmp_path, capsys):
    for name in ("room.py", "study.toml", "make_data.py"):
        shutil.copy(Path(__file__).parents[2] / "examples" / "fmu" / name, tmp_path)
    truth = runpy.run_path(str(tmp_path / "make_data.py"), run_name="__main__")["TRUTH"]
    command = ["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]
    assert main(command) == 2 and "--simulate" in capsys.readouterr().err
    assert main([*command, "--simulate"]) == 0
    found = json.loads((tmp_path / "out" / "results.json").read_text())["models"]["room"][
        "parameters"
    ]

    log, advance = (
        pd.read_csv(tmp_path / "log.csv"),
        runpy.run_path(str(tmp_path / "room.py"))["advance"],
    )
    priors = {"heat_loss": (40, 80), "capacity": (3, 8), "efficiency": (0.7, 1.0)}
    design = cj.design(priors, 60, seed=1)
    states = [(np.full(60, 18.0), np.full(60, 18.0))]
    for inputs in log[["Te", "heater"]].to_numpy()[:-1]:
        states.append(advance(*np.copy(states[-1]), 1800, *design.to_numpy().T, *inputs))
    runs = cj.Ensemble(design, np.array(states)[:, 0].T, priors)
    for name, row in (
        cj.calibrate(runs, cj.Measurements(log["Ti"], noise_sd=0.1)).summary().iterrows()
    ):
        assert abs(found[name]["mean"] - row["mean"]) < 0.3 * row["sd"]
        assert abs(found[name]["mean"] - truth[name]) < 3 * found[name]["sd"]


def declaring(rooms, version, folder, *options):
    with zipfile.ZipFile(rooms[version]) as archive:
        binary = archive.namelist()[1]
        return pack(
            folder / "other.fmu", version, binary.split("/")[1], archive.read(binary), *options
        )


KINDS = [
    (2, "co-simulation", VARIES + ' canInterpolateInputs="true"'),
    (2, "co-simulation", VARIES),
    (3, "co-simulation", VARIES),
    (2, "model-exchange", ""),
    (3, "model-exchange", ""),
]


@pytest.mark.parametrize(("version", "kind", "abilities"), KINDS)
def test_linear_inputs_are_followed_through_rare_pulses(rooms, tmp_path, version, kind, abilities):
    hours = np.arange(720)
    heater = 500.0 * (hours % 120 // 6 == 17)
    inputs = pd.DataFrame({"outside": 290.0, "heater": heater}, 3600.0 * hours)
    room = cj.FMU(
        declaring(rooms, version, tmp_path, abilities),
        "T",
        inputs,
        kind=kind,
        hold=False,
        tolerance=1e-8,
    )
    expected = signal.lsim(([1 / 50], [1e6 / 50, 1]), heater, 3600.0 * hours)[1]
    assert room.run({}, tmp_path).to_numpy() == pytest.approx(290 + expected, abs=1e-3)


@pytest.mark.parametrize(("version", "kind", "abilities"), KINDS)
@pytest.mark.parametrize(("stamp", "hold"), [("start", True), ("end", True), ("end", False)])
def test_a_direct_output_has_the_input_of_its_own_time(
    rooms, tmp_path, version, kind, abilities, stamp, hold
):
    inputs = pd.DataFrame(
        {"outside": 290.0, "heater": [5.0, 10, 30, 30, 20]}, TIME[[0, 1, 2, 5, 6]]
    )
    inputs.attrs["stamp"] = stamp
    room = cj.FMU(
        declaring(rooms, version, tmp_path, abilities), "power", inputs, kind=kind, hold=hold
    )
    assert room.run({}, tmp_path).to_numpy() == pytest.approx(inputs["heater"].to_numpy())


@pytest.mark.parametrize("version", [2, 3])
def test_shares_and_differences_are_converted_as_such(rooms, tmp_path, version):
    path = declaring(rooms, version, tmp_path, VARIES, True)
    share, rise = pd.Series(55.0, TIME), pd.Series(9.0, TIME)
    with pytest.raises(cj.InputError, match="share of at most 1"):
        cj.FMU(path, "sum", INPUTS | {"share": share, "rise": rise}).run({}, tmp_path)
    share.attrs["unit"], rise.attrs["unit"] = "%", "°F"
    found = cj.FMU(path, "sum", INPUTS | {"share": share, "rise": rise}).run({}, tmp_path)
    assert found.to_numpy() == pytest.approx(5.55) and found.attrs["unit"] == "delta_degC"


@pytest.mark.parametrize("version", [2, 3])
def test_a_discarded_step_fails_the_run_at_once(rooms, tmp_path, version):
    with pytest.raises(cj.InputError, match="discarded its step from 0 s"):
        cj.FMU(rooms[version], "T", INPUTS).run({"UA": 999}, tmp_path, timeout=60)
