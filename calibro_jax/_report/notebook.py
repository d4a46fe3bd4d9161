"""A fit as a notebook shows it."""

from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report import corrected_words, words
from calibro_jax._report.guideline_words import describe_guideline
from calibro_jax._report.simulator_words import describe_simulator
from calibro_jax._report.templating import template
from calibro_jax._results.noise import describe_likelihood


def fit_fragment(model: FittedModel) -> str:
    """A fit's tables and warnings, for a notebook."""
    return template("fit.html").render(
        method=model.method,
        evidence=model.log_evidence._in_log10(),
        ess=model.posterior.ess,
        parameters=words.parameter_table(model),
        advice=corrected_words.describe_correction(model),
        side_by_side=corrected_words.side_by_side(model),
        likelihood=list(map(describe_likelihood, model.series)),
        noise=words.noise_rows(model),
        causes=words.cause_table(model),
        simulator=describe_simulator(model) + describe_guideline(model),
        error=words.describe_error(model),
        warnings=[(notice.code, notice.message) for notice in model.notices],
    )


def corrected_fragment(model: FittedModel) -> str:
    """A fit's correction, likewise."""
    return template("corrected.html").render(
        advice=corrected_words.describe_correction(model),
        side_by_side=corrected_words.side_by_side(model),
    )
