"""The priors of a study's model."""

from typing import Any

import numpy as np

from calibro_jax._errors import InputError
from calibro_jax._priors.choices import Choice
from calibro_jax._results.carrying_over import prior_from
from calibro_jax._runtime.threads import fitting
from calibro_jax._storage import saved_fit
from calibro_jax._studies.toml_fields import Fields

_DISTRIBUTIONS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "log_sd"),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "integer": ("low", "high"),
}


def _choice(table: Fields, options: Any) -> Choice:
    try:
        return Choice(options, table.values.get("probabilities"))
    except (InputError, TypeError) as error:
        raise table.error(str(error)) from None


def _prior(priors: Fields, name: str) -> Any:
    value = priors.get(name, list, dict)
    if isinstance(value, list):
        if (
            len(value) != 2
            or not all(type(v) in (int, float) for v in value)
            or not value[0] < value[1]
        ):
            raise priors.error(f"`{name}` must be [low, high], the lower first, not {value!r}.")
        return tuple(value)
    if "options" in (table := priors.table(name)).values:
        table.allow(["options", "probabilities"])
        return _choice(table, table.get("options", list))
    from numpyro import distributions

    kind = table.choice("distribution", tuple(_DISTRIBUTIONS))
    keys = _DISTRIBUTIONS.get(kind) or [key for pair in _DISTRIBUTIONS.values() for key in pair]
    table.allow(["distribution", *keys, *(("low", "high") if kind == "normal" else ())])
    table.get("distribution", str, required=True)
    if kind == "integer":
        low, high = (table.get(key, int, required=True) for key in keys)
        return _choice(table, range(low, min(high, low + 1000) + 1))
    first, second = (float(table.get(key, float, required=True)) for key in keys)
    if kind == "uniform":
        return first, second
    if (
        not second > 0
        or kind != "normal"
        and not first > 0
        or kind == "loguniform"
        and first >= second
    ):
        raise table.error(
            f"`{keys[0]}` = {first:g} and `{keys[1]}` = {second:g} make no {kind} distribution."
        )
    with fitting():
        if kind == "lognormal":
            return distributions.LogNormal(np.log(first), second)
        limits = {
            key: float(table.get(key, float)) for key in ("low", "high") if key in table.values
        }
        if kind == "normal" and limits:
            if limits.get("low", -np.inf) >= limits.get("high", np.inf):
                raise table.error("`low` must be below `high`.")
            return distributions.TruncatedNormal(first, second, **limits)
        classes: dict[str, Any] = {
            "normal": distributions.Normal,
            "loguniform": distributions.LogUniform,
            "gamma": distributions.Gamma,
            "beta": distributions.Beta,
        }
        return classes[kind](first, second)


def _numbers(table: Fields, key: str, size: int, positive: bool) -> np.ndarray:
    values = table.get(key, list, required=True)
    if len(values) != size or not all(
        type(v) in (int, float) and (v > 0 or not positive) for v in values
    ):
        raise table.error(
            f"`{key}` must be {size} {'positive ' * positive}numbers, one for each name."
        )
    return np.array(values, float)


def _correlation(table: Fields, size: int) -> np.ndarray:
    given = table.get("correlation", float, list, required=True)
    try:
        matrix = (
            np.array(given, float)
            if isinstance(given, list)
            else given + (1 - given) * np.eye(size)
        )
        np.linalg.cholesky(matrix)
        if (
            matrix.shape == (size, size)
            and np.allclose(matrix, matrix.T)
            and np.allclose(np.diag(matrix), 1)
        ):
            return matrix
    except (TypeError, ValueError):
        pass
    raise table.error(
        f"`correlation` must be one number for all pairs, or {size} rows that are symmetric with ones "
        "on the diagonal, and it must be possible: positive definite."
    )


def _joint_prior(table: Fields, size: int) -> Any:
    from numpyro import distributions

    table.get("distribution", str, required=True)
    kind = table.choice("distribution", ("normal", "lognormal", "dirichlet"))
    keys: tuple[str, ...] = (
        ("concentration",) if kind == "dirichlet" else (*_DISTRIBUTIONS[kind], "correlation")
    )
    table.allow(["distribution", *keys])
    first = _numbers(table, keys[0], size, kind != "normal")
    with fitting():
        if kind == "dirichlet":
            return distributions.Dirichlet(first)
        sd = _numbers(table, _DISTRIBUTIONS[kind][1], size, True)
        covariance = np.outer(sd, sd) * _correlation(table, size)
        if kind == "normal":
            return distributions.MultivariateNormal(first, covariance)
        normal = distributions.MultivariateNormal(np.log(first), covariance)
        return distributions.TransformedDistribution(
            normal, distributions.transforms.ExpTransform()
        )


def priors_in(model: Fields) -> dict[Any, Any]:
    """As `make_priors` takes them. A key with commas, whose table has lists, names several parameters."""
    given, priors = model.table("priors"), {}
    if "prior_fit" in model.values:
        try:
            priors = prior_from(saved_fit.load(model.path("prior_fit")))
        except InputError as error:
            raise model.error(f"`prior_fit`: {error}") from None
    for key, value in given.values.items():
        if (
            isinstance(value, dict)
            and "," in key
            and "options" not in value
            and list in map(type, value.values())
        ):
            names = tuple(name.strip() for name in key.split(","))
            priors[names] = _joint_prior(given.table(key), len(names))
        else:
            priors[key] = _prior(given, key)
    return priors
