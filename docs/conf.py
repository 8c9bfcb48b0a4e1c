"""Sphinx's settings. Neither the build nor the built pages use the network or any data."""

import importlib
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import funmix_core

project = "funmix-core"
release = funmix_core.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_templates", "gpu"]  # `make bench-gpu` writes the latter.
templates_path = ["_templates"]
default_role = "literal"
smartquotes = False  # Docstrings quote strings, and write shapes with "...".

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # The docstrings give types with their shapes.
autosummary_ignore_module_all = False
# On macOS and Windows, these pages would have the same files as those of `cover` and `minerals`.
autosummary_filename_map = {
    "funmix_core.Cover": "funmix_core.Cover-class",
    "funmix_core.Minerals": "funmix_core.Minerals-class",
}
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"
toc_object_entries_show_parents = "hide"


def _write_inline_math(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _write_block_math(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each name in the tables of api.md to its page of the reference.

    A name is looked up in the module that its section's heading gives, or else in `funmix_core`.
    """
    if app.env.docname != "api":
        return
    for literal in list(doctree.findall(nodes.literal)):
        if not isinstance(literal.parent.parent, nodes.entry):
            continue
        section = literal.parent
        while not isinstance(section, nodes.section):
            section = section.parent
        heading = section[0].next_node(nodes.literal)
        module = importlib.import_module(heading.astext() if heading else "funmix_core")
        name = re.split(r"\W", literal.astext())[0]
        if name in module.__all__:
            target = f"{module.__name__}.{name}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)
            link += literal


def _describe_constant(app: Sphinx, what: str, name: str, *rest: Any) -> None:
    """Describe the one public constant, which would otherwise get the docstring of `tuple`."""
    if name == "funmix_core.library.COMMON_MINERALS":
        lines = rest[-1]
        lines[:] = ["The minerals that `minerals` prefers to others that fit about as well.", ""]


def setup(app: Sphinx) -> None:
    """Write equations as MathML, which browsers draw without a script, and link the index."""
    app.add_html_math_renderer("mathml", (_write_inline_math, None), (_write_block_math, None))
    app.connect("doctree-read", _link_public_names)
    app.connect("autodoc-process-docstring", _describe_constant)
