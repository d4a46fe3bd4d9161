"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import argparse
import signal
import sys
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from calibro_jax._errors import InputError, check_whole, printable
from calibro_jax._simulators.runner.cluster import dask_client
from calibro_jax._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="calibro-jax",
        description="Find a simulator's parameters, why it still misses, and which variant to keep.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        each = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        each.add_argument("--quiet", action="store_true", help="show no progress bars")
        return each

    demo = command(
        "demo", "Run the paper's synthetic experiment, and write its files as a template."
    )
    run = command("run", "Calibrate and compare the models of a study file.")
    calibrate = command("calibrate", "Calibrate one model from files in the format of Calibro.")
    simulate = command("simulate", "Run the simulators that a study file names.")
    ask = command("ask", "Print the runs that a study's model needs next, for you to make.")
    tell = command("tell", "Hand in the results of runs that `ask` gave.")
    for each in (ask, tell):
        each.add_argument("study", type=Path, metavar="STUDY.toml")
        each.add_argument("--model", metavar="NAME", help="needed if several have max_runs")
        each.add_argument(
            "--simulate",
            action="store_true",
            help="load any likelihood that is code",
        )
    ask.add_argument(
        "--count", type=int, metavar="N", help="how many; default: the open runs, or a batch"
    )
    tell.add_argument(
        "files", type=Path, nargs="*", metavar="FILE", help="a file per run, or tables of runs"
    )
    tell.add_argument(
        "--failed", type=int, nargs="+", default=[], metavar="N", help="runs that gave no result"
    )
    tell.add_argument(
        "--replace", action="store_true", help="overwrite results that were told before"
    )
    check = command("check", "Read a study's files, fit nothing, and show what was understood.")
    check.add_argument("study", type=Path, metavar="STUDY.toml")
    check.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for check.html; default: the study's"
    )
    check.add_argument("--method", choices=("robust", "paper"), help="default: the study's")
    for each in (demo, run, calibrate):
        each.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="the folder for the results"
        )
        each.add_argument("--seed", type=int, metavar="N", help="default: 0")
        each.add_argument("--method", choices=("robust", "paper"), help="default: robust")
        each.add_argument(
            "--propose",
            type=int,
            default=0,
            metavar="N",
            help="write N further runs per model to a CSV",
        )
    for each in (run, simulate):
        each.add_argument("study", type=Path, metavar="STUDY.toml")
        each.add_argument(
            "--workers", type=int, metavar="N", help="simulator runs at once; default: one per core"
        )
        each.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")
    run.add_argument(
        "--simulate",
        action="store_true",
        help="run the simulators and any other code that the study names",
    )
    run.add_argument(
        "--model-draws",
        type=int,
        default=0,
        metavar="N",
        help="also write each model's template at N posterior draws",
    )

    flag = calibrate.add_argument
    flag(
        "-o",
        "--obs",
        required=True,
        metavar="CSV",
        help="measurements; a comma list is several series",
    )
    flag(
        "-s",
        "--sims",
        required=True,
        metavar="CSV",
        help="simulated series, a column per run; one file per series",
    )
    flag(
        "-i", "--inputs", required=True, type=Path, metavar="CSV", help="parameters, a row per run"
    )
    flag("-b", "--bc", metavar="CSV", help="boundary conditions; one file per series")
    flag("-c", "--name", default="model", help="what to call the model")
    flag("--noise-sd", metavar="SD", help="the noise level of each series; default: estimated")
    flag(
        "--angle",
        action="append",
        default=[],
        metavar="NAME",
        help="a boundary condition in degrees; repeatable",
    )
    flag = calibrate.add_argument_group("for files that are ambiguous").add_argument
    flag("--runs-in", choices=("rows", "columns"))
    flag("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    flag("--delimiter", choices=(",", ";", "\t", "|", " "), metavar="MARK")
    flag("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February")
    flag("--encoding")
    flag("--timezone")
    flag("--year", type=int)
    flag("--sheet")
    flag(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="marks a missing value; repeatable",
    )
    return parser


def _execute(options: argparse.Namespace) -> str:
    # Imported here so that --help and a mistyped flag answer at once.

    from calibro_jax._studies.calibro import calibro_study
    from calibro_jax._studies.campaigns import ask_study, tell_study, write_told_tables
    from calibro_jax._studies.checking import check_study
    from calibro_jax._studies.demo import write_demo
    from calibro_jax._studies.fleet_commands import fleet_command
    from calibro_jax._studies.likelihood_functions import with_likelihood_functions
    from calibro_jax._studies.retrofitting import questions_of
    from calibro_jax._studies.running import run_study
    from calibro_jax._studies.simulating import simulate_study
    from calibro_jax._studies.study_file import read_study

    flags = vars(options)
    check_whole("--seed", flags.get("seed") or 0, 0)
    check_whole("--propose", flags.get("propose", 0), 0)
    check_whole("--model-draws", flags.get("model_draws", 0), 0)
    if options.command == "calibrate":
        study = calibro_study(options)
    else:
        study = read_study(write_demo(options.out) if options.command == "demo" else options.study)
    study = replace(
        study, **{key: flags[key] for key in ("seed", "method") if flags.get(key) is not None}
    )
    if study.fleet is not None:
        return fleet_command(study, options)
    questions_of(study)  # A slip there should not show only after the fits.
    if options.command in ("ask", "tell"):
        study = with_likelihood_functions(study, options.simulate)
        if options.command == "ask":
            return ask_study(study, options.model, options.count, not options.quiet)
        return tell_study(study, options.model, options.files, options.failed, options.replace)
    if options.command == "check":
        write_told_tables(study)
        return check_study(study, options.out or options.study.parent)
    study, lines = (
        with_likelihood_functions(
            study, options.command == "simulate" or flags.get("simulate", False)
        ),
        [],
    )
    with dask_client(flags.get("scheduler")) as client:
        if options.command == "simulate" or flags.get("simulate"):
            lines = simulate_study(study, options.workers, client, not options.quiet)
            if not lines and options.command == "simulate":
                raise InputError(
                    f"No model in {options.study} names a simulator. Add a [models.NAME.simulate] table."
                )
        if options.command != "simulate":
            write_told_tables(study)
            lines.append(
                run_study(
                    study,
                    options.out,
                    client=client,
                    progress=not options.quiet,
                    propose=options.propose,
                    model_draws=flags.get("model_draws", 0),
                    may_simulate=flags.get("simulate", False),
                    workers=flags.get("workers"),
                )
            )
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # A console's code page may lack ± or ².
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        options = _parser().parse_args(arguments)
        if arguments is None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(printable(_execute(options)))
    except InputError as error:
        print(printable(f"calibro-jax: {error}"), file=sys.stderr)
        return 2
    except (KeyboardInterrupt, OSError) as error:
        reason = error if isinstance(error, OSError) else "interrupted"
        print(
            f"calibro-jax: {reason}. Finished runs and fits are kept: run the command again to go on.",
            file=sys.stderr,
        )
        return 1
    return 0
