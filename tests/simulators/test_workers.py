"""Workers that live from one run of a Python function to the next, and templates that round."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._simulators import guard
from calibro_jax._simulators.functions import Function
from calibro_jax._simulators.processes import Launcher
from tests.programs import alive, wait_until

PRIORS = {"k": (1, 2)}


def test_one_worker_makes_every_run_each_in_its_own_folder(tmp_path):
    def run(p):
        print("k is", p["k"])
        return [os.getpid(), p["k"]]

    runs = cj.simulate(run, PRIORS, 8, folder=tmp_path, workers=1)
    (worker,) = set(runs.outputs[:, 0])
    logs = {path.read_text() for path in tmp_path.glob("*/log.txt")}
    assert logs == {f"k is {k}\n" for k in runs.parameters["k"]}
    wait_until(lambda: not alive(int(worker)))


def test_a_hang_a_crash_an_exit_or_an_error_costs_only_that_run(tmp_path):
    def run(p):
        eighth = int(8 * (p["k"] - 1))
        [
            lambda: time.sleep(99),
            lambda: os.kill(os.getpid(), signal.SIGSEGV),
            sys.exit,
            lambda: 1 / 0,
            *[list] * 4,
        ][eighth]()
        return [p["k"]] * 2

    with pytest.warns(cj.CalibrationWarning, match="4 of 8"):
        runs = cj.simulate(run, PRIORS, 8, folder=tmp_path, timeout=5, seed=1)
    reasons = " ".join(runs.failures.values())
    assert all(
        word in reasons
        for word in ("time limit", "SIGSEGV", "without returning", "ZeroDivisionError")
    )
    np.testing.assert_array_equal(runs.outputs[:, 0], runs.parameters["k"])


def test_no_run_sees_what_an_earlier_one_changed(tmp_path):
    start, generator, seen = np.zeros(3), np.random.default_rng(0), {}

    def run(p):
        start[:] += p["k"]
        seen[p["k"]] = True
        return [start[0], generator.random(), len(seen)]

    runs = cj.simulate(run, PRIORS, 6, folder=tmp_path, workers=1)
    first = np.random.default_rng(0).random()
    np.testing.assert_array_equal(runs.outputs, [[k, first, 1] for k in runs.parameters["k"]])


def test_a_process_that_a_run_leaves_behind_is_ended(tmp_path):
    def run(p):
        return [subprocess.Popen(["sleep", "99"]).pid, p["k"]]

    runs = cj.simulate(run, PRIORS, 4, folder=tmp_path)
    wait_until(lambda: not any(alive(int(pid)) for pid in runs.outputs[:, 0]))


def echo(*layouts):
    text = "\n".join(f"{{{{k{layout}}}}}" for layout in layouts)
    return cj.Command(
        [sys.executable, "-S", "-c", "import sys; open('out.csv', 'w').write(sys.argv[1])", text],
        "out.csv",
    )


@pytest.mark.parametrize("layouts", [(":.1f", ":.1f"), (":.1f", "", ":.3e")])
def test_the_ensemble_has_the_values_that_were_written(layouts, tmp_path):
    with pytest.warns(cj.CalibrationWarning, match="rounded_parameter.*k:.1f"):
        runs = cj.simulate(echo(*layouts), PRIORS, 6, folder=tmp_path)
    np.testing.assert_array_equal(runs.outputs, np.tile(runs.parameters, len(layouts)))


def test_a_format_that_rounds_the_design_away_is_refused_before_any_run(tmp_path):
    with pytest.raises(cj.InputError, match="writes 0 for every value"):
        cj.simulate(echo(":.2f"), {"k": (1e-4, 1e-3)}, 6, folder=tmp_path)
    assert not list(tmp_path.glob("*/log.txt"))


def test_a_jax_function_has_the_callers_precision_and_shares_a_gpu(tmp_path, monkeypatch):
    def run(p):
        return [
            p["k"],
            jnp.zeros(1).itemsize,
            os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false",
        ]

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    for wide in (False, True):
        with jax.enable_x64(wide):
            runs = cj.simulate(run, PRIORS, 4, folder=tmp_path, workers=1)
        assert runs.outputs[:, 1:].tolist() == [[8 if wide else 4, 1]] * 4


@pytest.mark.skipif(sys.platform != "linux", reason="It looks into /proc.")
def test_an_idle_worker_holds_no_file_of_its_last_run(tmp_path):
    launcher = Launcher(60)
    try:
        (worker,) = Function.of(lambda p: [os.getpid()])._run({}, tmp_path, launcher)[None]
        held = [os.readlink(path) for path in Path(f"/proc/{worker:.0f}/fd").iterdir()]
    finally:
        launcher.stop()
    assert held and not [path for path in held if str(tmp_path) in path]


def test_on_windows_a_program_is_ended_though_taskkill_fails(monkeypatch):
    def missing(*_, **__):
        raise FileNotFoundError

    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(99)"])
    monkeypatch.setattr(guard, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(guard, "os", SimpleNamespace(read=lambda *_: b""))
    monkeypatch.setattr(guard.subprocess, "run", missing)
    guard._watch(child)
    assert child.wait(10) != 0


def test_a_second_process_leaves_a_folder_that_is_in_use_alone(tmp_path):
    script = f"""
import pathlib, time, calibro_jax as cj
def run(p):
    pathlib.Path({str(tmp_path / "begun")!r}).touch()
    while not pathlib.Path({str(tmp_path / "go")!r}).exists():
        time.sleep(0.05)
    return [p["k"]] * 2
assert len(cj.simulate(run, {PRIORS}, 6, folder={str(tmp_path / "runs")!r})) == 6
"""
    first = subprocess.Popen([sys.executable, "-c", script])
    try:
        wait_until((tmp_path / "begun").exists)
        with pytest.raises(cj.InputError, match="in use by another process"):
            cj.simulate(echo(""), PRIORS, 6, folder=tmp_path / "runs")
    finally:
        (tmp_path / "go").touch()
    assert first.wait(60) == 0
    assert len(cj.simulate(echo("", ""), PRIORS, 6, folder=tmp_path / "runs")) == 6
