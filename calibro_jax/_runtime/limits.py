"""The largest inputs that are accepted, and what to do about larger ones."""

from calibro_jax._errors import InputError

_LIMITS = {
    "steps": (100_000, "Average the series to a longer step with `resample`, or split the period."),
    "runs": (4_000, "Pass a subset: an emulator gains little beyond 50 runs per parameter."),
    "parameters": (64, "Fix the least influential ones; Sobol indices from a subset show which."),
    "boundary conditions": (32, "Pass the likeliest ones, or test them in groups."),
    "members": (50_000, "Split the fleet by region or by kind, and calibrate each part."),
    "simulated values": (100_000_000, "Use fewer runs, or average the series to a longer step."),
}


def check_limit(what: str, count: int, at_least: bool = False) -> None:
    """Refuse more than the stated number of steps, runs, parameters and so on."""
    most, way_out = _LIMITS[what]
    if count > most:
        many = f"{'at least ' * at_least}{count:,} {what}"
        raise InputError(f"There are {many}, and the limit is {most:,}. {way_out}")


def limit_of(what: str) -> int:
    """The most that `check_limit` lets pass."""
    return _LIMITS[what][0]


def fewest_runs(parameters: int) -> int:
    """The runs that fix a plane over the parameters and leave one to check it, and at least 4."""
    return max(4, parameters + 2)
