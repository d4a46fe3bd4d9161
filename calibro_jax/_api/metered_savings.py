"""`metered_savings`: what a retrofit did save."""

from collections.abc import Mapping
from typing import Any

from calibro_jax._api.corrected import CorrectedFit
from calibro_jax._api.fit import Fit
from calibro_jax._api.fleet import Fleet, other_source
from calibro_jax._api.later_runs import later_runs
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.pairing import named_series
from calibro_jax._errors import InputError, warn
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._results.metered.fleet import metered_fleet
from calibro_jax._results.metered.single import metered


def metered_savings(
    fit: Fit | CorrectedFit | Fleet,
    runs: Any,
    later: Any,
    *,
    typical: Any = None,
    **running: Any,
) -> MeteredSavings:
    """The calibrated baseline under the later conditions, less what was measured: IPMVP's options C and D.

    Args:
        fit: Of the time before the retrofit. It may be a `Fleet`, whose members' savings are summed.
        runs: The same simulator, with no retrofit, under the conditions of the reporting period. It is
            anything that the fit's ``predict`` takes. For a fleet, None means its own runs.
        later: The reporting period's `Measurements`, or a dict of them by series. For a fleet, those by member.
        typical: Likewise the simulator under a typical year's weather, for the saving in such a year.
        **running: For a black box, as for `Fit.predict`.

    Returns:
        A `MeteredSavings`, which is a DataFrame with a row per series.

    Raises:
        InputError: The runs do not match the fit or the measurements, or no such series was fitted.

    Example:
        >>> days = pd.date_range("2023-01-01", "2024-12-31")
        >>> cold = pd.Series(8 + 7 * np.cos(np.arange(731) / 58.1), days)
        >>> def use(p):
        ...     return 10 + p["loss"] * cold
        >>> read = 10 + np.where(days.year == 2023, 2.0, 1.5) * cold + np.sin(np.arange(731) ** 2)
        >>> before, after = (cj.Measurements(read[year]) for year in ("2023", "2024"))
        >>> baseline = cj.calibrate(use, before, priors={"loss": (1, 3)}, max_runs=40)
        >>> round(float(cj.metered_savings(baseline, use, after)["share"].iloc[0]), 2)
        0.15
    """
    if isinstance(fit, Fleet):
        if typical is not None or running:
            raise InputError(
                "A fleet's metered saving takes runs or a JAX function, and no `typical` or settings of a runner."
            )
        source = other_source(fit._model, runs)
        found = metered_fleet(fit._model, source, fit._later(source, later, None))
    elif isinstance(fit, Fit | CorrectedFit):
        model = fit._model if isinstance(fit, Fit) else fit._fitted
        named_series(later)  # A slip in these should show before any run is paid for.
        own = {} if isinstance(runs, Ensemble) and callable(typical) else running
        runs = later_runs(model, runs, later, own)
        if typical is not None and not isinstance(typical, Ensemble):
            typical = later_runs(model, typical, None, _for_another_year(running))
        found = metered(model, runs, later, typical)
    else:
        raise InputError(f"The first argument must be a fit, not a {type(fit).__name__}.")
    table = MeteredSavings._of(found)
    warn(table.warnings)
    return table


def _for_another_year(running: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in running.items() if name != "interpolate"}
