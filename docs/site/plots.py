"""Runs a page's examples as it is read, and shows each plot under the code that draws it."""

import base64
import contextlib
import io
import re
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from sphinx.errors import ExtensionError

EXAMPLE = re.compile(r"^```python\n(.*?)^```\n", re.S | re.M)
DRAWS = re.compile(r"\.plot\w*\(")
DOTS_PER_INCH = 150  # sharp on a phone, whose pixels are small


def add_plots(app, name, source):
    is_markdown = Path(app.env.doc2path(name)).suffix == ".md"
    if not is_markdown or not any(map(DRAWS.search, EXAMPLE.findall(source[0]))):
        return
    namespace = {}

    def with_plots(example):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(example[1], namespace)
        images = [as_markdown(pyplot.figure(number)) for number in pyplot.get_fignums()]
        pyplot.close("all")
        if len(images) != len(DRAWS.findall(example[1])):
            raise ExtensionError(f"In {name}, each plot should make one figure:\n{example[1]}")
        return example[0] + "".join(images)

    source[0] = EXAMPLE.sub(with_plots, source[0])


def as_markdown(figure):
    png = io.BytesIO()
    figure.savefig(png, dpi=DOTS_PER_INCH)
    labels = [x for ax in figure.axes for x in (ax.get_title(), ax.get_ylabel(), ax.get_xlabel())]
    words = "Plot: " + "; ".join(filter(None, labels))
    description = re.sub(r"\W", lambda sign: f"&#{ord(sign[0])};", words)  # not read as Markdown
    return (
        f"\n![{description}](data:image/png;base64,{base64.b64encode(png.getvalue()).decode()})\n"
    )


def setup(app):
    matplotlib.use("Agg")
    app.connect("source-read", add_plots)
