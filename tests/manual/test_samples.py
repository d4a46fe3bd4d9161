"""Every code sample of the manual, page by page, in a folder that holds the demo's output."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from calibro_jax._cli import _parser, main
from calibro_jax._studies.study_file import read_study

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- needs a cluster -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder), "--quiet"]) == 0
    return folder


def run_command(line, monkeypatch, capsys):
    program, *arguments = shlex.split(line, comments=True)
    if program == "calibro-jax" and arguments[1].startswith("examples/"):
        # Each example takes minutes, and tests/simulators runs a small version of it.
        assert read_study(_parser().parse_args(arguments).study).variants
    elif program == "calibro-jax":
        assert main(arguments) == 0
    elif program == "make":  # These run the tests themselves, or install.
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    elif program == "pip":
        for extra in re.findall(r"\[(\w+)\]", line):
            assert f"\n{extra} = [" in (ROOT / "pyproject.toml").read_text()
    elif arguments[0] == "-m":  # Benchmarks take up to hours, so only their flags are checked.
        monkeypatch.setattr(sys, "argv", [arguments[1], *arguments[2:], "--help"])
        monkeypatch.delitem(sys.modules, arguments[1], raising=False)
        with pytest.raises(SystemExit, match="0"):
            runpy.run_module(arguments[1], run_name="__main__")
        usage = capsys.readouterr().out
        assert all(flag in usage for flag in arguments if flag.startswith("--"))
    else:
        assert program == "python"
        name = None if arguments[0].startswith("examples/") else "__main__"
        runpy.run_path(str(Path(arguments[0]).resolve()), run_name=name)


@every_page
def test_samples_run(page, demo, tmp_path, monkeypatch, capsys):
    shutil.copytree(demo, tmp_path / "demo-output")
    made = shutil.ignore_patterns("runs", "results")
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=made)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for needs_cluster, language, text in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\S+\.(py|toml))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            code = compile(text, page.name, "exec")
            if not needs_cluster:
                exec(code, names)
        elif language == "bash":  # A script for a cluster.
            subprocess.run(["bash", "-n"], input=text.encode(), check=True)
        else:
            assert language == "sh", "A sample must be Python, commands, or a file with its name."
            for line in text.splitlines():
                run_command(line, monkeypatch, capsys)
    plt.close("all")


@every_page
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_warning_is_explained():
    source = "".join(path.read_text() for path in (ROOT / "calibro_jax").rglob("*.py"))
    codes = set(re.findall(r'Notice\(\s*"(\w+)"', source))
    assert codes and codes <= set(re.findall(r"`(\w+)`", (ROOT / "docs/warnings.md").read_text()))


def test_the_architecture_page_has_the_layers_that_are_enforced_and_names_what_exists():
    text, package = (ROOT / "docs/architecture.md").read_text(), ROOT / "calibro_jax"
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    rows = [
        line.split("|")[1] for line in text.split("\n## ")[0].splitlines() if line.startswith("| `")
    ]
    assert [" | ".join(re.findall(r"`(\w+)", row)) for row in rows] == contracts[0]["layers"][::-1]
    assert all(
        (package / f).exists() or (ROOT / f).exists() for f in re.findall(r"`([\w/]+\.py)`", text)
    )
    functions = re.findall(r"`(\w+)` in `([\w/]+\.py)`", text)
    assert len(functions) > 10
    for name, file in functions:
        assert re.search(
            rf'(?s)def {name}\(.*?"""[^"]*(Monari|Equation)', (package / file).read_text()
        ), name
    folders = {
        path.name.strip("_") for path in package.iterdir() if (path / "__init__.py").exists()
    }
    assert folders <= {path.name for path in (ROOT / "tests").iterdir()}
