"""Sphinx settings for `make docs`."""

from sphinx.application import Sphinx

from rifle_cvx import __version__

project, release = "rifle_cvx", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "rifle_cvx", False

# GitHub renders fences named "math" too, so the pages read the same in both places.
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# They would turn the two hyphens of a flag into a dash.
smartquotes = False

default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseEstimator,object,tuple,BaseException",
}
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]
# Keeps the last underscore of a fitted attribute.
strip_signature_backslash = True


def _escape_bars(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """The docstrings use bars for absolute values, which reStructuredText would read as substitutions."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def _is_skipped(app: Sphinx, what: str, name: str, thing: object, skip: bool, options: object) -> bool:
    is_field = what == "class" and not (callable(thing) or isinstance(thing, property))
    return skip or is_field or str(getattr(thing, "__module__", "")).startswith("sklearn")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _escape_bars, priority=100)
    app.connect("autodoc-skip-member", _is_skipped)
