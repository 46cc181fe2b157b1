"""Sphinx's settings for `make docs`.

The source folder is the repository, so the pages' relative links work there and on the site alike.
"""

import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from mrformula import __version__

sys.path.append(str(Path(__file__).parent))

project, release = "mrformula", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "plots", "tables"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/**",
    "vignettes/*.ipynb",
    "data/README.md",
]

CONTENTS = {
    "Using it": [
        "docs/guide",
        "docs/results",
        "docs/subgroups",
        "docs/ordinal",
        "docs/trial",
        "docs/dropout",
        "docs/survival",
        "docs/covariates",
        "docs/surveys",
        "docs/formulas",
        "docs/standard-errors",
        "docs/errors",
        "docs/from-r",
    ],
    "Notebooks": ["vignettes/*"],
    "Reference": [
        "docs/reference",
        "docs/site/functions",
        "docs/site/classes",
        "docs/methods",
        "docs/limits",
        "data/README",
        "CHANGELOG",
    ],
    "Evidence": ["docs/replication", "docs/validation", "docs/performance"],
    "Developing": ["CONTRIBUTING", "docs/architecture"],
}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their output, which the tests compare with a new run

smartquotes = False  # options in quotes are to be copied
default_role = "literal"
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", "mrformula"
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer = "mathml"  # browsers typeset it themselves, with nothing to fetch
html_copy_source = html_show_copyright = False


def add_contents(app, name, source):
    """The README stays plain Markdown, so the site's navigation is added as it is read."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def display_math(writer, node):
    writer.body.append(convert(node.astext(), display="block"))
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
