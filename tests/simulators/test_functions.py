import numpy as np

import calibro_jax as cj


def test_a_function_is_known_by_its_code_and_its_data(tmp_path):
    def scaled(factor):
        return lambda p: {"y": factor * p["k"] * np.arange(3.0)}

    for factor in (2, 3, 2):
        runs = cj.simulate(scaled(factor), {"k": (1, 2)}, 4, folder=tmp_path)
        np.testing.assert_allclose(runs.outputs["y"][:, 1], factor * runs.parameters["k"])
    assert len(list(tmp_path.glob("*/log.txt"))) == 8
