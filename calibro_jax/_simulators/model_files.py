"""The calibrated model, as files that are ready to run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError, check_whole
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._results.verification import best_estimate
from calibro_jax._simulators.runner.runs import checked_fixed, inputs_at
from calibro_jax._simulators.simulator import Simulator


def write_model_files(
    model: FittedModel,
    simulator: Simulator,
    path: Path,
    fixed: Mapping[str, Any],
    draws: int,
    seed: int,
    own_folder: bool = False,
) -> list[Path]:
    """The best estimate's and then each draw's. In a folder not our own, no other file is replaced."""
    check_whole("draws", draws, 0)
    priors = model.simulator_priors
    fixed = checked_fixed(fixed, priors.names)
    simulator._check(priors.names, fixed)
    rows = np.vstack([best_estimate(model), *([model.sample(draws, seed)] if draws else [])])
    paths = [path, *(path.with_stem(f"{path.stem}-{draw + 1}") for draw in range(draws))]
    files: dict[Path, bytes] = {}
    beside: dict[Path, bytes] = {}
    for each, values in zip(paths, inputs_at(rows, priors, simulator._layouts(), fixed)):
        files[each], others = simulator._model_files(values)
        beside |= {path.parent / name: content for name, content in others.items()}
    for each in files:
        if each.resolve() == simulator._source or each in beside or each.is_dir():
            raise InputError(
                f"{each} is a folder or one of the simulator's own files. Name a new file."
            )
    new = {
        each: text
        for each, text in beside.items()
        if not each.is_file() or each.read_bytes() != text
    }
    for each in () if own_folder else filter(Path.exists, new):
        raise InputError(
            f"The model needs its own {each}, and another is there. Choose an empty folder."
        )
    for each, content in (new | files).items():
        write_atomically(each, content)
    return paths
