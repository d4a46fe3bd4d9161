"""The runs of a study's model as tables on disk, with what their search must hand on to the fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._api.searched_fits import confirmed, measurements_digest, with_search
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._errors import did_you_mean
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import SearchRecord
from calibro_jax._storage.csv_export import write_csv
from calibro_jax._studies.study_file import Variant
from calibro_jax._studies.toml_fields import Fields
from calibro_jax._time.clock import is_time


def write_run_tables(
    variant: Variant, table: Fields, design: pd.DataFrame, runs: Ensemble
) -> dict[str, dict[str, str | None]]:
    """``design`` has the failed runs too, whose outputs are left empty. Gives each series' unit and stamp."""
    described = {}
    labels = "run_" + (design.index + 1).astype(str)
    write_csv(runs._priors.labelled(design).set_axis(labels).rename_axis("run"), variant.parameters)
    for name, source in variant.outputs.items():
        own = name if name in runs._outputs else variant.baselines.get(name, name)
        alone = list(runs._outputs) == [None] and len(variant.outputs) - len(variant.baselines) == 1
        key = None if alone else own
        if key not in runs._outputs:
            raise table.error(
                f"the function must return a dict with the key {name!r}. {did_you_mean(name, runs._outputs)}"
            )
        time = runs._times[key]
        described[name] = {"unit": runs._units[key], "stamp": runs._stamps[key]}
        outputs = pd.DataFrame(
            runs._outputs[key].T,
            time if time is None or is_time(time) and time.name else time.rename("time"),
            labels[runs.parameters.index],
        )
        write_csv(outputs.reindex(columns=labels), source.path)
    if runs.weather is not None:
        write_csv(runs.weather, variant.parameters.with_name("weather.csv"))
    return described


def search_entry(
    record: SearchRecord | None, measured: Mapping[str, Measurements]
) -> dict[str, Any]:
    """A search as JSON values."""
    fields = {name: np.asarray(value).tolist() for name, value in vars(record).items()}
    return {"measurements": measurements_digest(measured), "record": fields}


@dataclass(frozen=True, eq=False)
class Searched:
    """Runs that `max_runs` made. The last few confirm a fit of the others."""

    runs: Ensemble
    design: pd.DataFrame  # with the failed runs
    entry: dict[str, Any]

    def aimed_at(self, measured: Mapping[str, Measurements]) -> bool:
        """Whether these are still the measurements that steered them."""
        return bool(self.entry["measurements"] == measurements_digest(measured))

    def complete(self, model: FittedModel, measured: Mapping[str, Measurements]) -> FittedModel:
        """A fit of the other runs, with its verification and the record of the search."""
        fields: dict[str, Any] = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in self.entry["record"].items()
        }
        design = self.design[list(model.simulator_priors.names)]
        model = confirmed(model, self.runs, design, measured)
        return with_search(model, SearchRecord(**fields))
