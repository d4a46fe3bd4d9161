"""What a fit keeps of the runs that were made for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class KeptRuns:
    """Every run, with NaN for the outputs of those that failed."""

    design: np.ndarray  # (M, P)
    outputs: dict[str | None, np.ndarray]  # (M, N)
    times: dict[str | None, pd.Index | None]  # periods, where the runs are known only over those
    failures: dict[int, str]
    weather: dict[str, np.ndarray]
    weather_time: pd.Index | None
    units: dict[str | None, str | None] | None = None
    stamps: dict[str | None, str | None] | None = None


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """How the runs were spent."""

    stopped: str  # "converged" or "max_runs"
    runs: int
    first_design: int
    batches: int
    error: float  # the steering emulator's over the posterior, in units of what the fit must bear
    noise: float  # the simulator's own, likewise
    unexplored: float  # the share of the plausible places that too little is known of
    influence: np.ndarray  # (P,), total Sobol indices
    inert: np.ndarray  # (P,), true for one that does nothing to speak of near the posterior
    unused: np.ndarray  # (P,), true for one whose change left a run exactly as it was


@dataclass(frozen=True, eq=False)
class ConfirmingRuns:
    """The simulator beside its emulator, at the best fit, at the posterior mean and at some draws."""

    roles: tuple[
        str, ...
    ]  # "best", "mean" or "draw" of the k that gave a result; "run" for an earlier, better one
    parameters: np.ndarray  # (k, P)
    rmse: np.ndarray  # (k, series): the simulator's, in the user's units
    emulator_error: np.ndarray  # (k, series): the RMS difference between the two, likewise
    excess: np.ndarray  # (k, series): that difference over what the fit has allowed for
    failed: tuple[str, ...]  # the roles of the runs that gave none
    # (k, series): the mean of measured less simulated, in the user's units
    bias: np.ndarray | None = None
    values: tuple[np.ndarray, ...] = ()  # (k, N) by series: what they gave, on the fitted scale
    misfit: np.ndarray | None = None  # (k,), minus twice the log likelihood, up to a constant
    # In nats: by how much the median draw's density on the simulator is below the highest of any run.
    drop: float | None = None
