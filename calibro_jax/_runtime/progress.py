"""Progress bars, for terminals and notebooks."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def progress_bar(progress: bool | str, label: str, **options: Any) -> Any:
    """A tqdm bar, hidden unless ``progress`` is true or is a label of its own."""
    # Without ipywidgets, importing tqdm.auto warns in a notebook.
    bars = import_module("tqdm.auto" if progress and find_spec("ipywidgets") else "tqdm")
    return bars.tqdm(
        desc=progress if isinstance(progress, str) else label, disable=not progress, **options
    )
