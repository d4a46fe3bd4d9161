"""The HTML templates, which escape whatever they are given."""

import functools
import re

import jinja2
from markupsafe import Markup, escape

# The parts of a page that a message calls by their names in Python
_ON_THE_PAGE = {
    "`fleet.members`": "the table of members",
    "`fleet.attribution`": "the table of causes",
    "`fit.corrected`": "the corrected parameters",
    "`fit.suspect`": "the table of suspect readings",
    "`fit.changes()`": "the list of changes",
}


def prose(text: str) -> Markup:
    """One of our own messages, escaped, with what it has in backticks set as code."""
    for name, words in _ON_THE_PAGE.items():
        text = text.replace(f". {name}", f". {words.capitalize()}").replace(name, words)
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text)))


@functools.cache
def template(name: str) -> jinja2.Template:
    """One of the files in ``templates``."""
    loader = jinja2.PackageLoader("calibro_jax._report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["prose"] = prose
    return environment.get_template(name)
