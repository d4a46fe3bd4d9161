import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from calibro_jax._runtime.least_squares import expansion, least_squares


def solver(misses, jacobian):
    def expand(x, _):
        return expansion(
            misses(x), jacobian(x), lambda trials: np.sum(misses(trials) ** 2, axis=-1)
        )

    return expand


@given(st.integers(0, 10_000))
def test_a_bounded_linear_problem_has_scipys_answer(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.standard_normal((4, 12)) * 10 ** generator.uniform(-2, 1, (4, 1))
    wanted = generator.uniform(-0.5, 1.5, 4) @ matrix + 0.1 * generator.standard_normal(12)
    expand = solver(lambda x: x @ matrix - wanted, lambda x: np.tile(matrix, (len(x), 1, 1)))
    costs = least_squares(
        expand, generator.random((3, 4)), (0, 1), steps=80, settled=lambda c: 1e-9 * c, damping=1e-3
    )[1]
    assert costs == pytest.approx(
        2 * optimize.lsq_linear(matrix.T, wanted, (0, 1), "bvls").cost, rel=1e-5
    )


def test_it_follows_a_curved_valley():
    def misses(x):
        return np.stack([100 * (x[..., 1] - x[..., 0] ** 2), 0.9 - x[..., 0]], axis=-1)

    expand = solver(misses, lambda x: np.array([[[-200 * a, -1], [100, 0]] for a in x[:, 0]]))
    ends = least_squares(
        expand, np.array([[-1.0, 1.0]]), (-2, 2), steps=200, settled=lambda _: 1e-14, damping=1e-3
    )[0]
    assert ends[0] == pytest.approx([0.9, 0.81], abs=1e-5)


def test_a_prior_pulls_as_in_the_closed_form():
    matrix, centres = (
        np.array([[2.0, 1.0, 0.0], [0.0, 1.0, 3.0]]),
        np.array([[0.5, -0.5], [-1.0, 0.2]]),
    )
    expand = solver(lambda x: x @ matrix - 1, lambda x: np.tile(matrix, (len(x), 1, 1)))
    ends = least_squares(
        expand, 0 * centres, (-5, 5), steps=9, settled=lambda _: 1e-12, centres=centres, pull=2.0
    )[0]
    assert ends == pytest.approx(
        np.linalg.solve(matrix @ matrix.T + 2 * np.eye(2), (matrix.sum(1) + 2 * centres).T).T
    )
