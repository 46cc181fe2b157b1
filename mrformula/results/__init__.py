"""Results: statsmodels' classes and tests, with summaries, diagnostics, plots and storage."""

from mrformula.results.contrasts import Contrasts
from mrformula.results.storage import restore

__all__ = ["Contrasts", "restore"]
