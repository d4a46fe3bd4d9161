"""Bayes factors between variants."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.records import FitRecord
from calibro_jax._analysis.tables import rmse
from calibro_jax._data.noise import noise_prior
from calibro_jax._data.pairing import varying_conditions
from calibro_jax._errors import InputError, Notice
from calibro_jax._sampling.ais import Estimate


def verdict(factor: Estimate) -> str:
    """The paper's word for a log10 Bayes factor that is not negative."""
    if factor.hdi[0] <= 0:
        return "inconclusive"
    scale = (("weak", 0.5), ("substantial", 1.0), ("strong", 2.0), ("decisive", np.inf))
    return next(word for word, ceiling in scale if factor.estimate <= ceiling)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-9, atol=0)


def _difference(first: FitRecord, second: FitRecord) -> str | None:
    """Why two evidences are not densities of the same thing, if they are not."""
    if first.method != second.method:
        return f"methods ({first.method} and {second.method})"
    if len(first.series) != len(second.series):
        return "numbers of series"
    paper = first.method == "paper"
    for pair in zip(*(sorted(r.series, key=lambda s: s.name) for r in (first, second))):
        a, b = (series.measured for series in pair)
        if not _same(a.observed[a._usable], b.observed[b._usable]):
            return f"measurements of {pair[0].name!r}, or different gaps in them"
        noises = (noise_prior(each, paper) for each in (a, b))
        if not _same(*(np.append(n.weight[n.weight > 0], [n.sd, n.shape, n.rate]) for n in noises)):
            return f"noise settings for {pair[0].name!r}"
        left, right = varying_conditions(a), varying_conditions(b)
        if paper and (
            left.keys() != right.keys()
            or any(not np.allclose(left[k][a._usable], right[k][b._usable]) for k in left)
        ):
            return f"boundary conditions for {pair[0].name!r}"
    return None


def _fairness(records: dict[str, FitRecord]) -> list[Notice]:
    """The paper's two rules: ensembles of one size, and priors that differ only by a shift."""
    notices = []
    sizes = {
        n: len(r.series[0].training.design) for n, r in records.items() if r.series[0].training
    }
    if len(set(sizes.values())) > 1:
        message = (
            f"The ensembles differ in size ({', '.join(f'{n}: {m}' for n, m in sizes.items())}). "
            "A coarser emulator can sway a close comparison: give each variant as many runs."
        )
        notices.append(Notice("unequal_runs", message, max(sizes.values()) / min(sizes.values())))
    shapes: dict[str, dict[str, np.ndarray]] = {}
    for model, record in records.items():
        quantiles = record.priors.table.quantile(np.linspace(0.05, 0.95, 7)[:, None])
        for name, column in zip(record.priors.names, quantiles.T):
            shapes.setdefault(name, {})[model] = column - column[3]
    for name, by_model in shapes.items():
        widths = {model: np.ptp(shape) for model, shape in by_model.items()}
        narrow, wide = min(widths, key=widths.__getitem__), max(widths, key=widths.__getitem__)
        # Default priors are the ranges of the designs, which differ a little by chance.
        if np.ptp(list(by_model.values()), axis=0).max() > 0.04 * widths[wide]:
            ratio = float(widths[wide] / widths[narrow])
            message = (
                f"The prior of {name!r} changes shape between variants (it is {ratio:.2f} times as "
                f"wide in {wide!r} as in {narrow!r}). That alone can move a log10 Bayes factor by "
                f"{np.log10(ratio):.2f}: shift a prior between variants, but keep its width."
            )
            notices.append(Notice("unequal_priors", message, ratio))
    return notices


def compare_quietly(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """`compare`, with the warnings kept but not raised."""
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise InputError('compare takes a dict of fits, such as {"sealed": fit_a, "leaky": fit_b}.')
    ranked = sorted(fits, key=lambda name: -fits[name].log10_evidence.estimate)
    best, rows = fits[ranked[0]], []
    for name in ranked:
        if reason := _difference(best._record, fits[name]._record):
            raise InputError(
                f"{ranked[0]!r} and {name!r} were fitted with different {reason}, so their "
                "evidences cannot be compared. Fit both to the same Measurements, by one method."
            )
        own, top = fits[name].log10_evidence, best.log10_evidence
        is_best = name == ranked[0]
        factor = Estimate(top.estimate - own.estimate, 0.0 if is_best else np.hypot(top.se, own.se))
        word = "best" if is_best else verdict(factor)
        rows.append((factor.estimate, *factor.hdi, word, own.estimate, own.se))
    columns = ["log10_bayes_factor", "hdi_low", "hdi_high", "verdict", "log10_evidence", "se"]
    table = pd.DataFrame(rows, pd.Index(ranked, name="model"), columns)
    notices = _fairness({name: fit._record for name, fit in fits.items()})
    unsure = [name for name in ranked if any(w.code == "low_ess" for w in fits[name].warnings)]
    if unsure and len(fits) > 1:
        message = (
            f"The sampler fell short for {', '.join(map(repr, unsure))}, so those intervals may be "
            "too narrow. Fit again with a larger `budget` before trusting a close result."
        )
        notices.append(Notice("low_ess", message, float(len(unsure))))
    for name in ranked[1:]:
        pairs = zip(*(sorted(f._record.series, key=lambda s: s.name) for f in (best, fits[name])))
        ratio = min(rmse(ours) / rmse(theirs) for ours, theirs in pairs)
        if ratio > 1.25:
            message = (
                f"{ranked[0]!r} has the most evidence, but {ratio:.2f} times the RMSE of {name!r}: "
                "it follows fast changes better and the level worse. Look at both residuals, and "
                "try a variant that has what each does well."
            )
            notices.append(Notice("rmse_disagrees", message, ratio))
            break
    table.attrs["warnings"] = tuple(notices)
    return table


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank variants by their evidence, best first.

    Each row has the log10 Bayes factor of the best variant over this one, its 95% HDI and a
    verdict. Warnings are kept in ``attrs["warnings"]``.
    """
    table = compare_quietly(fits)
    for notice in table.attrs["warnings"]:
        notice._emit()
    return table
