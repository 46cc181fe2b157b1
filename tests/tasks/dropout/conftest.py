import os
from pathlib import Path

import pandas as pd
import pytest

from tests.tasks.dropout.panels import make_panel


def published(name):
    path = Path(os.environ.get("MRFORMULA_DATA", ""), name)
    if not path.is_file():
        reason = f"{name} is not at hand; name its folder in MRFORMULA_DATA"
        (pytest.fail if os.environ.get("MRFORMULA_REQUIRE_DATA") else pytest.skip)(reason)
    return pd.read_csv(path)


@pytest.fixture(scope="session")
def antidepressant():
    return published("antidepressant.csv")


@pytest.fixture(scope="session")
def amenorrhea():
    return published("amenorrhea.csv").assign(t=lambda data: data["time"] - 1)


@pytest.fixture(scope="session")
def _panel():
    return make_panel()


@pytest.fixture
def panel(_panel):
    return _panel.copy()
