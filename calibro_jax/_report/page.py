"""``report.html``, and a fit as a notebook shows it."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from calibro_jax._analysis.comparison import compare_quietly
from calibro_jax._analysis.fit import Fit
from calibro_jax._analysis.prediction import Prediction
from calibro_jax._analysis.sensitivity import Sobol
from calibro_jax._data.noise import noise_prior
from calibro_jax._files.atomic import write_atomically
from calibro_jax._report import words


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("calibro_jax._report")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def _figure(
    caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any
) -> dict[str, Any]:
    from calibro_jax._report.axes import off_screen

    buffer = io.BytesIO()
    with off_screen(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = np.ravel(draw(*arguments, **options))[0].figure
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    width = round(96 * figure.get_figwidth())
    return {"caption": caption, "png": base64.b64encode(buffer.getvalue()).decode(), "width": width}


def sobol_by_series(fit: Fit) -> dict[str, Sobol]:
    """Each series' indices, or none for a loaded fit that lacks its simulator."""
    if not fit._can_simulate:
        return {}
    found = fit.sobol()
    return found if isinstance(found, dict) else {fit._record.series[0].name: found}


def _section(
    name: str, fit: Fit, held_out: Mapping[str, Prediction], sobol: Mapping[str, Sobol]
) -> dict[str, Any]:
    from calibro_jax import plots

    series, causes = fit._record.series, fit.attribution
    explaining = []
    if causes["r2"].notna().any():
        explaining.append(
            _figure(
                "How much of the discrepancy each condition explains alone.", plots.attribution, fit
            )
        )
    if causes["confirmed"].any():
        explaining.append(
            _figure("Measured minus simulated, against each confirmed cause.", plots.effects, fit)
        )
    parameters = [
        _figure("Prior (grey), posterior (blue) and 95% HDI (bar).", plots.posterior, fit)
    ]
    if len(fit.parameter_names) > 1:
        parameters.append(
            _figure("Posterior draws. A narrow slant is a trade-off.", plots.pairs, fit)
        )
    checks = [
        _figure(f"The emulator of {s.name}, on runs left out.", plots.emulator, fit, series=s.name)
        for s in series
        if s.training
    ]
    scores = [
        {
            "series": key,
            "RMSE": f"{s['rmse']:.3g}",
            "CV(RMSE)": f"{s['cv_rmse']:.1%}",
            "NMBE": f"{s['nmbe']:+.1%}",
            "in the 95% band": f"{s['coverage']:.0%}",
        }
        for key, prediction in held_out.items()
        if (s := prediction.scores)
    ]
    notices = dict.fromkeys([*fit.warnings, *(w for p in held_out.values() for w in p.warnings)])
    return {
        "name": name,
        "warnings": [(notice.code, notice.message) for notice in notices],
        "error": words.describe_error(fit),
        "fits": [
            _figure(f"The fit to {s.name}.", plots.prediction, fit, series=s.name) for s in series
        ],
        "parameters": words.parameter_table(fit),
        "parameter_figures": parameters,
        "causes": words.cause_table(fit),
        "cause_figures": explaining,
        "scores": pd.DataFrame(scores),
        "held_out": [
            _figure(f"The prediction of {key}, which was not fitted.", plots.prediction, p)
            for key, p in held_out.items()
        ],
        "sobol": [
            (
                indices.overall.clip(0, 1)
                .map("{:.2f}".format)
                .rename(columns={"first_order": "first order"})
                .reset_index(),
                _figure(f"What {key} depends on, over the priors.", plots.sobol, indices),
            )
            for key, indices in sobol.items()
        ],
        "checks": [*checks, _figure("The annealing path of each density.", plots.annealing, fit)],
    }


def _inputs(fits: Mapping[str, Fit]) -> pd.DataFrame:
    rows = []
    for name, fit in fits.items():
        for series in fit._record.series:
            noise = noise_prior(series.measured, fit._paper)
            training = series.training
            rows.append(
                {
                    "variant": name,
                    "series": series.name,
                    "steps used": f"{series.measured._usable.sum()} of {len(series.measured)}",
                    "noise sd": f"{noise.sd:.3g}" + ("" if noise.stated else " (estimated)"),
                    "runs": len(training.design) if training else "direct",
                    "components": series.basis.shape[1],
                    "emulator RMSE": f"{training.loo_rmse:.2g}" if training else "",
                }
            )
    return pd.DataFrame(rows)


def render(
    fits: Mapping[str, Fit],
    title: str,
    held_out: Mapping[str, Mapping[str, Prediction]],
    sobol: Mapping[str, Mapping[str, Sobol]],
    files: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> str:
    """The whole page."""
    from calibro_jax import plots

    comparison = compare_quietly(fits)
    record = fits[comparison.index[0]]._record
    return (
        _templates()
        .get_template("report.html")
        .render(
            title=title,
            answer=words.answer(fits, comparison),
            comparison=words.comparison_table(fits, comparison),
            evidence=[_figure("Beyond the dotted line, decisively worse.", plots.evidence, fits)]
            if len(fits) > 1
            else [],
            sections=[
                _section(n, fits[n], held_out.get(n, {}), sobol[n]) for n in comparison.index
            ],
            inputs=_inputs(fits),
            files=files,
            notes=notes,
            record=record,
        )
    )


def write_report(
    fits: Fit | Mapping[str, Fit],
    path: str | os.PathLike[str],
    *,
    title: str = "Calibration",
    predictions: Mapping[str, Prediction | Mapping[str, Prediction]] | None = None,
) -> None:
    """Write one self-contained page about a fit, or about a dict of variants.

    ``predictions`` holds what ``fit.predict`` gave for held-out series, by the variant's name. A
    single fit is called ``"model"``.
    """
    fits = {"model": fits} if isinstance(fits, Fit) else fits
    compare_quietly(fits)
    held_out = {
        name: {p.name: p} if isinstance(p, Prediction) else p
        for name, p in (predictions or {}).items()
    }
    write_atomically(
        path, render(fits, title, held_out, {n: sobol_by_series(f) for n, f in fits.items()})
    )


def fit_fragment(fit: Fit) -> str:
    """A fit's tables and warnings, for a notebook."""
    return (
        _templates()
        .get_template("fit.html")
        .render(
            fit=fit,
            parameters=words.parameter_table(fit),
            causes=words.cause_table(fit),
            error=words.describe_error(fit),
            warnings=[(notice.code, notice.message) for notice in fit.warnings],
        )
    )
