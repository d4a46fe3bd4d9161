"""Plots inside a page."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np

from calibro_jax._report.axes import off_screen


def embedded(caption: str, draw: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """A plot as the templates take it."""
    buffer = io.BytesIO()
    with off_screen():
        figure = np.ravel(draw(*arguments))[0].figure
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    width = round(96 * figure.get_figwidth())
    return {"caption": caption, "png": base64.b64encode(buffer.getvalue()).decode(), "width": width}
