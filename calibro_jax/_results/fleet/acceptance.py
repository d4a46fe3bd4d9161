"""Whether a calibrated model follows a fleet's members."""

import numpy as np
import pandas as pd

from calibro_jax._errors import rounded
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.acceptance import LEAST_EXPLAINED, Acceptance, Check, called
from calibro_jax._results.fleet.prediction import predict_fitted

_ENOUGH_READINGS = 6  # for a member's own readings to show how they vary


def _check(name: str, unit: str | None, table: pd.DataFrame) -> Check:
    member = pd.factorize(table.index.get_level_values(0))[0]
    observed, miss = table["observed"].to_numpy(), (table["observed"] - table["mean"]).to_numpy()
    count = np.bincount(member)
    level, square = np.bincount(member, observed) / count, np.bincount(member, miss**2)
    spread = np.bincount(member, (observed - level[member]) ** 2)
    rmse, own = np.sqrt(square / count), (count >= _ENOUGH_READINGS) & (spread > 0)
    if own.mean() >= 0.5:
        explained, of = np.median(1 - square[own] / spread[own]), "a typical member's readings"
    else:
        explained, of = (
            1 - square.sum() / (len(observed) * observed.var() or np.nan),
            "all readings",
        )
    size = f"{rounded(np.median(rmse))} {unit or ''}".rstrip()
    text = f"For a typical member, the fit to {called(name)} has an error (RMSE) of {size}"
    if observed.min() >= 0 and level.min() > 0:
        text += f", which is {np.median(rmse / level):.1%} of its mean"
    passes = not explained < LEAST_EXPLAINED
    if np.isfinite(explained):
        text += (
            f". It explains {np.floor(100 * max(explained, 0)):.0f}% of the variance of {of}, which "
            f"{'passes' if passes else 'fails'} the usual test of {LEAST_EXPLAINED:.0%}"
        )
    inside = table["observed"].between(table["low"], table["high"]).mean()
    return Check(passes, f"{text}. The 95% bands hold {inside:.0%} of the {len(table):,} readings.")


def fleet_acceptance(model: FleetModel) -> Acceptance:
    """Over the members that belong."""
    fitted = model.index(row for row, place in model.places.items() if model.belongs[place])
    checks = []
    for name, each in predict_fitted(model).items():
        table = each.table[each.table.index.get_level_values(0).isin(fitted)]
        if len(table := table.dropna(subset=["observed", "mean"])):
            checks.append(_check(name, each.unit, table))
    for bias in (each.figure or 0 for each in model.notices if each.code == "misses_total"):
        side = "low" if bias > 0 else "high"
        checks.append(
            Check(False, f"Over the whole fleet, the fitted total is {abs(bias):.0%} too {side}.")
        )
    return Acceptance(tuple(checks))
