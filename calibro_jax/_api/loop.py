"""A simulator in the loop: spending a budget of runs on the posterior, and confirming the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from calibro_jax._api.first_runs import check_first_runs
from calibro_jax._api.fitting import calibrate_model
from calibro_jax._data.ensemble import Ensemble
from calibro_jax._data.measurements import Measurements
from calibro_jax._data.pairing import pair
from calibro_jax._errors import InputError, check_whole
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._inference.loop_records import SearchRecord
from calibro_jax._inference.settings import Settings
from calibro_jax._inference.usable_runs import pair_runs
from calibro_jax._results.expectation import ROLES, estimates
from calibro_jax._results.proposals import propose_runs
from calibro_jax._results.search import kept_runs, search_notices
from calibro_jax._results.self_check import self_check
from calibro_jax._results.verification import confirm, disagrees, verification_notices
from calibro_jax._runtime.limits import check_limit
from calibro_jax._runtime.progress import progress_bar
from calibro_jax._runtime.threads import fitting
from calibro_jax._search.steering import Advice, Steering, first_design_size
from calibro_jax._simulators.digests import digest_of
from calibro_jax._simulators.fingerprint import fingerprint
from calibro_jax._simulators.runner.campaign import Campaign
from calibro_jax._simulators.runner.ensembles import kept_design
from calibro_jax._simulators.runner.journal import Journal

_SPARE_RUNS = 4  # beyond one per parameter: the fewest from which an emulator can judge itself
_LEAST_BATCHES, _SMALLEST_BATCH = 4, 4  # so that a small budget too is aimed more than once
_MOST_FITS = 3  # A fit that its confirming runs contradict is made again, with more runs.
_MENDING_RUNS = 16  # at the posterior of such a fit
_PROBE_SHARE, _LEAST_PROBES = 0.1, 2  # of the budget, to tell a weak parameter from an unused one


def measurements_digest(series: Mapping[str, Measurements]) -> str:
    """Changes with anything that the runs are steered by."""
    parts: list[Any] = [
        (
            name,
            m.observed.tobytes(),
            m._usable.tobytes(),
            np.array(m.noise_sd, float).tobytes(),
            m.transform,
        )
        for name, m in sorted(series.items())
    ]
    parts += [str(m._settings) for _, m in sorted(series.items()) if m._settings.given]
    named = (m for _, m in sorted(series.items()) if m._is_named)
    parts += [
        (fingerprint(getattr(m.likelihood, "func", m.likelihood), {}), m.limits) for m in named
    ]
    return digest_of(parts)


class Loop:
    """Runs a simulator where its runs matter to these measurements."""

    def __init__(self, campaign: Campaign, series: Mapping[str, Measurements], seed: int) -> None:
        self._campaign, self._series = campaign, series
        self._steering = Steering(campaign.priors.table, seed)
        self.batches = 0
        identity = (
            campaign.priors.names,
            campaign.priors.identity,
            seed,
            measurements_digest(series),
        )
        path = campaign.runner.folder / f"search-{digest_of(identity)[:12]}.json"
        self._journal = Journal(path, campaign)

    def add(self, rows: np.ndarray) -> None:
        """Make these runs, and note them."""
        self._campaign.run(rows)
        self._journal.note(rows)

    def advise(self, most: int) -> Advice:
        """Look at the runs so far."""
        with fitting():
            pairing = pair_runs(self._campaign.ensemble(), self._series, False)
            return self._steering.advise(pairing.design, pairing.misses, pairing.failed, most)

    def close_in(self, limit: int, progress: bool | str) -> tuple[Advice, bool]:
        """Add batches up to ``limit`` runs in all. Gives the last advice, and whether it was to stop."""
        campaign = self._campaign
        largest = max(_SMALLEST_BATCH, (limit - len(campaign)) // _LEAST_BATCHES)
        with progress_bar(
            progress, "Closing in", total=limit, initial=len(campaign), unit="run"
        ) as bar:
            while True:
                advice = self.advise(int(np.clip(limit - len(campaign), 1, largest)))
                if not len(advice.batch) or len(campaign) >= limit:
                    break
                bar.set_postfix_str(f"emulator error {advice.error:.2g}")
                free = self._journal.free_batch(limit - len(campaign))
                self.add(batch := advice.batch if free is None else free)
                self.batches += 1
                bar.update(len(batch))
        return advice, not len(advice.batch)

    def screen(self, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each parameter's influence, whether it is inert, and whether it is shown to do nothing.

        That takes up to ``most`` runs, which differ from an earlier one in inert parameters alone.
        """
        campaign = self._campaign
        with fitting():
            influence, inert = self._steering.influence()
        unused, suspects = np.zeros(len(inert), bool), np.flatnonzero(inert)
        base = next(row for row, outcome in enumerate(campaign.outcomes) if outcome.outputs)
        quartiles, start = (
            campaign.priors.table.marginal_quantile([0.25, 0.75]),
            campaign.asked[base],
        )
        other = np.where(start > quartiles.mean(0), *quartiles)

        def unchanged(groups: list[np.ndarray]) -> list[bool]:
            self.add(
                np.array(
                    [np.where(np.isin(range(len(start)), group), other, start) for group in groups]
                )
            )
            before = campaign.outcomes[base].outputs or {}
            return [
                each.outputs is not None
                and all(s.equals(each.outputs.get(key)) for key, s in before.items())
                for each in campaign.outcomes[-len(groups) :]
            ]

        if most and len(suspects):
            if unchanged([suspects])[0]:
                unused[suspects] = True
            elif len(suspects) > 1 and most > 1:
                weakest = suspects[np.argsort(influence[suspects])][: most - 1]
                unused[weakest] = unchanged(list(weakest[:, None]))
        return influence, inert, unused


def confirmed(
    model: FittedModel,
    runs: Ensemble,
    design: pd.DataFrame,
    series: Mapping[str, Measurements],
) -> FittedModel:
    """The model, judged by the last rows of ``design``, which were run at its `estimates`."""
    labels, outputs = design.index[-len(ROLES) :], {}
    for each in model.series:
        paired = pd.DataFrame(pair(runs, each.key, series[each.name])[1], runs.parameters.index)
        outputs[each.name] = paired.reindex(labels).to_numpy()
    table = design.loc[labels].set_axis(list(ROLES))
    with fitting():
        if offsets := [name for name in model.priors.names if name not in table]:
            table[offsets] = estimates(model)[offsets].to_numpy()
        confirming = confirm(model, table, outputs)
    return replace(model, confirming=confirming, runs=kept_runs(runs, design))


def with_search(model: FittedModel, record: SearchRecord) -> FittedModel:
    """The model with the record of its search, and the warnings of that and of its confirming runs."""
    model = replace(model, search=record)
    notices = (
        *self_check(model),
        *verification_notices(model),
        *search_notices(model),
        *model.notices,
    )
    return replace(model, notices=tuple(dict.fromkeys(notices)))


def calibrate_in_the_loop(
    campaign: Campaign,
    series: Mapping[str, Measurements],
    max_runs: int,
    settings: Settings,
    design: str = "sobol",
    progress: bool | str = False,
) -> FittedModel:
    """Spend at most ``max_runs``: a first design, batches that close in, and confirming runs."""
    priors = campaign.priors
    for measured in series.values():  # so that a setting which the preset refuses costs no run
        measured._under(settings.method)
    check_whole("max_runs", max_runs, 1)
    check_limit("runs", max_runs)
    count, limit = len(priors.names), max_runs - len(ROLES)
    if limit < count + _SPARE_RUNS:
        raise InputError(
            f"max_runs={max_runs} is too few for {count} parameters: the least is "
            f"{count + _SPARE_RUNS + len(ROLES)}, and {max(100, 30 * count)} work well."
        )
    loop, first = Loop(campaign, series, settings.seed), first_design_size(count, limit)
    rows = kept_design(priors, first, design, settings.seed, campaign.runner.folder).to_numpy()
    check_first_runs(campaign, rows, series)
    campaign.runner.progress = progress
    campaign.run(rows)
    campaign.runner.progress = False
    probes = min(
        max(_LEAST_PROBES, min(count, int(_PROBE_SHARE * max_runs))), limit - len(campaign)
    )
    advice, converged = loop.close_in(limit - probes, progress)
    influence, inert, unused = loop.screen(probes)
    for attempt in range(1, _MOST_FITS + 1):
        if not converged or attempt > 1:
            advice, converged = loop.close_in(limit, progress)
        model = calibrate_model(campaign.ensemble(), series, settings, progress)
        loop.add(estimates(model)[list(priors.names)].to_numpy())
        model = confirmed(model, campaign.ensemble(), campaign.design, series)
        assert model.confirming is not None
        if not disagrees(model.confirming) or attempt == _MOST_FITS or len(campaign) >= limit:
            break
        loop.add(
            propose_runs(model, min(_MENDING_RUNS, limit - len(campaign)), settings.seed).to_numpy()
        )
    stopped = "converged" if converged else "max_runs"
    figures = len(campaign), first, loop.batches, advice.error, advice.noise, advice.unexplored
    return with_search(model, SearchRecord(stopped, *figures, influence, inert, unused))
