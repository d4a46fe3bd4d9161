"""The other tools in the speed benchmark, each given the same data."""

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._runtime.arrays import pad
from calibro_jax._sampling.paths import AnnealingPath


def surmise_fit(
    unit: np.ndarray, outputs: np.ndarray, observed: np.ndarray, noise_sd: float, seed: int
):
    """Its emulator and its draws (chains, n, P), for runs over a uniform prior on the unit cube."""
    import surmise

    generator = np.random.default_rng(seed)
    surmise.set_RNG(generator)

    class Uniform:
        @staticmethod
        def lpdf(theta):
            return np.where(np.all((theta >= 0) & (theta <= 1), axis=1), 0.0, -np.inf)[:, None]

        @staticmethod
        def lpdf_grad(theta):
            return np.zeros_like(theta)

        @staticmethod
        def rnd(count):
            return generator.random((count, unit.shape[1]))

    steps = np.arange(len(observed), dtype=float)[:, None]
    emulator = surmise.emulator(steps, unit, outputs.T, method="PCGPwM")
    sampler = {"sampler": "PTLMC", "theta0": None, "verbose": False, "nChains": 16}
    sampler |= {"samplesPerChain": 400, "nSamples": 6400, "nTemperatures": 4, "maxTemperature": 30}
    variance = np.full(len(observed), noise_sd**2)
    calibrator = surmise.calibrator(
        steps, observed, variance, Uniform, sampler, emulator, "directbayeswoodbury"
    )
    draws = calibrator.info["thetarnd"].reshape(16, 400, -1)
    return lambda points: emulator.predict(steps, points).mean().T, draws


def surmise_posterior(runs, measured, bounds: np.ndarray, seed: int):
    """Its emulator as a function of parameters (n, P), and its smallest ESS over the parameters."""
    from numpyro.diagnostics import effective_sample_size

    low, span = bounds[:, 0], np.ptp(bounds, axis=1)
    unit = (runs.parameters.to_numpy() - low) / span
    predict, draws = surmise_fit(unit, runs.outputs, measured.observed, measured.noise_sd, seed)
    return lambda z: predict((z - low) / span), float(effective_sample_size(draws).min())


def blackjax_evidence(target, particles: int, moves: int):
    """A function from a seed to ln evidence, by adaptive tempered SMC on one of our targets.

    Its moves are random-walk steps shaped by the particles' covariance, at one evaluation each.
    """
    import blackjax
    from blackjax.smc import resampling

    extra = target.width - target.dimension

    def terms(x):
        return target.density(target.data, jnp.pad(x, (0, extra)))

    def log_likelihood(x):
        prior, joint = terms(x)
        return jnp.nan_to_num(joint - prior, nan=-1e12, neginf=-1e12)

    walk = blackjax.mcmc.random_walk.build_additive_step()

    def algorithm(root):
        def move(key, state, density):
            return walk(key, state, density, lambda key, x: root @ jax.random.normal(key, x.shape))

        return blackjax.adaptive_tempered_smc(
            lambda x: terms(x)[0],
            log_likelihood,
            move,
            blackjax.mcmc.random_walk.init,
            {},
            resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
        )

    @jax.jit
    def step(key, state):
        root = jnp.linalg.cholesky(jnp.cov(state.particles.T)) * 2.38 / np.sqrt(target.dimension)
        state, info = algorithm(root).step(key, state)
        return state, info.log_likelihood_increment

    def run(seed: int) -> float:
        start = target.sample_prior(np.random.default_rng(seed), particles)
        state, total, key = algorithm(None).init(jnp.asarray(start)), 0.0, jax.random.key(seed)
        while state.tempering_param < 1:
            key, own = jax.random.split(key)
            state, increment = step(own, state)
            total += float(increment)
        return total

    return run


def our_random_walk(
    target, chains: int, temperatures: np.ndarray, step_sizes: np.ndarray, seed: int
):
    """Our kernel restricted to the reference's algorithm: from the prior, by fixed random-walk steps."""
    from dataclasses import replace

    from calibro_jax._sampling.mixture import Mixture

    identity = np.eye(target.dimension)
    start = Mixture.of(np.ones(1), pad(np.zeros((1, 1)), 1, target.dimension), identity[None])
    path = AnnealingPath(start.only_prior(), temperatures, step_sizes, np.stack([identity] * 2), 1)
    return path.run(
        replace(target, differentiable=False), np.random.default_rng(seed), chains
    ).log_weights
