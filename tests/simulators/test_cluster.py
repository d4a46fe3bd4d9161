import os
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import calibro_jax as cj
from calibro_jax._api.fitting import calibrate_model
from calibro_jax._cli import main
from calibro_jax._studies import running
from tests import toy
from tests.programs import alive, command, ledger, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def client(tmp_path):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def test_dask_gives_the_local_results_even_when_a_worker_is_killed(tmp_path, client):
    simulator, priors = command(tmp_path, "time.sleep(0.3)"), {"k": (1, 2)}
    victim = next(iter(client.run(os.getpid).values()))
    killer = threading.Thread(
        target=lambda: (wait_until(lambda: len(ledger(tmp_path)) > 5), os.kill(victim, 9))
    )
    killer.start()
    remote = cj.simulate(simulator, priors, 16, folder=tmp_path / "remote", client=client)
    killer.join()
    study, out = toy.write_study(tmp_path / "study", ["full"]), tmp_path / "out"
    assert (
        main(["run", str(study), "--out", str(out), "--scheduler", client.scheduler.address]) == 0
    )
    local = cj.simulate(simulator, priors, 16, folder=tmp_path / "local")
    assert not alive(victim) and remote.parameters.equals(local.parameters)
    np.testing.assert_array_equal(remote.outputs, local.outputs)
    assert cj.load(out / "full.nc").summary().loc["a", "mean"] == pytest.approx(1.2, abs=0.05)


def test_a_failed_run_keeps_its_files_and_a_finished_one_its_dependencies(tmp_path, client):
    (tmp_path / "gain.txt").write_text("2")

    def run(p):
        Path("eplusout.err").write_text("** Severe ** too high")
        Path("in.idf").write_text("the input")
        assert p["k"] < 1.875
        return [p["k"] * float((tmp_path / "gain.txt").read_text())] * 3

    for gain in (2, 3):
        (tmp_path / "gain.txt").write_text(str(gain))
        runs = cj.simulate(run, {"k": (1, 2)}, 8, folder=tmp_path / "runs", client=client)
        np.testing.assert_allclose(runs.outputs[:, 0], gain * runs.parameters["k"])
    (failure,) = tmp_path.glob("runs/*/calibro-failure.txt")
    assert failure.with_name("eplusout.err").read_text() == "** Severe ** too high"
    assert failure.with_name("in.idf").read_text() == "the input"


def test_a_fit_that_kills_its_workers_costs_only_that_fit(tmp_path, client, monkeypatch, capsys):
    def deadly(runs, *arguments):
        if np.ptp(runs.outputs["y"][:, ::24], axis=1).max() > 0.01:  # the variant "flat"
            while not (out / "full.nc").exists():
                time.sleep(0.1)
            os._exit(1)
        return calibrate_model(runs, *arguments)

    study, out = toy.write_study(tmp_path / "study"), tmp_path / "out"
    monkeypatch.setattr(running, "calibrate_model", deadly)
    assert (
        main(["run", str(study), "--out", str(out), "--scheduler", client.scheduler.address]) == 1
    )
    assert (
        "the fit of 'flat' died" in capsys.readouterr().err and cj.load(out / "full.nc").ess > 400
    )


def test_a_worker_with_another_version_is_refused(tmp_path, client, monkeypatch):
    worker = next(iter(client.nthreads()))
    client.run(lambda: setattr(__import__("calibro_jax"), "__version__", "0.0.1"), workers=[worker])
    with pytest.raises(cj.InputError, match=f"{worker} has calibro_jax 0.0.1"):
        cj.simulate(command(tmp_path), {"k": (1, 2)}, 8, folder=tmp_path / "runs", client=client)
    assert not ledger(tmp_path)
    monkeypatch.setattr("calibro_jax._simulators.runner.cluster._check_workers", lambda _: None)
    with pytest.raises(cj.InputError, match="joined later has calibro_jax 0.0.1"):
        cj.simulate(command(tmp_path), {"k": (1, 2)}, 8, folder=tmp_path / "runs", client=client)


def test_a_cluster_with_no_worker_says_so_and_gives_up(tmp_path, capsys):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster) as client,
        pytest.raises(cj.InputError, match="no worker for 6 s"),
    ):
        cj.simulate(
            command(tmp_path), {"k": (1, 2)}, 4, folder=tmp_path / "runs", client=client, timeout=6
        )
    assert "has no worker. Waiting" in capsys.readouterr().err
