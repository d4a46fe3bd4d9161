"""A user's log-density or NumPyro model, as a target in unbounded coordinates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from calibro_jax._errors import InputError, check_whole
from calibro_jax._runtime.arrays import LOG_ROOT_TWO_PI, Array
from calibro_jax._sampling.target import Target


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


def from_density(log_density: Callable[[Array], Array], prior: Any) -> Unbounded:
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


def from_model(model: Callable[[], Any]) -> Unbounded:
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
