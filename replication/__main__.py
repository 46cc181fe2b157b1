"""Run the long simulations, and write their pages in docs/."""

import argparse
from importlib import import_module
from pathlib import Path

from replication import report
from replication.common import Options

ROOT = Path(__file__).parents[1]
PAPERS = ("han", "wang", "chen_haziza", "han_wang_song", "li_gu_liu")


def main():
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(PAPERS)} and validation")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the usual replications")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--saved", type=Path, default=ROOT / "build" / "replication")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - {*PAPERS, "validation"}:
        parser.error(f"no study named {', '.join(sorted(unknown))}")

    arguments.saved.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies:
        found = import_module(f"replication.{name}").run(
            Options(arguments.fraction, arguments.jobs)
        )
        found.to_csv(arguments.saved / f"{name}.csv", index=False)
    # A page is written from all that has been saved, so its studies can be run one at a time.
    if all((arguments.saved / f"{name}.csv").exists() for name in PAPERS):
        report.write_replication(PAPERS, arguments.saved, arguments.docs)
    if (arguments.saved / "validation.csv").exists():
        report.write_validation(arguments.saved, arguments.docs)


if __name__ == "__main__":
    main()
