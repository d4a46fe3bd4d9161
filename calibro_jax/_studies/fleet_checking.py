"""``calibro-jax check`` of a fleet: its tables read as they would be for a fit, and shown."""

from pathlib import Path

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._report.fleet_check import CheckedFleet, describe_fleet_check, render_fleet_check
from calibro_jax._studies.checking import describe_runs, notes_of
from calibro_jax._studies.fleet_inputs import read_fleet_inputs
from calibro_jax._studies.fleet_retrofitting import fleet_questions, with_runs
from calibro_jax._studies.simulating import Unsimulated, check_fresh
from calibro_jax._studies.study_file import Study


def check_fleet_study(study: Study, out: Path) -> str:
    """Write ``check.html`` into ``out``. Returns the summary. No program is started."""
    ready, models = {}, []
    for variant in study.variants:
        try:
            for part in variant.parts:
                check_fresh(part)
            ready[variant.name] = variant
        except Unsimulated as error:
            models.append(str(error))
    inputs, questions = read_fleet_inputs(study, ready), fleet_questions(study)
    warnings = []
    for name, source in inputs.sources.items():
        if name in questions:
            with_runs(study, questions[name], source)
        for part, runs in zip(ready[name].parts, source.ensembles.values()):
            known = f" Known for each member: {', '.join(runs.inputs)}." * bool(runs.inputs)
            models.append(describe_runs(part.name, runs) + known)
            warnings += runs._notices
    checked = CheckedFleet(
        study.report.title,
        inputs.records.measured,
        inputs.records.members.numbers,
        models,
        list(dict.fromkeys(warnings)),
        notes_of(
            study, [runs for each in inputs.sources.values() for runs in each.ensembles.values()]
        ),
    )
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    try:
        write_atomically(out / "check.html", render_fleet_check(checked))
        closing = f"Every member is listed in {out / 'check.html'}"
    except OSError as error:
        closing = f"The page could not be written ({error}). Give --out another folder."
    return f"{describe_fleet_check(checked)}\n\n{closing}"
