"""Templates as HTML files that need no network. They escape all the text that they are given."""

from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

from aztecfilt.model.version import __version__


def render(template: str, **context: Any) -> bytes:
    """A page from `templates`. One that extends `base.html` needs a `title` and a `command`.

    In a template, `inline("name")` gives the text of a script or a style sheet in `static`.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("aztecfilt.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template(template).render(version=__version__, inline=_inline, **context)
    return page.encode(errors="replace")


def _inline(name: str) -> Markup:
    return Markup((resources.files("aztecfilt.report") / "static" / name).read_text("utf-8"))
