"""A simulator in the loop: making each run as soon as the search asks for it."""

from collections.abc import Mapping

from calibro_jax._api.first_runs import check_first_runs
from calibro_jax._api.search import CLOSING, Searcher, SearchState, check_budget
from calibro_jax._api.searched_fits import measurements_digest
from calibro_jax._data.measurements import Measurements
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.settings import Settings
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.runner.journal import Journal
from calibro_jax._simulators.runner.runs import SimulatedRuns


def _follow(searcher: Searcher, made: SimulatedRuns, progress: bool | str) -> None:
    """From a first design that is made, to the end of the search."""
    priors, seed = made.priors, searcher.settings.seed
    identity = priors.names, priors.identity, seed, measurements_digest(searcher.series)
    journal = Journal(made.folder / f"search-{digest_of(identity)[:12]}.json", made)
    searcher.free_batch, made.runner.progress = journal.free_batch, False
    size = {"total": searcher.max_runs, "initial": len(made)}
    with progress_bar(progress, "Closing in", unit="run", **size) as bar:
        while len(rows := searcher.next_runs()):
            if figures := searcher.state.figures:
                bar.set_postfix_str(f"emulator error {figures[0]:.2g}")
            made.run(rows)
            journal.note(rows)
            bar.update(len(rows))


def refine_runs(
    made: SimulatedRuns, series: Mapping[str, Measurements], most: int, seed: int
) -> None:
    """Add up to ``most`` runs near the posterior."""
    state = SearchState(CLOSING, len(made))
    searcher = Searcher(made, series, len(made) + most, Settings(seed=seed), state, confirms=False)
    _follow(searcher, made, made.runner.progress)


def calibrate_in_the_loop(
    made: SimulatedRuns,
    series: Mapping[str, Measurements],
    max_runs: int,
    settings: Settings,
    design: str = "sobol",
    progress: bool | str = False,
) -> FittedModel:
    """Spend at most ``max_runs``, confirming runs included."""
    for measured in series.values():  # so that a setting which the preset refuses costs no run
        measured._under(settings.method)
    check_budget(max_runs, len(made.priors.names))
    searcher = Searcher(made, series, max_runs, settings, design=design, progress=progress)
    check_first_runs(made, rows := searcher.next_runs(), series)
    made.runner.progress = progress
    made.run(rows)
    _follow(searcher, made, progress)
    return searcher.model()
