"""Bayes factors between variants."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._errors import InputError, Notice
from calibro_jax._inference.common_steps import on_common_steps
from calibro_jax._inference.fitted_model import FittedModel, FittedSeries
from calibro_jax._priors.priors import Priors
from calibro_jax._results.tables import rmse
from calibro_jax._sampling.estimate import Z_95, Estimate

# Each word with its largest log10 Bayes factor (Monari, section 2.4, table 1).
_VERDICTS = (("weak", 0.5), ("substantial", 1.0), ("strong", 2.0), ("decisive", np.inf))
_SAME_PRIOR = 0.04  # of its width: default priors are the designs' ranges, which differ by chance
_DISAGREEING_RMSE = 1.25  # beyond the 15% that widening may add to a variant's RMSE


def verdict(factor: Estimate) -> str:
    """The word for a log10 Bayes factor of 0 or more (Monari, section 2.4, table 1)."""
    if factor.hdi[0] <= 0:
        return "inconclusive"
    return next(word for word, ceiling in _VERDICTS if factor.estimate <= ceiling)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-9, atol=0)


def _difference(first: FittedModel, second: FittedModel) -> str | None:
    """Why two evidences are not densities of the same thing, if they are not."""
    if first.method != second.method:
        return f"methods ({first.method} and {second.method})"
    if len(first.series) != len(second.series):
        return "numbers of series"
    for pair in zip(*(sorted(r.series, key=lambda s: s.name) for r in (first, second))):
        a, b = (series.measured for series in pair)
        if not _same(a.observed[a._usable], b.observed[b._usable]):
            if pair[0].record.screened != pair[1].record.screened:
                return f'readings of {pair[0].name!r} (only one set suspect ones aside: give both outliers="keep")'
            return f"measurements of {pair[0].name!r}, or different gaps or readings left out"
        if not np.array_equal(a._censored[a._usable], b._censored[b._usable]):
            return f"limits for {pair[0].name!r}"
        if len({bool(series.working and series.working.counts) for series in pair}) > 1:
            return f"kinds of likelihood for {pair[0].name!r} (one is of counts, and the other is a density)"
        noises = (noise_prior(each) for each in (a, b))
        # Under another transform the noise has another scale, and is part of what is compared.
        alike = (
            a.transform == b.transform
            and pair[0].evidence_likelihood == pair[1].evidence_likelihood
        )
        if alike and not _same(
            *(np.append(n.weight[n.weight > 0], [n.sd, n.shape, n.rate]) for n in noises)
        ):
            return f"noise settings for {pair[0].name!r}"
        left, right = varying_conditions(a), varying_conditions(b)
        if a._as_published and (
            left.keys() != right.keys()
            or any(not np.allclose(left[k][a._usable], right[k][b._usable]) for k in left)
        ):
            return f"boundary conditions for {pair[0].name!r}"
    return None


def _fairness(models: Mapping[str, FittedModel]) -> list[Notice]:
    """Monari's two rules (section 2.4): as many runs each, and priors that differ by a shift."""
    notices = []
    # A search that has converged would gain nothing from more runs.
    sizes = {
        n: len(emulator.design)
        for n, r in models.items()
        if (emulator := r.series[0].overview or r.series[0].training)
        and not (r.search and r.search.stopped == "converged")
    }
    if len(set(sizes.values())) > 1:
        message = (
            f"The ensembles differ in size ({', '.join(f'{n}: {m}' for n, m in sizes.items())}). "
            "A coarser emulator can sway a close comparison: give each variant as many runs."
        )
        notices.append(Notice("unequal_runs", message, max(sizes.values()) / min(sizes.values())))
    return notices + unequal_priors({name: model.priors for name, model in models.items()})


def unequal_priors(priors: Mapping[str, Priors]) -> list[Notice]:
    """A warning for each parameter whose prior differs between variants by more than a shift."""
    notices = []
    shapes: dict[str, dict[str, np.ndarray]] = {}
    for variant, own in priors.items():
        quantiles = own.table.marginal_quantile(np.linspace(0.05, 0.95, 7))
        for name, column in zip(own.names, quantiles.T):
            shapes.setdefault(name, {})[variant] = column - column[3]
    for name, by_model in shapes.items():
        widths = {model: np.ptp(shape) for model, shape in by_model.items()}
        narrow, wide = min(widths, key=widths.__getitem__), max(widths, key=widths.__getitem__)
        if np.ptp(list(by_model.values()), axis=0).max() > _SAME_PRIOR * widths[wide]:
            ratio = float(widths[wide] / widths[narrow])
            message = (
                f"The prior of {name!r} changes shape between variants (it is {ratio:.2f} times as "
                f"wide in {wide!r} as in {narrow!r}). That alone can move a log10 Bayes factor by "
                f"{np.log10(ratio):.2f}: shift a prior between variants, but keep its width."
            )
            notices.append(Notice("unequal_priors", message, ratio))
    return notices


def _likelihood_notices(models: Mapping[str, FittedModel]) -> list[Notice]:
    def named(series: FittedSeries) -> str:
        exact = (
            series.measured._is_named
            and series.measured.noise_sd is not None
            and series.measured.noise_confidence is None
        )
        return series.evidence_likelihood + " with a known noise level" * exact

    used = {
        name: ", ".join(named(s) for s in sorted(m.series, key=lambda s: s.name))
        for name, m in models.items()
    }
    if len(set(used.values())) == 1:
        return []
    message = (
        f"These evidences are under different likelihoods ({'; '.join(f'{n}: {u}' for n, u in used.items())}), "
        "so the Bayes factors judge the likelihoods and their priors as well as the simulators. To choose "
        "between simulators, fit each again under one likelihood."
    )
    return [Notice("different_likelihoods", message, float(len(set(used.values()))))]


def bayes_factors(log_evidences: Mapping[str, Estimate]) -> pd.DataFrame:
    """Of the best variant over each, best first."""
    ranked, rows = sorted(log_evidences, key=lambda name: -log_evidences[name].estimate), []
    for name in ranked:
        own, top = log_evidences[name]._in_log10(), log_evidences[ranked[0]]._in_log10()
        is_best = name == ranked[0]
        factor = Estimate(top.estimate - own.estimate, 0.0 if is_best else np.hypot(top.se, own.se))
        word = "best" if is_best else verdict(factor)
        rows.append((factor.estimate, *factor.hdi, word, own.estimate, own.se))
    columns = ["log10_bayes_factor", "hdi_low", "hdi_high", "verdict", "log10_evidence", "se"]
    return pd.DataFrame(rows, pd.Index(ranked, name="model"), columns)


def compare_models(models: Mapping[str, FittedModel]) -> pd.DataFrame:
    """Bayes factors, best first (Monari, section 2.4, Model selection). Warnings are in ``attrs``."""
    given, models = models, on_common_steps(models)
    table = bayes_factors({name: model.log_evidence for name, model in models.items()})
    ranked, best = list(table.index), models[table.index[0]]
    for name in ranked:
        if reason := _difference(best, models[name]):
            raise InputError(
                f"{ranked[0]!r} and {name!r} were fitted with different {reason}, so their "
                "evidences cannot be compared. Fit both to the same Measurements, by one method."
            )
    notices = _likelihood_notices(models) + _fairness(models)
    if anew := [name for name in ranked if models[name] is not given[name]]:
        message = (
            f"The variants set aside different readings, so the evidence of {', '.join(map(repr, anew))} "
            "was computed again on the same ones: without those that any found suspect, unless "
            "another's runs bear them out. "
            "The comparison is fair. To choose the readings yourself, use `exclude`."
        )
        notices.append(Notice("suspect_readings", message, float(len(anew))))
    unsure = [name for name in ranked if any(w.code == "low_ess" for w in models[name].notices)]
    if unsure and len(models) > 1:
        message = (
            f"The sampler fell short for {', '.join(map(repr, unsure))}, so those intervals may be "
            "too narrow. Fit again with a larger `budget` before trusting a close result."
        )
        notices.append(Notice("low_ess", message, float(len(unsure))))
    for name in ranked[1:]:
        sway = (
            Z_95
            * np.hypot(best.evidence_emulator_sd, models[name].evidence_emulator_sd)
            / np.log(10)
        )
        if sway > max(table.loc[name, "log10_bayes_factor"], _VERDICTS[0][1]):
            message = (
                f"The emulators' own error could move the log10 Bayes factor of {ranked[0]!r} over "
                f"{name!r} by {sway:.2g}, and so reverse it. Add runs near both posteriors."
            )
            notices.append(Notice("emulator_sways", message, float(sway)))
    for name in ranked[1:]:
        pairs = zip(*(sorted(f.series, key=lambda s: s.name) for f in (best, models[name])))
        ratio = min(rmse(ours) / rmse(theirs) for ours, theirs in pairs)
        if ratio > _DISAGREEING_RMSE:
            message = (
                f"{ranked[0]!r} has the most evidence, but {ratio:.2f} times the RMSE of {name!r}: "
                "it follows fast changes better and the level worse. "
                "So neither is better in every way. Look at both residuals, and "
                "try a variant that has what each does well."
            )
            notices.append(Notice("rmse_disagrees", message, ratio))
            break
    table.attrs["warnings"] = tuple(notices)
    return table
