import numpy as np

from calibro_jax._diagnosis.distribution import counts

MEANS = 8 * np.exp(-np.arange(40) / 9)


def test_low_counts_are_told_from_rounded_readings():
    generator = np.random.default_rng(0)
    found = [counts(1.0 * generator.poisson(MEANS), MEANS) for _ in range(200)]
    assert np.mean([each is not None for each in found]) > 0.97
    rounded = (np.round(20 + MEANS + generator.normal(0, 1, 40)) for _ in range(200))
    assert not any(counts(each, 20 + MEANS) for each in rounded)
