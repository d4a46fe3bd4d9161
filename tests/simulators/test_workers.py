"""Workers that live from one run of a Python function to the next, and templates that round."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import calibro_jax as cj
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
