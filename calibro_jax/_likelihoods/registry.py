"""The likelihoods that have names. To add one, write a file that defines `FAMILY`, and list it here."""

import importlib

from calibro_jax._likelihoods.interface import Family

NAMES = (
    "normal",
    "proportional",
    "drift",
    "student_t",
    "poisson",
    "negative_binomial",
)


def family(name: str) -> Family:
    """Imported only now, since most need NumPyro, which is slow to load."""
    return importlib.import_module(f"{__package__}.{name}").FAMILY
