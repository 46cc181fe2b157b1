"""Run the long simulations, save their tables in docs/tables, and sum them up in their pages."""

import argparse
from pathlib import Path

from replication import designs, papers
from replication.common import Options


def main():
    names = [*papers.PAPERS, *designs.TOPICS]
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--validate", action="store_true", help="run all but the papers")
    parser.add_argument("--only", default="", help="a pattern that a design's title must have")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the usual replications")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--print-only", action="store_true", help="save nothing")
    parser.add_argument("--docs", type=Path, default=Path(__file__).parents[1] / "docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(names):
        parser.error(f"no study named {', '.join(sorted(unknown))}")

    options = Options(fraction=arguments.fraction, n_jobs=arguments.jobs, only=arguments.only)
    docs = None if arguments.print_only else arguments.docs
    for name in designs.TOPICS if arguments.validate else arguments.studies:
        run = papers.run if name in papers.PAPERS else designs.run
        run(name, options, docs)
    if docs is not None:
        papers.update_page(docs)
        designs.update_page(docs)


if __name__ == "__main__":
    main()
