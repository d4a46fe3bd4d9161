"""The compiled stages, on a device that is not here."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np

from calibro_jax._diagnosis import descents
from calibro_jax._emulator import hyperparameters
from calibro_jax._runtime.threads import fitting


def test_every_compiled_stage_lowers_for_cuda_without_a_callback(fit, monkeypatch):
    from calibro_jax._inference import discrepancy, targets
    from calibro_jax._model import solvers
    from calibro_jax._sampling import kernel, mixture, paths, target

    series, table, observations = (
        fit._model.series[0],
        fit._model.priors.table,
        list(fit.log_likelihood._observations),
    )
    residuals = discrepancy.gather(observations[0], series.measured, series.offset)
    monkeypatch.setenv("CALIBRO_JAX_DEVICE_STYLE", "accelerator")
    own = np.zeros((2, 10)), np.zeros((2, 16)), np.ones((2, 8)), np.zeros(2)
    o, cube = observations[0], (np.zeros(8), np.ones(8), np.zeros((2, 8)))
    programs = [
        (jax.jit(hyperparameters.minimise_each), (5, np.zeros((16, 8)), np.ones(16), *own)),
        (jax.jit(descents.from_each), ([(o.surrogate, o.observed, o.weight, o.frame)], *cube)),
    ]
    with fitting():
        for each in (
            targets.posterior_target(table, observations, paper=True),
            targets.evidence_target(table, observations),
            discrepancy.make_target(residuals, solvers.exact(residuals)),
        ):
            identity = np.eye(each.dimension)
            path = paths.AnnealingPath.direct(
                mixture.Mixture.of(np.ones(1), identity[:1], identity[None])
            )
            schedule = replace(path, end_precisions=np.stack([identity] * 2)).schedule(each, 0.0)
            program = jax.jit(functools.partial(target.batched, kernel.anneal, each.density, 4))
            programs.append(
                (program, ((each.data, schedule), (np.zeros((8, each.width)), np.arange(8))))
            )
        program = jax.jit(functools.partial(target.on_one_device, target._climb, each.density, 2))
        programs.append((program, ((each.data, (5, 0.1)), (np.zeros((2, each.width)),) * 2)))
        for program, arguments in programs:
            text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
            calls = " ".join(re.findall(r"custom_call @(\w+)", text))
            assert "stablehlo.while" in text and not re.search("callback|lapack", calls)
