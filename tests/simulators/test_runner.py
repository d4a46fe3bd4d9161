import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from tests.programs import HOSTILE, alive, command, ledger, wait_until


@pytest.mark.parametrize("design", ["sobol", "lhs"])
def test_an_extended_ensemble_repeats_nothing_and_text_stays_text(tmp_path, design):
    folder = tmp_path / "a folder"
    for count in (6, 10, 8):
        runs = cj.simulate(
            command(folder), {"k": (1, 2)}, count, folder=folder / "runs", design=design
        )
        np.testing.assert_allclose(
            runs.outputs, np.outer(runs.parameters["k"], [1.5, 2.5, 3.5, 5.5])
        )
    assert len(ledger(folder)) == 10 and not list(tmp_path.rglob("pwned"))
    assert HOSTILE in next(folder.rglob("log.txt")).read_text()
    cj.simulate(command(folder, "pass"), {"k": (1, 2)}, 6, folder=folder / "runs", design=design)
    assert len(ledger(folder)) == 16  # An edited model is another model.


def test_a_hang_a_crash_or_no_output_costs_only_that_run(tmp_path):
    fault = "time.sleep(99 * (k > 1.875)); assert not 1.75 < k < 1.875, 'boom'; k < 1.125 and sys.exit()"
    with pytest.warns(cj.CalibrationWarning, match="3 of 8 runs"):
        runs = cj.simulate(
            command(tmp_path, fault), {"k": (1, 2)}, 8, folder=tmp_path / "runs", timeout=4
        )
    reasons = " ".join(runs.failures.values())
    assert len(runs) == 5 and all(word in reasons for word in ("time limit", "boom", "no file"))
    assert not any(alive(pid) for _, pid in ledger(tmp_path))


def test_it_stops_when_the_first_runs_all_fail(tmp_path):
    with pytest.raises(cj.InputError, match="(?s)all failed.*licence expired"):
        cj.simulate(
            command(tmp_path, "sys.exit('licence expired')"),
            {"k": (1, 2)},
            64,
            folder=tmp_path / "runs",
            workers=2,
        )
    assert len(ledger(tmp_path)) < 20


def test_slips_in_a_template_are_caught_before_any_run(tmp_path):
    with pytest.raises(cj.InputError, match="Did you mean 'K'"):
        cj.simulate(command(tmp_path), {"K": (1, 2)}, 8, folder=tmp_path)
    with pytest.raises(cj.InputError, match="never reach"):
        cj.simulate(command(tmp_path), {"k": (1, 2), "c": (0, 1)}, 8, folder=tmp_path)
    with pytest.raises(cj.InputError, match="must be a list"):
        cj.Command("model input.txt", "out.csv")


def command_study(folder, fault=""):
    arguments = command(folder, fault)._arguments
    (folder / "log.csv").write_text("y\n2.2\n3.8\n5.3\n8.2\n")
    (folder / "study.toml").write_text(f"""
[measurements.y]
file = "log.csv"
target = "y"
[models.m]
priors.k = [1, 2]
[models.m.simulate]
command = {json.dumps(arguments)}
template = "input.json.tpl"
results.y = "out put.csv"
runs = 8
""")
    return str(folder / "study.toml")


def test_run_starts_no_program_unless_asked_and_notices_stale_runs(tmp_path, capsys):
    run = ["run", command_study(tmp_path), "--out", str(tmp_path / "out"), "--quiet"]
    assert (
        main(run) == 2 and "not been simulated" in capsys.readouterr().err and not ledger(tmp_path)
    )
    assert main([*run, "--simulate"]) == 0 and len(ledger(tmp_path)) == 8
    assert cj.load(tmp_path / "out" / "m.nc").summary().loc["k", "mean"] == pytest.approx(
        1.5, abs=0.03
    )
    (tmp_path / "input.json.tpl").write_text('{"k": {{k:.3f}} }')
    assert main(run) == 2 and "has changed" in capsys.readouterr().err


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interruption_leaves_no_process_and_repeats_no_finished_run(tmp_path, how):
    fault = "time.sleep(99 * (len(open(sys.argv[1]).readlines()) > 4 and not os.path.exists(sys.argv[1] + '-go')))"
    study = command_study(tmp_path, fault)
    # A background job inherits an ignored Ctrl-C, where a terminal's does not.
    start = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "runpy.run_module('calibro_jax', run_name='__main__')"
    process = subprocess.Popen(
        [sys.executable, "-c", start, "simulate", study, "--workers", "1", "--quiet"]
    )
    wait_until(lambda: len(ledger(tmp_path)) == 5)
    process.send_signal(how)
    assert process.wait(30) in (1, -signal.SIGKILL)
    wait_until(lambda: not any(alive(pid) for _, pid in ledger(tmp_path)))
    (tmp_path / "ledger-go").touch()
    assert main(["simulate", study, "--quiet"]) == 0 and len(ledger(tmp_path)) == 9


@pytest.mark.parametrize("module", ["physics.py", "physics/__init__.py"])
def test_runs_are_made_again_when_a_module_that_the_script_imports_is_edited(tmp_path, module):
    script, edited = tmp_path / "model.py", tmp_path / "constants.py"
    (tmp_path / module).parent.mkdir(exist_ok=True)
    (tmp_path / module).write_text("from constants import GAIN")
    script.write_text(
        "import sys, physics\n"
        "open('out.csv', 'w').write(f'{physics.GAIN * float(sys.argv[1])}\\n' * 3)"
    )

    def gain_and_dates():
        program = cj.Command([sys.executable, "-B", script, "{{k}}"], results="out.csv")
        runs = cj.simulate(program, {"k": (1, 2)}, 4, folder=tmp_path / "runs")
        dates = sorted(each.stat().st_mtime_ns for each in tmp_path.rglob("out.csv"))
        return np.mean(np.asarray(runs.outputs)[:, 0] / runs.parameters["k"]), dates

    edited.write_text("GAIN = 2")
    first = gain_and_dates()
    (tmp_path / "unrelated.py").write_text("")
    assert first[0] == pytest.approx(2) and gain_and_dates() == first
    edited.write_text("GAIN = 3")
    assert gain_and_dates()[0] == pytest.approx(3)


def test_a_file_that_a_function_cannot_find_names_the_fix(tmp_path):
    with pytest.raises(Exception, match="List the file in `files`"):
        cj.simulate(lambda p: np.loadtxt("weather.txt"), {"k": (1, 2)}, 4, folder=tmp_path)
