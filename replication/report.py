"""Setting our figures beside the published ones, as Markdown."""

from pathlib import Path

import numpy as np
import pandas as pd

THRESHOLD = 3.5


def published(name):
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", dtype={"values": str})
