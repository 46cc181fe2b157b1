"""What the tests and the docstrings' examples share."""

import gc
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
# The workers inherit these. They fill the cores already, so further threads would only spin.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
gc.set_threshold(20_000)

LONGEST = "test_documents.py", "test_package.py", "test_parallel.py", "test_properties.py"


def pytest_collection_modifyitems(items):
    """With the longest tests first, no worker is left to finish one of them alone."""
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_collection_finish():
    gc.freeze()  # the libraries and the tests stay to the end, and need not be searched for garbage


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
