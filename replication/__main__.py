"""Run the long simulations, and write their pages in docs/."""

import argparse
import re
from importlib import import_module
from pathlib import Path

import pandas as pd

from replication import joint_tests, report
from replication.common import Options

ROOT = Path(__file__).parents[1]
PAPERS = ("han", "wang", "chen_haziza", "han_wang_song", "li_gu_liu")
DESIGNS = (
    "validation",
    "robustness",
    "covariates",
    "indicators",
    "dropout",
    "surveys",
    "margins",
    "survival",
    "estimates",
)
STUDIES = (*PAPERS, *DESIGNS, "joint_tests")


def validate(name, options, saved):
    """Each study is saved on its own, so that one can be run again without the others."""
    for title, study in import_module(f"replication.{name}").studies().items():
        if re.search(options.only, title):
            summary = options.study(title, *study).summary_frame()
            print(summary.round(3).to_string(), flush=True)
            summary.to_csv(saved / report.file_of(title))


def measure_sizes(options, saved):
    rows = [options.size(title, *test) for title, test in joint_tests.tests().items()]
    sizes = pd.DataFrame(rows, columns=["Test", "Data sets", "Rejected, %"])
    print(sizes.to_string(), flush=True)
    sizes.to_csv(saved / report.file_of("joint_tests"), index=False)


def main():
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--validate", action="store_true", help="run all but the papers")
    parser.add_argument("--only", default="", help="a pattern that a design's title must have")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the usual replications")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--saved", type=Path, default=ROOT / "build" / "replication")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study named {', '.join(sorted(unknown))}")

    arguments.saved.mkdir(parents=True, exist_ok=True)
    options = Options(arguments.fraction, arguments.jobs, arguments.only)
    for name in STUDIES[len(PAPERS) :] if arguments.validate else arguments.studies:
        if name == "joint_tests":
            measure_sizes(options, arguments.saved)
        elif name in DESIGNS:
            validate(name, options, arguments.saved)
        else:
            found = import_module(f"replication.{name}").run(options)
            found.to_csv(arguments.saved / f"{name}.csv", index=False)
    # A page is written from all that has been saved, so its studies can be run one at a time.
    if all((arguments.saved / f"{name}.csv").exists() for name in PAPERS):
        report.write_replication(PAPERS, arguments.saved, arguments.docs)
    titles = [title for name in DESIGNS for title in import_module(f"replication.{name}").studies()]
    if all(
        (arguments.saved / report.file_of(title)).exists() for title in [*titles, "joint_tests"]
    ):
        report.write_validation(titles, arguments.saved, arguments.docs)


if __name__ == "__main__":
    main()
