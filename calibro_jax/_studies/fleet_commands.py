"""What each command does with a study that has a ``[fleet]`` table."""

import argparse

from calibro_jax._errors import InputError
from calibro_jax._simulators.runner.cluster import dask_client
from calibro_jax._studies.fleet_checking import check_fleet_study
from calibro_jax._studies.fleet_retrofitting import fleet_questions
from calibro_jax._studies.fleet_running import run_fleet_study
from calibro_jax._studies.fleet_simulating import check_simulators, simulate_fleet_study
from calibro_jax._studies.likelihood_functions import with_likelihood_functions
from calibro_jax._studies.study_file import Study


def _refuse_flags(study: Study, options: argparse.Namespace) -> None:
    if options.command in ("ask", "tell"):
        raise InputError(
            f"A fleet has no `{options.command}`. Name its simulator, or give its runs as tables."
        )
    if study.method == "paper":
        raise InputError(
            'The paper\'s method is for one record, so a fleet needs the method "robust".'
        )
    if getattr(options, "propose", 0):
        raise InputError("--propose is for one record. A fleet's `max_runs` places its runs.")
    if getattr(options, "model_draws", 0):
        raise InputError(
            "--model-draws is for one record. In Python, pass fleet[name] to cj.write_model."
        )


def fleet_command(study: Study, options: argparse.Namespace) -> str:
    """Returns what is to be printed."""
    _refuse_flags(study, options)
    check_simulators(study)
    fleet_questions(study)  # A slip there should not show only after the runs.
    if options.command == "check":
        return check_fleet_study(study, options.out or options.study.parent)
    may_simulate, progress = options.command == "simulate" or options.simulate, not options.quiet
    study = with_likelihood_functions(study, may_simulate)
    with dask_client(options.scheduler) as client:
        lines = (
            simulate_fleet_study(study, options.workers, client, progress) if may_simulate else []
        )
        if options.command != "simulate":
            lines.append(
                run_fleet_study(
                    study,
                    options.out,
                    client=client,
                    progress=progress,
                    may_simulate=may_simulate,
                    workers=options.workers,
                )
            )
        elif not lines:
            raise InputError(
                f"No model in {options.study} names a simulator. Add a [models.NAME.simulate] table."
            )
    return "\n".join(lines)
