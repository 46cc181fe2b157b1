"""Results: statsmodels' classes and tests, with summaries, diagnostics, plots and storage."""

from typing import Any


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it must never move."""
    from mrformula.results.storage import from_state

    return from_state(state)
