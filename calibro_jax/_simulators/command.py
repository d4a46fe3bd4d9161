"""Any program as a simulator. It carries its input files, so it runs on any machine."""

import json
import os
import re
import shutil
import threading
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from calibro_jax._atomic import write_atomically
from calibro_jax._errors import InputError
from calibro_jax._reading.decoding import read_bytes
from calibro_jax._reading.runs import read_series
from calibro_jax._reading.settings import TableSettings
from calibro_jax._simulators.dependencies import DEPENDENCIES, Dependency
from calibro_jax._simulators.digests import digest_of, file_stamp
from calibro_jax._simulators.imports import modules_beside
from calibro_jax._simulators.processes import Launcher, RunFailed
from calibro_jax._simulators.run_files import gather_files, place_of, write_files
from calibro_jax._simulators.simulator import Outputs, PathLike, Simulator
from calibro_jax._simulators.templates import check_placeholders, fill, layouts_in

# pandas swaps the process's warning filters as it parses dates, which two threads must not do at once.
_reading = threading.Lock()


class Command(Simulator):
    """Any program, run in a folder of its own with a filled-in input file.

    Args:
        arguments: The program and its arguments, as a list. No shell ever sees them. They may
            hold placeholders.
        results: The file that the program writes, or ``(file, column)``, or a dict of those for
            several series. Tables are read as flexibly as measurements are.
        template: An input file with placeholders such as ``{{wall_k}}`` or ``{{wall_k:.4f}}``. It
            is written under its own name, less any ending ``.tpl`` or ``.template``.
        files: Further files or folders to copy beside it. List all that the program reads, since
            an edit to any other file cannot be seen, and the old runs would be used again.
        base: The folder that relative paths start from. An argument that names a file there is
            copied too, so that ``["python", "model.py"]`` works.

    Raises:
        InputError: ``arguments`` is not a list, or a file cannot be read.

    Example:
        >>> command = cj.Command([sys.executable, "model.py", "{{tau}}"], results="out.csv")
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        results: Any,
        *,
        template: PathLike | None = None,
        files: Sequence[PathLike] = (),
        base: PathLike = ".",
    ) -> None:
        if isinstance(arguments, str | os.PathLike) or not arguments:
            raise InputError(
                'The command must be a list, such as ["model", "input.txt"]: no shell splits it.'
            )
        self._arguments, base = [os.fspath(each) for each in arguments], Path(base)
        self._settings = TableSettings()
        self._results: dict[str | None, tuple[str, str | None]] = {
            key: (os.fspath(value), None)
            if isinstance(value, str | os.PathLike)
            else (os.fspath(value[0]), value[1])
            for key, value in (
                results.items() if isinstance(results, Mapping) else [(None, results)]
            )
        }
        self._templates: dict[str, bytes] = {}
        if template is not None:
            self._source = (base / template).resolve()
            self._templates[re.sub(r"\.(tpl|template)$", "", Path(template).name)] = read_bytes(
                base / template
            )
            self._suffix = Path(*self._templates).suffix
        written = {*self._templates, *(file for file, _ in self._results.values())}
        named = [
            a
            for a in self._arguments
            if not os.path.isabs(a) and os.path.isfile(base / a) and a not in written
        ]
        self._files = gather_files([*files, *named], base)
        moved = {
            given: place_of(given)
            for given in map(Path, [*files, *named])
            if place_of(given) != given
        }
        self._arguments = [
            os.path.join(".", moved[Path(a)]) if Path(a) in moved else a for a in self._arguments
        ]
        if Path(self._arguments[0]).as_posix() in self._files:
            self._arguments[0] = os.path.join(".", self._arguments[0])

    def _check(self, varied: Collection[str], fixed: Collection[str]) -> None:
        check_placeholders(
            [*self._templates.values(), *map(os.fsencode, self._arguments)], varied, fixed
        )

    def _takes(self) -> set[str]:
        return set(self._layouts())

    def _model_files(self, values: Mapping[str, Any]) -> tuple[bytes, dict[str, bytes]]:
        if not self._templates:
            return super()._model_files(values)
        (template,) = self._templates.values()
        return fill(template, values), {name: each[0] for name, each in self._files.items()}

    def _layouts(self) -> dict[str, list[str]]:
        return layouts_in([*self._templates.values(), *map(os.fsencode, self._arguments)])

    def _digest(self) -> str:
        # A program or script that was rebuilt in place may give other results.
        paths = [shutil.which(self._arguments[0]), *self._arguments[1:]]
        stamps = [
            file_stamp(Path(p)) for p in paths if p and os.path.isabs(p) and os.path.isfile(p)
        ]
        inputs = self._arguments, self._templates, self._files, self._results
        return digest_of(*inputs, self._settings, stamps, *self._settings.further)

    def _imported(self) -> list[Dependency]:
        """A Python script that is named by its full path is not copied, and imports what lies beside it."""
        scripts = [Path(a) for a in self._arguments if a.endswith(".py") and os.path.isabs(a)]
        modules = sorted({each for script in scripts for each in modules_beside(script.resolve())})
        return [Dependency(str(each), str(each), str(file_stamp(each))) for each in modules]

    def _run(self, values: Mapping[str, Any], folder: Path, launcher: Launcher) -> Outputs:
        write_files(self._files, folder)
        for name, template in self._templates.items():
            (folder / name).write_bytes(fill(template, values))
        for file, _ in self._results.values():  # A copied result must not pass for a new one.
            if Path(file).as_posix() in self._files:
                (folder / file).unlink()
        if imported := self._imported():
            write_atomically(folder / DEPENDENCIES, json.dumps(imported, indent=1), durable=False)
        launcher.run(
            [os.fsdecode(fill(os.fsencode(each), values)) for each in self._arguments], folder
        )
        try:
            with _reading:
                return {
                    key: read_series(folder / file, column, self._settings, [], events=True)
                    for key, (file, column) in self._results.items()
                }
        except InputError as error:
            raise RunFailed(f"Its result could not be read. {error}") from None
