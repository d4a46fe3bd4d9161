"""Bayes factors between variants, over a whole fleet."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calibro_jax._errors import InputError
from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.comparison import bayes_factors, unequal_priors


def _difference(first: FleetModel, second: FleetModel) -> str | None:
    """Why two evidences are not densities of the same thing, if they are not."""
    ours, theirs = ({m.labels[row]: m.measured[row] for row in m.places} for m in (first, second))
    for label in ours.keys() ^ theirs.keys():
        return f"members ({label!r} has a fit in only one of them: leave it out of both)"
    for label, own in ours.items():
        if len(own) != len(theirs[label]):
            return f"series for {label!r}"
        for (name, a), (_, b) in zip(sorted(own.items()), sorted(theirs[label].items())):
            x, y = (each.observed[np.isfinite(each.observed)] for each in (a, b))
            if x.shape != y.shape or not np.allclose(x, y, 1e-9, 0):
                return (
                    f"readings of {name!r} for {label!r} (do the runs of both cover all its dates?)"
                )
            if a.limits != b.limits or a._likelihood_name != b._likelihood_name:
                return f"likelihoods for {name!r}"
            if a.transform == b.transform and not np.array_equal(
                np.array(a.noise_sd, float), np.array(b.noise_sd, float), True
            ):
                return f"noise settings for {name!r}"
    return None


def compare_fleets(models: Mapping[str, FleetModel]) -> pd.DataFrame:
    """Best first. Warnings are in ``attrs``."""
    table = bayes_factors({name: model.log_evidence for name, model in models.items()})
    best = table.index[0]
    for name in table.index[1:]:
        if reason := _difference(models[best], models[name]):
            raise InputError(
                f"{best!r} and {name!r} were fitted with different {reason}, so their evidences cannot be "
                "compared. Fit both to the same members."
            )
    doubts = ("population_unsettled", "emulator_coarse", "low_ess")
    notices = [
        type(each)(
            each.code,
            f"The evidence of {name!r} may be off by more than its standard error. {each.message}",
            each.figure,
        )
        for name in table.index
        for each in models[name].notices
        if each.code in doubts and len(models) > 1
    ]
    table.attrs["warnings"] = (
        *unequal_priors({name: model.priors for name, model in models.items()}),
        *notices,
    )
    return table
