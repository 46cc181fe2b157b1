"""Rewrite the table of refusals in docs/limits.md: python -m docs.site.refusals."""

from pathlib import Path

from mrformula.tasks.refusals import REFUSALS
from replication import pages

LIMITS = Path(__file__).parents[1] / "limits.md"


def table():
    rows = [
        {"After": kind, "Refused": ", ".join(f"`{name}`" for names in refused for name in names)}
        for kind, refused in REFUSALS.items()
    ]
    return pages.markdown(rows)


if __name__ == "__main__":
    pages.update(LIMITS, {"refusals": table()})
