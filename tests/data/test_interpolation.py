import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax._cli import main
from calibro_jax._data.interpolation import interpolate

WANTED = np.arange(1.0, 21)
SOLVER = """
import sys, numpy as np
rate = float(sys.argv[1])
before, after = np.linspace(0, 10, int(40 * rate)), np.linspace(10, 20, int(23 * rate))
rows = np.column_stack([np.append(before, after), np.append(rate * before, 50 - rate * after)])
np.savetxt(sys.argv[2], rows, delimiter=",", header="time,T", comments="")
"""


def exact(rate, time=WANTED):
    return np.where(time < 10, rate * time, 50 - rate * time)


def solved(rate):
    before, after = np.linspace(0, 10, int(4 * rate)), np.linspace(10, 20, int(3 * rate))
    return pd.Series(np.append(rate * before, 50 - rate * after), np.append(before, after))


@given(st.lists(st.floats(0.1, 9.9), max_size=6), st.floats(0.5, 9.5), st.floats(-5, 5))
def test_a_line_with_a_jump_is_recovered_exactly(steps, event, jump):
    time = np.sort([0, 10, event, event, *(s for s in steps if abs(s - event) > 1e-3)])
    values = 2 * time + jump * (np.arange(len(time)) > np.searchsorted(time, event))
    wanted = np.array([0, event - 1e-4, event, event + 1e-4, 10])
    expected = 2 * wanted + jump * (wanted >= event)
    assert interpolate(time, values, wanted, "linear") == pytest.approx(expected, abs=1e-6)
    assert np.isnan(interpolate(time, values, np.array([-0.1, 10.1]), "previous")).all()


def test_runs_with_their_own_steps_are_interpolated_only_on_request():
    design = cj.design({"rate": (1, 3)}, 8)
    outputs = [solved(rate) for rate in design["rate"]]
    with pytest.raises(cj.InputError, match="time steps of its own. Ask for interpolation"):
        cj.Ensemble(design, outputs)
    outputs[2] = outputs[2][:-1]
    runs = cj.Ensemble(design, outputs, at=cj.Measurements(exact(2), time=WANTED))
    assert runs.failed == (2,)
    assert runs.outputs == pytest.approx(
        np.array([exact(rate) for rate in runs.parameters["rate"]])
    )
    held = cj.Ensemble(design, [solved(1)] * 8, at=[3.0, 4, 10], interpolate="previous")
    assert held.outputs[0] == pytest.approx([0, 10 / 3, 40])


def test_a_function_and_a_study_keep_their_events(tmp_path):
    times = np.array([9.99, 10, 10.01])
    runs = cj.simulate(
        lambda p: solved(p["rate"]), {"rate": (1, 3)}, 4, folder=tmp_path / "f", at=times
    )
    assert runs.outputs == pytest.approx(
        np.array([exact(r, times) for r in runs.parameters["rate"]])
    )

    (tmp_path / "solver.py").write_text(SOLVER)
    times = np.append(WANTED - 0.01, 20)
    pd.DataFrame({"time": times, "T": exact(2, times) + np.sin(7 * times) / 10}).to_csv(
        tmp_path / "log.csv", index=False
    )
    (tmp_path / "study.toml").write_text(f"""
        measurements.T = {{ file = "log.csv", target = "T" }}
        [models.m]
        priors.rate = [1, 3]
        interpolate = "linear"
        [models.m.simulate]
        command = [{json.dumps(sys.executable)}, "solver.py", "{{{{rate}}}}", "out.csv"]
        results.T = "out.csv"
        runs = 6
    """)
    assert main(["simulate", str(tmp_path / "study.toml"), "--quiet"]) == 0
    rates = pd.read_csv(tmp_path / "runs/m/parameters.csv")["rate"]
    written = pd.read_csv(tmp_path / "runs/m/outputs-T.csv", index_col=0)
    assert pytest.approx(np.array([exact(rate, times) for rate in rates])) == written.to_numpy().T
    assert main(["check", str(tmp_path / "study.toml")]) == 0
