"""Checking a likelihood against the readings, and against the settings that come with it."""

from typing import Any

import numpy as np

from calibro_jax._errors import InputError, did_you_mean
from calibro_jax._likelihoods.interface import Limits
from calibro_jax._likelihoods.registry import NAMES, family

AUTO = "auto"
FUNCTION = "function"  # stands for a user's function where that is not at hand, as in a file


def checked_limits(limits: Any) -> Limits | None:
    """As two numbers of which one may be None, or None if there is neither."""
    if limits is None:
        return None
    try:
        low, high = (None if each is None or np.isinf(each) else float(each) for each in limits)
    except (TypeError, ValueError):
        raise InputError(
            f"limits must be (low, high), with None for a side that has no limit, not {limits!r}."
        ) from None
    if not (-np.inf if low is None else low) < (np.inf if high is None else high):
        raise InputError(f"limits must be two numbers with the lower one first, not {limits!r}.")
    return None if low is None and high is None else (low, high)


def at_limits(observed: np.ndarray, limits: Limits | None) -> np.ndarray:
    """With each reading that differs from a limit only by float32's rounding put on it."""
    for limit in limits or ():
        if limit is not None:
            observed = np.where(
                np.isclose(observed, limit, np.finfo(np.float32).eps, 0), limit, observed
            )
    return observed


def _refuse_rows(observed: np.ndarray, bad: np.ndarray, name: str, reason: str) -> None:
    if bad.any():
        raise InputError(f"Row {bad.argmax() + 1} of {name!r} is {observed[bad][0]:g}, {reason}")


def check_counts(observed: np.ndarray, name: str, likelihood: str) -> None:
    """Refuse readings that are negative or not whole."""
    _refuse_rows(
        observed,
        (observed < 0) | (np.abs(observed - np.round(observed)) > 1e-9),
        name,
        f"but {likelihood} takes counts: whole numbers from 0 up. Give the counts themselves, not "
        "their rates or averages, and let the simulator give their expected number.",
    )


def check_likelihood(
    likelihood: Any, observed: np.ndarray, name: str, given: dict[str, Any]
) -> None:
    """``given`` has the noise_sd, noise_confidence, transform and limits."""
    if not callable(likelihood) and not (
        isinstance(likelihood, str) and likelihood in (AUTO, FUNCTION, *NAMES)
    ):
        raise InputError(
            f"likelihood cannot be {likelihood!r}. {did_you_mean(likelihood, (AUTO, *NAMES))} It may also be a "
            "function from the simulated series to a NumPyro distribution."
        )
    if hasattr(likelihood, "log_prob"):
        raise InputError(
            "likelihood must be a function that returns a distribution, as in "
            "`lambda simulated: dist.Poisson(simulated)`."
        )
    if likelihood != AUTO:
        own = callable(likelihood) or likelihood == FUNCTION
        takes = ("limits",) if own else family(likelihood).takes
        what = "a likelihood that is a function" if own else f'likelihood="{likelihood}"'
        for setting, value in given.items():
            if value is not None and setting.replace("confidence", "sd") not in takes:
                others = [
                    each
                    for each in NAMES
                    if setting.replace("confidence", "sd") in family(each).takes
                ]
                raise InputError(
                    f"{setting} has no meaning with {what}. Leave it out of {name!r}, or use one of {others}."
                )
        if not own and family(likelihood).counts:
            check_counts(observed, name, what)
    for side, limit in zip((-1, 1), given["limits"] or ()):
        if limit is None:
            continue
        if limit <= 0 and given["transform"] and (limit < 0 or given["transform"] == "log"):
            raise InputError(
                f'transform="{given["transform"]}" cannot take the limit {limit:g}. Use None for no limit.'
            )
        _refuse_rows(
            observed,
            side * (observed - limit) > 0,
            name,
            f"which is beyond the limit {limit:g}. Give a censored reading the value of its limit, "
            "or correct `limits`.",
        )
