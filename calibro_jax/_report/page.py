"""``report.html``."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from calibro_jax._data.noise import noise_prior
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report import (
    client_tables,
    corrected_words,
    figures,
    simulator_words,
    term_figures,
    words,
)
from calibro_jax._report.agreement import agreement
from calibro_jax._report.embedding import embedded
from calibro_jax._report.guideline_words import describe_guideline, guideline_rows
from calibro_jax._report.metered_page import metered_section
from calibro_jax._report.metered_table import MeteredSavings
from calibro_jax._report.savings_words import (
    describe_savings,
    once,
    savings_rows,
    warnings_of,
)
from calibro_jax._report.settings import ReportSettings
from calibro_jax._report.templating import template
from calibro_jax._results import tables
from calibro_jax._results.acceptance import called
from calibro_jax._results.corrected import terms_of
from calibro_jax._results.noise import describe_likelihood
from calibro_jax._results.prediction import Prediction, predict_fitted
from calibro_jax._results.savings import is_supported
from calibro_jax._results.sensitivity import Sobol
from calibro_jax._time.clock import is_monthly


def _section(
    name: str,
    model: FittedModel,
    held_out: Mapping[str, Prediction],
    sobol: Mapping[str, Sobol],
    best: bool,
) -> dict[str, Any]:
    """The fit of the ``best`` variant to a log is already shown above."""
    series, causes = model.series, tables.attribution(model)
    explaining = []
    if causes["r2"].notna().any():
        explaining.append(
            embedded(
                "How much of the discrepancy each condition explains alone.",
                figures.attribution,
                model,
            )
        )
    if causes["confirmed"].any():
        explaining.append(
            embedded(
                "Measured minus simulated, against each confirmed cause.", figures.effects, model
            )
        )
    parameters = [
        embedded("Prior (grey), posterior (blue) and 95% HDI (bar).", figures.posterior, model)
    ]
    if len(model.priors.names) > 1:
        parameters.append(
            embedded("Posterior draws. A narrow slant is a trade-off.", figures.pairs, model)
        )
    checks = [
        embedded(f"The emulator of {s.name}, on runs left out.", figures.emulator, s)
        for s in series
        if s.training
    ]
    notices = dict.fromkeys([*model.notices, *(w for p in held_out.values() for w in p.warnings)])
    return {
        "name": name,
        "warnings": [(notice.code, notice.message) for notice in notices],
        "error": words.describe_error(model),
        "fits": [
            embedded(f"The fit to {called(s.name)}.", figures.prediction, predict_fitted(s))
            for s in series
            if not best or is_monthly(s.measured.time)
        ],
        "record": [
            f"{s.name}: " * (len(series) > 1) + note for s in series for note in s.record.notes
        ],
        "suspects": [words.suspect_table(s.name, s.record) for s in series],
        "parameters": words.parameter_table(model),
        "parameter_figures": parameters,
        "likelihood": list(map(describe_likelihood, series)),
        "noise": words.noise_rows(model),
        "simulator": simulator_words.describe_simulator(model),
        "confirming": simulator_words.confirming_table(model),
        "screening": simulator_words.screening_table(model),
        "causes": words.cause_table(model),
        "cause_figures": explaining,
        "guideline_table": guideline_rows(model),
        "guideline": describe_guideline(model),
        "advice": corrected_words.describe_correction(model),
        "side_by_side": corrected_words.side_by_side(model),
        "terms": [
            embedded(
                f"What the simulator lacks in {s.name}, with its 95% band: over time, and against each cause.",
                partial(term_figures.missing_term, s),
                term,
            )
            for s, term in terms_of(model)
            if term.shapes.causes
        ],
        "scores": client_tables.held_out_rows(held_out),
        "held_out": [
            embedded(f"The prediction of {key}, which was not fitted.", figures.prediction, p)
            for key, p in held_out.items()
        ],
        "sobol": [
            (
                indices.overall.clip(0, 1)
                .map("{:.2f}".format)
                .rename(columns={"first_order": "first order"})
                .reset_index(),
                embedded(f"What {key} depends on, over the priors.", figures.sobol, indices),
            )
            for key, indices in sobol.items()
        ],
        "checks": [
            *checks,
            embedded("The annealing path of each density.", figures.annealing, model),
        ],
    }


def _inputs(models: Mapping[str, FittedModel]) -> pd.DataFrame:
    rows = []
    for name, model in models.items():
        for series in model.series:
            noise = noise_prior(series.measured)
            training, transform = series.training, series.measured.transform
            scale = f" in the {transform}" if transform else ""
            among = f" of {len(series.overview.design)}" if series.overview else ""
            rows.append(
                {
                    "variant": name,
                    "series": series.name,
                    "steps used": f"{series.measured._usable.sum()} of {len(series.measured)}",
                    "noise sd": "see the likelihood"
                    if series.measured._is_named and not noise.stated
                    else f"{noise.sd:.3g}{scale}" + ("" if noise.stated else " (estimated)"),
                    "runs": f"{len(training.design)}{among}" if training else "direct",
                    "components": (training or series).basis.shape[1],
                    "emulator RMSE": f"{series.loo_rmse:.2g}" if training else "",
                }
            )
    return pd.DataFrame(rows)


def render(
    models: Mapping[str, FittedModel],
    comparison: pd.DataFrame,
    settings: ReportSettings,
    held_out: Mapping[str, Mapping[str, Prediction]],
    sobol: Mapping[str, Mapping[str, Sobol]],
    files: Sequence[str] = (),
    notes: Sequence[str] = (),
    savings: pd.DataFrame | None = None,
    metered: MeteredSavings | None = None,
) -> str:
    """The whole page."""
    best = models[comparison.index[0]]
    answer = words.answer(models, comparison, held_out.get(comparison.index[0]))
    sections = [
        _section(name, models[name], held_out.get(name, {}), sobol[name], rank == 0)
        for rank, name in enumerate(comparison.index)
    ]
    of_savings = warnings_of(savings, metered)
    supported = is_supported(savings, answer.passes)
    return template("report.html").render(
        title=settings.title,
        text=settings.paragraphs,
        answer=answer,
        agreement=agreement(best),
        parameters=client_tables.parameter_rows(best, settings),
        parameter_note=client_tables.parameter_note(best),
        savings=savings_rows(savings, supported),
        savings_notes=describe_savings(savings),
        savings_pass=supported,
        metered=metered_section(metered),
        worth=client_tables.worth_section(savings, metered, settings.rates),
        comparison=words.comparison_table(models, comparison),
        warnings=settings.labelled(once(*answer.warnings, *sections[0]["warnings"], *of_savings)),
        evidence=[embedded("Beyond the dotted line, decisively worse.", figures.evidence, models)]
        if len(models) > 1
        else [],
        sections=sections,
        inputs=_inputs(models),
        files=files,
        notes=notes,
        record=best,
    )
