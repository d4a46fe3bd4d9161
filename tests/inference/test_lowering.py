"""The compiled stages, on a device that is not here."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import calibro_jax as cj
from benchmarks import fleet_homes
from calibro_jax._api.fleet_members import fleet_data
from calibro_jax._api.sources import source_of
from calibro_jax._calibrator.members import arrange
from calibro_jax._calibrator.posterior import Guide, Plan
from calibro_jax._calibrator.tuning import first_effort
from calibro_jax._emulator import hyperparameters
from calibro_jax._fleet.member_fits import fit_member
from calibro_jax._inference.choice import evidence_term
from calibro_jax._runtime.threads import fitting
from tests import lowering


def test_every_compiled_stage_lowers_for_cuda_without_a_callback(fit, paper_fit, monkeypatch):
    from calibro_jax._inference import discrepancy, targets
    from calibro_jax._model import solvers
    from calibro_jax._sampling import kernel, mixture, paths, target

    model, counts = (
        fit._model,
        cj.Measurements(np.round(fit.measured.observed), likelihood="negative_binomial"),
    )
    series, table = model.series[0], model.priors.table
    residuals, surrogate = model.outside_basis(series), model.surrogate(series)
    monkeypatch.setenv("CALIBRO_JAX_DEVICE_STYLE", "accelerator")
    own = np.zeros((2, 10)), np.zeros((2, 16)), np.ones((2, 8)), np.zeros(2)
    programs = [
        (jax.jit(hyperparameters.minimise_each), (5, np.zeros((16, 8)), np.ones(16), *own)),
    ]
    with fitting():
        for each in (
            targets.target_of(table, [paper_fit._model.term(paper_fit._model.series[0])]),
            targets.target_of(
                table, [model.term(series), evidence_term(series.measured, surrogate)]
            ),
            targets.target_of(table, [evidence_term(counts, surrogate)]),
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


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="It is checked on the newer JAX")
def test_the_programs_of_a_default_fit_were_lowered_as_they_were_compiled(fit, sealed_fit):
    for part in ("Widened", "Drift", "WithMissingTerm", "_linearise", "_value_and_gradient"):
        assert any(part in kind for kind in lowering.LOWERED), part


def test_a_fleets_program_lowers_for_cuda_without_a_callback(monkeypatch):
    case = fleet_homes.homes(2)
    data, source = (
        fleet_data(case.measured, case.inputs),
        source_of(fleet_homes.ensemble(24), None, None),
    )
    monkeypatch.setenv("CALIBRO_JAX_DEVICE_STYLE", "accelerator")
    with fitting():
        batch = arrange(source, data.measured, data.inputs).batches[0][0]
        effort, guide = first_effort(batch.problem, batch.members, 2), Guide.unpooled(batch.problem)
        program = jax.jit(functools.partial(fit_member, (Plan(2, 1, for_fleet=True), False)))
        text = jax.export.export(program, platforms=["cuda"])(
            batch.problem, effort, batch.members, guide, 0
        ).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*(callback|lapack)", text)
