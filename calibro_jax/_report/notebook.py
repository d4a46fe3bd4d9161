"""A fit as a notebook shows it."""

from calibro_jax._fleet.records import FleetModel
from calibro_jax._inference.fitted_model import FittedModel
from calibro_jax._report import corrected_words, fleet_words, words
from calibro_jax._report.guideline_words import describe_guideline
from calibro_jax._report.simulator_words import describe_simulator
from calibro_jax._report.templating import template
from calibro_jax._results.fleet.tables import members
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


def fleet_fragment(model: FleetModel) -> str:
    """A fleet's counts, population, causes and warnings, likewise."""
    return template("fleet.html").render(
        evidence=model.log_evidence._in_log10(),
        counts=fleet_words.describe_counts(members(model)),
        population=fleet_words.population_table(model),
        lines=[fleet_words.describe_population(model), *fleet_words.describe_causes(model)],
        warnings=[(notice.code, notice.message) for notice in model.notices],
    )


def corrected_fragment(model: FittedModel) -> str:
    """A fit's correction, likewise."""
    return template("corrected.html").render(
        advice=corrected_words.describe_correction(model),
        side_by_side=corrected_words.side_by_side(model),
    )
