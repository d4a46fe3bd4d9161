import os
import threading

import numpy as np
import pytest

import calibro_jax as cj
from calibro_jax._cli import main
from tests import toy
from tests.programs import alive, command, ledger, wait_until


@pytest.mark.slow
def test_dask_gives_the_local_results_even_when_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    simulator, priors = command(tmp_path, "time.sleep(0.3)"), {"k": (1, 2)}
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": str(tmp_path / "dask"),
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(
            target=lambda: (wait_until(lambda: len(ledger(tmp_path)) > 5), os.kill(victim, 9))
        )
        killer.start()
        remote = cj.simulate(simulator, priors, 16, folder=tmp_path / "remote", client=client)
        killer.join()
        study, out = toy.write_study(tmp_path / "study", ["full"]), tmp_path / "out"
        assert (
            main(["run", str(study), "--out", str(out), "--scheduler", cluster.scheduler_address])
            == 0
        )
    local = cj.simulate(simulator, priors, 16, folder=tmp_path / "local")
    assert not alive(victim) and remote.parameters.equals(local.parameters)
    np.testing.assert_array_equal(remote.outputs, local.outputs)
    assert cj.load(out / "full.nc").summary().loc["a", "mean"] == pytest.approx(1.2, abs=0.05)
