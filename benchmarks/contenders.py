"""The other tools in the benchmarks, each given the same data."""

import jax
import jax.numpy as jnp
import numpy as np

PTLMC = {"sampler": "PTLMC", "nChains": 16, "samplesPerChain": 400, "nTemperatures": 4}


def surmise_emulator(unit: np.ndarray, outputs: np.ndarray, method: str = "PCGPwM", **settings):
    """Of runs (M, N) over the unit cube."""
    import surmise

    steps = np.arange(outputs.shape[1], dtype=float)[:, None]
    return surmise.emulator(steps, unit, outputs.T, method=method, args=settings)


def surmise_draws(
    unit: np.ndarray,
    outputs: np.ndarray,
    observed: np.ndarray,
    noise_sd: float,
    seed: int,
    emulator: dict | None = None,
    sampler: dict = PTLMC,
) -> np.ndarray:
    """Draws (chains, n, P) under a uniform prior on the unit cube."""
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

    chains, settings = sampler.get("nChains", 1), {"theta0": None, "verbose": False} | sampler
    if "nChains" in sampler:
        settings |= {"nSamples": chains * sampler["samplesPerChain"], "maxTemperature": 30}
    steps, variance = np.arange(len(observed), dtype=float), np.full(len(observed), noise_sd**2)
    fitted = surmise_emulator(unit, outputs, **emulator or {})
    calibrator = surmise.calibrator(
        steps[:, None], observed, variance, Uniform, settings, fitted, "directbayeswoodbury"
    )
    return calibrator.info["thetarnd"].reshape(chains, -1, unit.shape[1])


def nuts(target, warmup: int, draws: int, acceptance: float):
    """A function from a seed to one chain (n, D) of NumPyro's NUTS, with a dense mass matrix."""
    from numpyro.infer.hmc import hmc

    def potential(x):
        return -target.density(target.data, jnp.pad(x, (0, target.width - target.dimension)))[1]

    start, step = hmc(potential)

    @jax.jit
    def chain(key):
        state = start(
            jnp.zeros(target.dimension),
            warmup,
            dense_mass=True,
            target_accept_prob=acceptance,
            rng_key=key,
        )
        return jax.lax.scan(lambda s, _: (step(s), s.z), state, length=warmup + draws)[1][warmup:]

    return lambda seed: np.asarray(chain(jax.random.key(seed)))


def blackjax_evidence(target, particles: int, moves: int, leapfrogs: int, target_ess: float):
    """A function from a seed to ln evidence, by adaptive tempered SMC on one of our targets.

    Its moves are Hamiltonian, with the particles' covariance for an inverse mass, and a step size
    that is steered from one temperature to the next to accept seven in ten.
    """
    import blackjax
    from blackjax.smc import resampling

    def terms(x):
        return target.density(target.data, jnp.pad(x, (0, target.width - target.dimension)))

    def log_likelihood(x):
        prior, joint = terms(x)
        return jnp.nan_to_num(joint - prior, nan=-1e12, neginf=-1e12)

    def algorithm(step_size, covariance):
        def move(key, state, density):
            key, jitter = jax.random.split(key)
            size = step_size * jax.random.uniform(jitter, minval=0.3, maxval=1.5)
            return blackjax.hmc.build_kernel()(key, state, density, size, covariance, leapfrogs)

        return blackjax.adaptive_tempered_smc(
            lambda x: terms(x)[0],
            log_likelihood,
            move,
            blackjax.hmc.init,
            {},
            resampling.systematic,
            target_ess,
            num_mcmc_steps=moves,
            batch_size=64,
        )

    @jax.jit
    def step(key, state, step_size):
        covariance = jnp.cov(state.particles.T, aweights=state.weights)
        state, info = algorithm(step_size, covariance).step(key, state)
        step_size *= jnp.exp(1.5 * (info.update_info.acceptance_rate.mean() - 0.7))
        return state, step_size, info.log_likelihood_increment

    def run(seed: int) -> float:
        start = jnp.asarray(target.sample_prior(np.random.default_rng(seed), particles))
        state, total, key = algorithm(None, None).init(start), 0.0, jax.random.key(seed)
        step_size = np.float64(0.4)
        while state.tempering_param < 1:
            key, own = jax.random.split(key)
            state, step_size, increment = step(own, state, step_size)
            total += float(increment)
        return total

    return run
