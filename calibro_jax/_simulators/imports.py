"""What a Python script imports from beside it, found without running it."""

import ast
import contextlib
from pathlib import Path


def imported_names(source: bytes) -> list[str]:
    """Each dotted name that it may import. Source that is not Python raises what `ast.parse` does."""
    nodes = list(ast.walk(ast.parse(source)))
    names = [a.name for n in nodes if isinstance(n, ast.Import | ast.ImportFrom) for a in n.names]
    return names + [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module]


def modules_beside(script: Path) -> set[Path]:
    """The modules and whole packages in its folder that it imports, directly or through each other."""
    found, waiting = {script}, [script]
    while waiting:
        with contextlib.suppress(OSError, SyntaxError, ValueError):  # The run will report it.
            for name in imported_names(waiting.pop().read_bytes()):
                top = script.parent / name.partition(".")[0]
                new = {*filter(Path.is_file, [Path(f"{top}.py"), *top.rglob("*.py")])} - found
                found |= new
                waiting += new
    return found - {script}
