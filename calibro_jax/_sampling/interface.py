"""`ais`: the sampler on its own, for any JAX log-density or NumPyro model."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._errors import InputError, Notice, check_choice, check_whole
from calibro_jax._model.priors import LOG_ROOT_TWO_PI
from calibro_jax._runtime import Array, fitting
from calibro_jax._sampling.ais import LEAST_ESS, Effort, Estimate, sample
from calibro_jax._sampling.target import Target
from calibro_jax._sampling.weights import normalise, resample

SEARCHES = 96  # for modes; nothing is known of a density that a user brings


@dataclass(frozen=True, eq=False)
class AISResult:
    """Weighted draws and the evidence.

    Attributes:
        draws: (n, D), or for a NumPyro model a dict of arrays by site.
        log_weights: (n,).
        log_evidence: The natural log of the integral, with ``estimate``, ``se`` and ``hdi``.
        ess: The effective sample size.
        temperatures: The path, from 0 to 1.
        evaluations: Of the density, by the pilot and the chains.
        warnings: Not empty if the budget ran out.
    """

    draws: Any
    log_weights: np.ndarray
    log_evidence: Estimate
    ess: float
    temperatures: np.ndarray
    evaluations: int
    warnings: tuple[Notice, ...]

    @property
    def weights(self) -> np.ndarray:
        """Weights that sum to one."""
        return normalise(self.log_weights)

    @property
    def log10_evidence(self) -> Estimate:
        """`log_evidence` in base 10."""
        return self.log_evidence._in_log10()

    def sample(self, count: int = 1000, *, seed: int = 0) -> Any:
        """Equally weighted draws."""
        chosen = resample(self.log_weights, count, np.random.default_rng(seed))
        return jax.tree.map(lambda values: values[chosen], self.draws)

    def __repr__(self) -> str:
        evidence = self.log_evidence
        return f"AISResult(ln evidence {evidence.estimate:.3f} ± {evidence.se:.3f}, ESS {self.ess:.0f})"


class Unbounded:
    """A target in unbounded coordinates: its density, draws of its prior, and the way back."""

    def __init__(
        self, density: Callable[[Array], Any], draw: Callable[[Array], Array], constrain: Any
    ) -> None:
        self.density = lambda _, x: density(x)
        self.constrain = jax.jit(jax.vmap(constrain))
        self._draw = jax.jit(
            lambda seed: jax.vmap(draw)(jax.random.split(jax.random.key(seed), 256))
        )
        self.dimension = jax.eval_shape(draw, jax.random.key(0)).shape[0]

    def sample_prior(self, generator: np.random.Generator, count: int) -> np.ndarray:
        seeds = generator.integers(2**63, size=-(-count // 256))
        return np.vstack([self._draw(seed) for seed in seeds])[:count]

    def target(self) -> Target:
        x = jnp.zeros(self.dimension)
        value = jax.eval_shape(lambda x: self.density(None, x)[1], x)
        if value.shape != ():
            raise InputError(f"The log-density must return one number, not shape {value.shape}.")
        try:
            jax.eval_shape(jax.grad(lambda x: self.density(None, x)[1]), x)
            smooth = True
        except (ValueError, TypeError, NotImplementedError):  # a while_loop or a callback, say
            smooth = False
        size = self.dimension
        return Target(self.density, None, self.sample_prior, size, size, differentiable=smooth)


def _from_density(log_density: Callable[[Array], Array], prior: Any) -> Unbounded:
    if isinstance(prior, int | np.integer):
        check_whole("prior", prior, 1)
        return Unbounded(
            lambda x: (-jnp.sum(x**2 / 2 + LOG_ROOT_TWO_PI), log_density(x)),
            lambda key: jax.random.normal(key, (int(prior),)),
            lambda x: x,
        )
    if not hasattr(prior, "log_prob") or prior.support.is_discrete:
        raise InputError(
            "prior must be a continuous NumPyro distribution, or the dimension for a standard normal."
        )
    from numpyro.distributions import biject_to

    transform = biject_to(prior.support)
    shape = transform.inverse_shape(prior.shape())

    def density(x: Array) -> tuple[Array, Array]:
        value = transform(x.reshape(shape))
        stretch = jnp.sum(transform.log_abs_det_jacobian(x.reshape(shape), value))
        return jnp.sum(prior.log_prob(value)) + stretch, log_density(value) + stretch

    return Unbounded(
        density,
        lambda key: transform.inv(prior.sample(key)).ravel().astype(float),
        lambda x: transform(x.reshape(shape)),
    )


def _from_model(model: Callable[[], Any]) -> Unbounded:
    from jax.flatten_util import ravel_pytree
    from numpyro import handlers
    from numpyro.distributions import biject_to

    def is_latent(site: Mapping[str, Any]) -> bool:
        return site["type"] == "sample" and not site["is_observed"]

    def unbounded_draw(key: Array) -> dict[str, Array]:
        sites = filter(is_latent, handlers.trace(handlers.seed(model, key)).get_trace().values())
        draws = {}
        for site in sites:
            if site["fn"].support.is_discrete:
                raise InputError(f"The site {site['name']!r} is discrete. Sum it out of the model.")
            draws[site["name"]] = biject_to(site["fn"].support).inv(site["value"]).astype(float)
        return draws

    try:
        example = unbounded_draw(jax.random.key(0))
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"The model could not be sampled: {error!r}. A NumPyro model needs proper priors, and "
            "its arguments in `args`. A log-density needs `prior`."
        ) from error
    if not example:
        raise InputError("The model has no latent site. A log-density needs `prior`.")
    _, unravel = ravel_pytree(example)

    def run(x: Array) -> tuple[Array, Array, dict[str, Array]]:
        given, stretches = unravel(x), []

        def constrained(site: Mapping[str, Any]) -> Array | None:
            if not is_latent(site):
                return None
            transform = biject_to(site["fn"].support)
            value = transform(given[site["name"]])
            stretches.append(jnp.sum(transform.log_abs_det_jacobian(given[site["name"]], value)))
            return value

        trace = handlers.trace(handlers.substitute(model, substitute_fn=constrained)).get_trace()
        prior = joint = sum(stretches, jnp.zeros(()))
        for site in (site for site in trace.values() if site["type"] == "sample"):
            terms = site["fn"].log_prob(site["value"])
            joint += jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
            prior += jnp.sum(terms) if is_latent(site) else 0
        named = {
            n: s["value"] for n, s in trace.items() if is_latent(s) or s["type"] == "deterministic"
        }
        return prior, joint, named

    return Unbounded(
        lambda x: run(x)[:2], lambda key: ravel_pytree(unbounded_draw(key))[0], lambda x: run(x)[2]
    )


def ais(
    target: Callable[..., Any],
    prior: Any = None,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    start: str = "fitted",
    ess: int = LEAST_ESS,
    budget: int | None = None,
) -> AISResult:
    """Integrate a density by annealed importance sampling, in float64.

    Args:
        target: With ``prior``, a JAX function that gives the whole unnormalised log-density
            (the log prior plus the log likelihood). Without, a NumPyro model.
        prior: Where to look: a NumPyro distribution of the target's argument, or its dimension
            for a standard normal. The integral is over its support.
        args: Further arguments of ``target``.
        kwargs: Likewise.
        seed: The same seed gives the same result.
        start: Anneal from a ``"fitted"`` density or from the ``"prior"``.
        ess: The effective sample size to exceed. The standard error is always under 0.1 nat.
        budget: The most evaluations to spend. If it runs out first, there is a warning.
    """
    check_choice("start", start, ("fitted", "prior"))
    check_whole("seed", seed, 0)
    check_whole("ess", ess, 1)
    check_whole("budget", 1 if budget is None else budget, 1)
    with fitting():
        if prior is None:
            unbounded = _from_model(functools.partial(target, *args, **(kwargs or {})))
        else:
            unbounded = _from_density(lambda x: target(x, *args, **(kwargs or {})), prior)
        effort = Effort(ess, budget, start == "prior")
        run = sample(unbounded.target(), np.random.default_rng(seed), effort, searches=SEARCHES)
        draws = jax.device_get(unbounded.constrain(run.positions))
    notices = tuple(run.shortfall("the target"))
    for notice in notices:
        notice._emit()
    return AISResult(
        draws,
        run.log_weights,
        run.log_evidence,
        run.ess,
        run.temperatures,
        run.evaluations,
        notices,
    )
