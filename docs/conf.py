"""Sphinx's settings for the site that scripts/docs builds. Neither needs the network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

project = html_title = "gaugediff"
extensions = ["myst_nb"]
include_patterns = ["*.md", "*.ipynb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the anchors that GitHub makes
nb_execution_mode = "off"  # a test runs the tutorial, and `jupyter execute --inplace` renews its outputs
nb_output_stderr = "remove"
smartquotes = False  # they would join the hyphens of an option

html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_sourcelink_suffix = ""  # so that the tutorial downloads as a notebook

_LOG = '<mo lspace="0.17em" rspace="0.17em">log</mo>'  # the converter leaves no space around it


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, whereas MathJax would come from another server."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display).replace("<mi>log</mi>", _LOG)
    if "\\" in formula:
        logging.getLogger(__name__).warning("an unknown command in %s", node.astext(), location=node)
    writer.body.append(f'<div class="math-wrapper">{formula}</div>' if display == "block" else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
