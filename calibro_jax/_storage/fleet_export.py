"""A fleet in ArviZ's groups."""

import numpy as np
import xarray as xr

from calibro_jax._fleet.records import FleetModel
from calibro_jax._results.fleet.tables import population_draws
from calibro_jax._storage.arviz_export import variable_name


def fleet_groups(model: FleetModel) -> dict[str, xr.Dataset]:
    """The draws are equally weighted, and make one chain. Members' draws are independent of each other."""
    draws = model.parameters(model.positions[0][list(model.places.values())])
    names = [variable_name(name) + "_" * (name == "member") for name in model.priors.names]
    count = draws.shape[1]
    variables = {
        name: (("chain", "draw", "member"), draws[:, :, j].T[None]) for j, name in enumerate(names)
    }
    if model.population is not None:
        for kind, values in population_draws(model).items():
            for name, column in zip(names, values[:count].T):
                variables.setdefault(f"{name}_{kind}", (("chain", "draw"), column[None]))  # type: ignore[arg-type]
    labels = model.index(model.places)
    members = (
        labels.to_numpy()
        if labels.dtype.kind in "iuf"
        else np.array([str(each) for each in labels])
    )
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(count), "member": members})
    evidence = model.log_evidence
    posterior.attrs = {
        "log_evidence": evidence.estimate,
        "log_evidence_se": evidence.se,
        "inference_library": "calibro_jax",
    }
    return {"posterior": posterior}
