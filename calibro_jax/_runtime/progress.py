"""Progress bars, for terminals and notebooks."""

from importlib.util import find_spec
from typing import Any

import tqdm


def progress_bar(progress: bool | str, label: str, **options: Any) -> Any:
    """A tqdm bar, hidden unless ``progress`` is true or is a label of its own."""
    bar = tqdm.tqdm
    if progress and find_spec("ipywidgets"):  # Without it, importing this warns in a notebook.
        from tqdm.auto import tqdm as bar
    return bar(
        desc=progress if isinstance(progress, str) else label, disable=not progress, **options
    )
