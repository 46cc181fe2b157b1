"""What the tests and the docstrings' examples share."""

import os

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")
pd.set_option("display.max_columns", 20)  # in a terminal, pandas would fit tables to its width
# Notebooks and scripts run in processes of their own, which are to behave as on a user's desk.
for name in ("MPLBACKEND", "COLUMNS", "LINES", "FORCE_COLOR", "NO_COLOR"):
    os.environ.pop(name, None)
os.environ["PYTHONUTF8"] = "1"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
