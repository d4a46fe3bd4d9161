"""The rounds of a fleet: sample the members, fit the population to their sites, and sample them again under it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibro_jax._calibrator.batches import for_all
from calibro_jax._calibrator.posterior import Guide, Plan
from calibro_jax._calibrator.problem import LOG
from calibro_jax._calibrator.tuning import TEMPERATURES
from calibro_jax._data.noise import MAD_TO_SD
from calibro_jax._errors import Notice
from calibro_jax._fleet import all_shared
from calibro_jax._fleet.member_fits import MemberFits, Passes, rows_of, with_rows
from calibro_jax._fleet.population import (
    Layout,
    Population,
    normal_draws,
    predictive_moments,
    target_of,
)
from calibro_jax._fleet.sites import Sites
from calibro_jax._runtime.small_matrices import Normal
from calibro_jax._sampling import ais
from calibro_jax._sampling.estimate import Estimate
from calibro_jax._sampling.modes import LaplaceMode, mixture_on, search_modes

# Blocks of draws for each member, by the most members that get so many. A small fleet can afford more,
# and needs them, since fewer members average out each one's sampling error.
_BLOCKS = ((64, 16), (256, 8), (np.inf, 4))
_ROUND_PILOTS, _RETRY_PILOTS = 2, 10
_MOST_ROUNDS = 10
# The rounds end once no mean or sd of the population moves by this share of its posterior sd, nor the width of
# any member's prior by this share of itself. In a very large fleet, a part of the latter is near enough.
_SETTLED_MOVE, _SETTLED_WIDTH = 0.5, 0.1
# In sds of the cavities: how far a round may move an error's mean or widen any population, and how wide the
# population's draws may be. A τ near zero has a posterior that reaches furthest beyond its own RMS.
_LONGEST_STEP, _WIDEST_DRAW = 1.5, 3.0
_LEAST_STEP = 0.25  # of the way to the sites' mode
_LEAST_SITE_ESS = 15  # From fewer effective draws, a site could mislead the population.
_GUIDING_ESS, _FINAL_ESS = 400, 2000  # of the population
# A member does not belong if its readings are likelier under the priors alone than under the population, by so
# many times the number of members. By Markov's inequality, under one fleet in that many then loses a true member.
_ODDS_PER_MEMBER = 20.0
_FENCE = 5.0  # robust sds: where the model suits no member well, only one so far from the rest is set apart
_LEAST_MISFIT_RATIO = 4.0  # over the median member's, and likewise over the noise
_LEAST_SPREAD = 0.1  # in prior sds, of the first population


@dataclass(frozen=True, eq=False)
class Pooled:
    """What the rounds find. Arrays have a row for each member that was sampled."""

    fits: MemberFits  # of one that does not belong, under the priors alone
    log_evidence: Estimate
    belongs: np.ndarray
    log_odds: np.ndarray  # that it comes from the priors at large rather than from the population
    misfits: np.ndarray  # true for a member that the model misses far more than the others
    cavities: tuple[Normal, ...]
    sites: Sites | None = None  # of the first block
    populations: tuple[Population, ...] = ()  # draws, by block
    weights: tuple[np.ndarray, ...] = ()
    rounds: int = 0
    notices: tuple[Notice, ...] = ()


def _plan(count: int) -> Plan:
    blocks = next(blocks for most, blocks in _BLOCKS if count <= most)
    return Plan(blocks, 1 + (blocks > _BLOCKS[-1][1]), for_fleet=True)


def _retried(
    passes: Passes, plan: Plan, guides: Guide, fits: MemberFits, wanted: np.ndarray
) -> MemberFits:
    """Members whose weights are too uneven get a longer pilot, and then annealed chains."""
    annealed = replace(plan, most_blocks=_BLOCKS[-1][1], temperatures=TEMPERATURES)
    for stream, own in enumerate((plan, annealed), start=2):
        if not (chosen := wanted & fits.doubts.uneven & np.isfinite(fits.ess)).any():
            break
        again = passes.run(
            own,
            guides,
            chosen,
            stream,
            True,
            pilots=_RETRY_PILOTS,
            fresh=bool(guides.alone[chosen].all()),
        )[0]
        better = again.ess > fits.ess[chosen]
        fits = with_rows(fits, np.flatnonzero(chosen)[better], rows_of(again, better))
    return fits


def _alone(passes: Passes, plan: Plan, chosen: np.ndarray) -> MemberFits:
    """A row for each member that is ``chosen``, as a single fit would have it."""
    guides = for_all(Guide.unpooled(passes.problem), len(chosen))
    fits = passes.run(plan, guides, chosen, 1, True)[0]
    whole = rows_of(fits, np.maximum(np.cumsum(chosen) - 1, 0))
    return rows_of(_retried(passes, plan, guides, whole, chosen), chosen)


def _summed(fits: MemberFits, rows: np.ndarray) -> float:
    """Their ln evidences. The logarithm of an unbiased estimate is too low by half of its variance."""
    return float(np.sum((fits.log_evidences + fits.variances / 2)[rows]))


def each_alone(passes: Passes) -> Pooled:
    """With no population."""
    everyone = np.ones(len(passes.seeds), bool)
    fits = _alone(passes, _plan(len(everyone)), everyone)
    sound = is_sound(fits)
    evidence = Estimate(_summed(fits, sound), float(np.sqrt(fits.variances[sound].sum())))
    priors = for_all(Guide.unpooled(passes.problem).priors, len(everyone))
    return Pooled(fits, evidence, sound, np.full(len(sound), np.nan), _misfits(fits), priors)


def is_sound(fits: MemberFits) -> np.ndarray:
    """False for a member whose density was nowhere finite."""
    return np.isfinite(fits.log_evidences).all(1) & np.isfinite(fits.means[0]).all(1)


def _fence(values: np.ndarray) -> float:
    middle = np.nanmedian(values) if np.isfinite(values).any() else 0.0
    return float(middle + _FENCE * MAD_TO_SD * np.nan_to_num(np.nanmedian(np.abs(values - middle))))


def _misfits(alone: MemberFits) -> np.ndarray:
    sizes = np.log(np.maximum(np.where(is_sound(alone), alone.misfit, 1), 1))
    return sizes > max(_fence(sizes), np.median(sizes) + np.log(_LEAST_MISFIT_RATIO))


def _first_cavities(alone: MemberFits, sound: np.ndarray) -> list[Normal]:
    """From medians, which no bad member can move, and rather too wide."""
    found = []
    for means, covariances in zip(alone.means, alone.covariances):
        middle = np.median(means[sound], axis=0)
        spread = (MAD_TO_SD * np.median(np.abs(means[sound] - middle), axis=0)) ** 2
        spread += np.median(np.diagonal(covariances[sound], axis1=1, axis2=2), axis=0)
        found.append(
            for_all(Normal(middle, np.diag(np.sqrt(spread + _LEAST_SPREAD**2))), len(means))
        )
    return found


def _sites(cavities: Sequence[Normal], fits: MemberFits) -> list[Sites]:
    """A member that gave too little to go by gets a site that is flat."""
    usable, found = is_sound(fits) & (fits.ess >= _LEAST_SITE_ESS), []
    for block, cavity in enumerate(cavities):
        mean, covariance = np.asarray(fits.means[block]), fits.covariances[block]
        own = (
            usable
            & np.isfinite(covariance).all((1, 2))
            & (fits.variances[:, block] < 3 / _LEAST_SITE_ESS)
        )
        found.append(
            Sites.matching(
                cavity,
                np.where(own[:, None], mean, cavity.mean),
                np.where(own[:, None, None], covariance, cavity.root @ cavity.root.swapaxes(1, 2)),
                np.where(
                    is_sound(fits), fits.log_evidences[:, block] + fits.variances[:, block] / 2, 0
                ),
            )
        )
    return found


def _only(sites: Sites, kept: np.ndarray) -> Sites:
    """With a site that is 1 everywhere for each other member."""
    return Sites(*(each * kept.reshape(-1, *[1] * (each.ndim - 1)) for each in sites))


def _guides(cavities: Sequence[Normal], sites: Sequence[Sites], varying: np.ndarray) -> Guide:
    starts = []
    for cavity, own in zip(cavities, sites):
        mean, covariance = own.posterior(cavity.mean, cavity.root @ cavity.root.swapaxes(1, 2))
        covariance = (covariance + covariance.swapaxes(1, 2)) / 2 + 1e-14 * np.eye(mean.shape[1])
        starts.append(Normal(mean, np.linalg.cholesky(covariance)))
    no = np.zeros(len(mean), bool)
    return Guide(tuple(cavities), tuple(starts), no, no, for_all(varying, len(no)))


class _Damping:
    """Sites give the population's slope exactly, but its curvature only roughly, so a round can overshoot.

    How far the next step turns back shows by what factor, and the steps are shortened by that (a secant method).
    """

    def __init__(self) -> None:
        self.share, self.last = 1.0, np.empty(0)

    def taken(self, position: np.ndarray, mode: LaplaceMode, learn: bool = True) -> np.ndarray:
        """The position to move to."""
        step = mode.position - position
        if learn and self.last.size:
            pull = np.linalg.solve(mode.covariance, self.last)
            self.share = float(
                np.clip(
                    self.share / max(1 - pull @ step / (pull @ self.last + 1e-300), 0.5),
                    _LEAST_STEP,
                    1,
                )
            )
        self.last = step if learn else self.last
        return position + self.share * step


class _Block:
    """The population of the parameters, as the rounds have it so far."""

    def __init__(
        self,
        layout: Layout,
        regressors: np.ndarray,
        first: Normal,
        judged: int,
        generator: np.random.Generator,
    ) -> None:
        # The coordinates after these are a likelihood's own, and may wander where nothing fixes them.
        self.judged = judged
        self.layout, self.regressors, self.generator = (
            layout,
            regressors,
            generator,
        )
        self.anchor = self.position = layout.guess(first.mean[0], np.diag(first.root[0]))
        self.widths = np.diag(first.root[0])
        self.damping = _Damping()
        self.moments: tuple[np.ndarray, ...] = ()
        self.run: ais.AnnealedSample | None = None

    def fit(self, sites: Sites, ess: int = 0, exact: Any = None) -> bool:
        """By Laplace's method, or else by the sampler, to this ``ess``. True if it has hardly moved."""
        widest = self.widths * (_WIDEST_DRAW if ess else _LONGEST_STEP)
        target = target_of(
            self.layout,
            sites,
            self.regressors,
            np.array([0 * widest, np.inf * widest, widest]),
            self.anchor,
        )
        mode = max(
            search_modes(target, self.generator, [self.anchor], 0), key=lambda each: each.log_mass
        )
        self.log_evidence, draws = mode.log_mass, normal_draws(mode)
        self.position = self.damping.taken(self.anchor, mode, learn=not ess)
        self.weights = np.full(len(draws), 1 / len(draws))
        if ess:
            modes = [
                mode,
                *(search_modes(exact, self.generator, [mode.position], 4) if exact else ()),
            ][bool(exact) :]
            target = exact or target
            self.run = ais.sample(
                target, self.generator, ais.Effort(ess), mixture_on(target, modes)
            )
            draws, self.weights, self.log_evidence = (
                self.run.positions,
                self.run.weights,
                self.run.log_evidence.estimate,
            )
        self.draws = self.layout.population(
            draws if exact else draws + self.position - mode.position, np
        )
        before, self.moments = (
            self.moments,
            predictive_moments(self.draws, self.weights, self.regressors),
        )
        return bool(before) and self._is_still(*before)

    def _is_still(self, old: np.ndarray, old_unsure: np.ndarray, old_between: np.ndarray) -> bool:
        """Since those `predictive_moments`."""
        new, unsure, between = self.moments
        unsure, old_unsure = (np.diagonal(each, axis1=1, axis2=2) for each in (unsure, old_unsure))
        between, old_between = np.diag(between), np.diag(old_between)
        sds = np.linalg.norm(self.draws.root, axis=2)
        unsure_sd = self.weights @ (sds - self.weights @ sds) ** 2
        # A member's prior is as wide as the population and the doubt about it together.
        widening = np.log((between + unsure) / (old_between + old_unsure)) / 2
        still = (
            ((new - old) ** 2 < _SETTLED_MOVE**2 * unsure + (_SETTLED_WIDTH / 2) ** 2 * between)
            & (np.abs(widening) < _SETTLED_WIDTH)
            & (
                (np.sqrt(between) - np.sqrt(old_between)) ** 2
                <= _SETTLED_MOVE**2 * unsure_sd + (_SETTLED_WIDTH / 4) ** 2 * between
            )
        )
        return bool(still[:, : self.judged].all())

    def cavities(self, sites: Sites) -> Normal:
        """For the next round."""
        found = sites.cavities(*self.moments)
        self.widths = np.sqrt(np.sum(found.root**2, axis=2).mean(0))
        return found


class _ErrorBlock:
    """The population of one series' error under ``"auto"``, which is taken at its mode (empirical Bayes).

    The likelihood of a variance's logarithm is flat up to a cliff, and sites cannot see beyond where they were
    fitted. So each round moves only that far.
    """

    def __init__(self, layout: Layout, first: Normal, generator: np.random.Generator) -> None:
        self.layout, self.generator, self.damping = layout, generator, _Damping()
        self.reach = np.array([first.mean[0], np.diag(first.root[0])])
        self.position, self.weights = layout.guess(*self.reach), np.ones(1)

    def fit(self, sites: Sites) -> None:
        """By Laplace's method."""
        reach = np.array([self.reach[0], *[_LONGEST_STEP * self.reach[1]] * 2])
        target = target_of(self.layout, sites, np.ones((len(sites.at), 1)), reach, self.position)
        mode = max(
            search_modes(target, self.generator, [self.position], 0), key=lambda each: each.log_mass
        )
        self.position, self.log_evidence = self.damping.taken(self.position, mode), mode.log_mass
        found, size = self.layout.population(self.position, np), self.layout.dimension
        unsure = np.minimum(np.diag(mode.covariance)[:size], self.reach[1] ** 2 / 2)
        self.reach = np.array([found.coefficients[0], np.sqrt(np.diag(found.root) ** 2 + unsure)])
        self.draws = Population(self.reach[None, :1], np.diag(self.reach[1])[None])

    def cavities(self, count: int) -> Normal:
        """For the next round."""
        return for_all(Normal(self.reach[0], np.diag(self.reach[1])), count)


def pool(
    passes: Passes,
    layouts: Sequence[Layout],
    regressors: np.ndarray,
    generator: np.random.Generator,
    on_round: Callable[[str], object],
) -> Pooled:
    """``regressors`` (n, 1 + C) are ones and the members' standardised covariates."""
    count = len(regressors)
    plan, everyone = _plan(count), np.ones(count, bool)
    quick: dict[str, Any] = {"blocks": plan.most_blocks // 2}
    on_round("each member alone")
    guides = for_all(Guide.unpooled(passes.problem, centred=False), count)
    alone = passes.run(plan, guides, everyone, 0, **quick)[0]
    sound, misfits = is_sound(alone), _misfits(alone)
    if not sound.any():
        return each_alone(passes)
    cavities, sites = _first_cavities(alone, sound), _sites(guides.priors, alone)
    block = _Block(layouts[0], regressors, cavities[0], passes.problem.count, generator)
    others = [
        _ErrorBlock(layout, first, generator) for layout, first in zip(layouts[1:], cavities[1:])
    ]
    varying = 1.0 * np.isin(np.arange(passes.problem.count), layouts[0].varying)
    least_odds, belongs = np.log(_ODDS_PER_MEMBER * count), sound

    def judged(fits: MemberFits) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore"):
            factors = np.where(
                sound, alone.log_evidences.sum(1) - fits.log_evidences.sum(1), np.nan
            )
        log_odds = np.where(
            sound & ~is_sound(fits), np.inf, factors - max(least_odds, _fence(factors))
        )
        return log_odds, sound & (log_odds < 0) & ~misfits

    # The sites give so good a start for the error of bills that a large fleet saves its pilots.
    logs = any(each.settings.kind == LOG for each in passes.problem.series)
    rounds, settled, error_pilots = 0, False, 2 if logs or plan.error_blocks > 1 else 0
    while not settled and rounds < _MOST_ROUNDS:
        on_round(f"round {(rounds := rounds + 1)}")
        fits = passes.run(
            plan,
            _guides(cavities, sites, varying),
            everyone,
            0,
            **quick,
            pilots=_ROUND_PILOTS,
            error_pilots=max(error_pilots, int(rounds == 1)),
            fresh=False,
        )[0]
        before, sites, belongs = belongs, _sites(cavities, fits), judged(fits)[1]
        block.anchor = block.position
        settled = block.fit(_only(sites[0], belongs)) and np.mean(before != belongs) < 0.01
        cavities[0] = block.cavities(_only(sites[0], belongs))
        # The errors of the last round stay, since they are those that the population has settled under.
        for index, each in enumerate([] if settled else others, start=1):
            each.fit(_only(sites[index], belongs))
            cavities[index] = each.cavities(count)

    on_round("final draws")
    block.fit(_only(sites[0], belongs), _GUIDING_ESS)
    cavities[0] = block.cavities(_only(sites[0], belongs))
    guides, block.anchor = _guides(cavities, sites, varying), block.position
    fits, errors = passes.run(
        plan, guides, everyone, 1, True, error_pilots=error_pilots, fresh=False
    )
    fits = _retried(passes, plan, guides, fits, belongs)
    (log_odds, belongs), sites = judged(fits), _sites(cavities, fits)
    exact = (
        all_shared.exact_target(list(passes.batches), errors, belongs)
        if passes.with_errors
        else None
    )
    block.fit(_only(sites[0], belongs), _FINAL_ESS, exact)
    for each, own in zip(others, sites[1:]):
        each.fit(_only(own, belongs))
    run, total = block.run, block.log_evidence + sum(each.log_evidence for each in others)
    assert run is not None
    total += np.sum((fits.log_evidences[:, 0] - fits.log_integral)[belongs]) if exact else 0
    if not layouts[0].varying:
        drawn = run.resampled(fits.positions[0].shape[1], generator).astype(np.float32)
        fits.positions[0][:] = drawn
    if (apart := sound & ~belongs).any():
        fits = with_rows(fits, np.flatnonzero(apart), _alone(passes, plan, apart))
        total += _summed(fits, apart & is_sound(fits)) - least_odds * apart.sum()
    notices = run.shortfall("the population") + ([] if settled else [_unsettled()])
    se = np.sqrt(fits.variances[sound & is_sound(fits)].sum() + run.log_evidence.se**2)
    return Pooled(
        fits=fits._replace(
            doubts=fits.doubts._replace(rival=fits.doubts.rival | alone.doubts.rival)
        ),
        log_evidence=Estimate(float(total), float(se)),
        belongs=belongs,
        log_odds=log_odds,
        misfits=misfits,
        cavities=tuple(cavities),
        sites=_only(sites[0], belongs),
        populations=(block.draws, *(each.draws for each in others)),
        weights=(block.weights, *(each.weights for each in others)),
        rounds=rounds,
        notices=tuple(notices),
    )


def _unsettled() -> Notice:
    message = (
        f"The population was still moving after {_MOST_ROUNDS} rounds, so it and the members' intervals may be "
        "wrong. That happens where members are of two kinds, or fit in two ways. Split the fleet by kind, narrow "
        "the priors, or pass pool=False."
    )
    return Notice("population_unsettled", message, float(_MOST_ROUNDS))
