"""The HTML templates, which escape whatever they are given."""

import functools

import jinja2


@functools.cache
def template(name: str) -> jinja2.Template:
    """One of the files in ``templates``."""
    loader = jinja2.PackageLoader("calibro_jax._report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template(name)
