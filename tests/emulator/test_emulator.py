import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibro_jax as cj
from calibro_jax import reference, testbox
from calibro_jax._emulator.basis import find_basis, room_for_components
from calibro_jax._emulator.hyperparameters import fit_hyperparameters
from calibro_jax._runtime.threads import fitting


def test_error_on_new_runs_is_small_and_is_what_leave_one_out_says(fit, weather, x64):
    new = testbox.ensemble("M3", weather, seed=1)
    z = new.parameters.to_numpy()
    error = np.asarray(jax.vmap(fit.emulator)(z)) - new.outputs
    rmse = np.sqrt(np.mean(error**2))
    assert rmse < 0.02 * fit.measured.noise_sd
    assert 0.5 < fit.emulator.loo_rmse / rmse < 2
    assert 0.4 < np.sqrt(np.mean(jax.vmap(fit.emulator.variance)(z))) / rmse < 2.5


def test_jacobian_is_the_simulators(fit, weather, x64):
    z, ranges = np.array(list(testbox.TRUTH.values())), np.ptp(fit._model.priors.ranges, axis=0)
    true, ours = (
        np.asarray(jax.jacfwd(f)(z)) * ranges
        for f in (testbox.simulator("M3", weather), fit.emulator)
    )
    assert np.linalg.norm(ours - true) < 0.02 * np.linalg.norm(true)


def test_paper_preset_agrees_with_the_references_own_fit(paper_fit, runs, x64):
    theirs = reference.fit_emulator(runs.parameters.to_numpy(), runs.outputs)
    assert paper_fit.emulator.components == theirs.basis.shape[1]
    z = paper_fit.sample(1).to_numpy()
    np.testing.assert_allclose(paper_fit.emulator(z[0]), theirs(z)[0], atol=0.02)


def test_forward_selection_drops_idle_inputs_and_keeps_a_pure_interaction():

    x = cj.design(dict.fromkeys("abcde", (-0.5, 0.5)), 100).to_numpy()
    target = x[:, 1] * x[:, 3] + 1e-4 * np.random.default_rng(0).standard_normal(100)
    with fitting():
        found = fit_hyperparameters(x, target[:, None] / target.std(), *np.zeros((2, 1)))
    assert list(np.flatnonzero(found[0].kernel.roughness)) == [1, 3]


def test_sobol_indices_of_the_ishigami_function():
    priors = dict.fromkeys("abc", (-np.pi, np.pi))
    table = cj.design(priors, 300)
    a, b, c = table.to_numpy().T
    runs = cj.Ensemble(table, np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), priors)
    first, second, mixed = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, first + mixed], [second, second], [0, mixed]]) / (
        first + second + mixed
    )
    np.testing.assert_allclose(cj.fit_emulator(runs).sobol().overall, exact, atol=0.03)


@given(st.integers(4, 40), st.integers(4, 30), st.sampled_from([None, 1e-3]), st.integers(0, 99))
def test_basis_is_orthonormal_and_leaves_room(steps, runs, noise, seed):
    outputs = np.random.default_rng(seed).normal(300, 1, (runs, steps))
    vectors = find_basis(outputs, noise, room_for_components(steps)).vectors
    assert vectors.shape[1] <= steps - 2
    assert vectors.T @ vectors == pytest.approx(np.eye(vectors.shape[1]), abs=1e-10)
