import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.project.test_documents import ROOT, fenced


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_extras_are_imported_only_on_use():
    loaded = set(python("-c", "import sys, mrformula; print(*sys.modules)", cwd=ROOT).split())
    assert not loaded & {"matplotlib", "sklearn", "joblib", "pooch", "tqdm", "dask"}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_elsewhere_it_runs_the_readmes_example(source, tmp_path):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    if source == "wheel":
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build")
        )
        python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, copy)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    python("-m", "pip", "install", *offline, "--target", tmp_path / "site", requirement)

    code = fenced(ROOT / "README.md", "python")[0] + "print(datasets.__file__)"
    printed = python(
        "-c", code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    )
    summary, location = printed.rstrip().rsplit("\n", 1)
    assert summary == fenced(ROOT / "README.md", "text")[0].rstrip()
    assert Path(location).is_relative_to(tmp_path)
    shipped = {path.name for path in (tmp_path / "site" / "mrformula" / "data").glob("*.*")}
    assert shipped == {"README.md", "simulated_trial.csv"}
