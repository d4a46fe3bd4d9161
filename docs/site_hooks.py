"""What MkDocs needs beside the pages, which are written to be read in the repository too."""

import re
import runpy
import tempfile
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def _output(output) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A plot](data:image/png;base64,{''.join(data['image/png'].split())})"
    text = output.get("text") or data.get("text/plain", "")
    return f"```text\n{text.rstrip()}\n```" if text.strip() else ""


def _notebook(path: Path) -> str:
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        parts += map(_output, cell.get("outputs", []))
    return "\n\n".join(parts).replace("](../docs/", "](../")


def on_files(files, config):
    """Add the README, the guide for contributors, the notebooks and the API reference."""
    pages = {
        own: (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        for own, name in (("index.md", "README.md"), ("contributing.md", "CONTRIBUTING.md"))
    }
    pages |= {f"notebooks/{p.stem}.md": _notebook(p) for p in (ROOT / "notebooks").glob("*.ipynb")}
    with tempfile.TemporaryDirectory() as folder:
        runpy.run_path(str(ROOT / "docs/api_reference.py"))["write"](Path(folder))
        for path in Path(folder).rglob("*.*"):
            pages[f"reference/{path.relative_to(folder).as_posix()}"] = path.read_bytes()
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Equations become MathML, which needs no script. A link to a file that the site lacks becomes its text."""
    markdown = re.sub(
        r"(?m)^\$\$(.*)\$\$$",
        lambda found: f'<div style="overflow-x: auto">{convert(found[1], display="block")}</div>',
        markdown,
    )
    for old, new in (
        (r"\]\((\.\./)?README\.md", "](index.md"),
        (r"\]\((\.\./)?CONTRIBUTING\.md", "](contributing.md"),
        (r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb", r"](\1.md"),
        (r"\]\(notebooks\)", "](notebooks/1-first-calibration.md)"),
        (r"\[([^\]]*)\]\((\.\./examples/[^)]*|CITATION\.cff)\)", r"\1"),
    ):
        markdown = re.sub(old, new, markdown)
    return markdown
