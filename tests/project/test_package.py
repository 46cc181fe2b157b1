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


def files_in(folder, pattern):
    return {path.relative_to(folder) for path in folder.rglob(pattern)}


@pytest.mark.parametrize("source", ["wheel from sdist", "git"])
def test_installed_elsewhere_it_imports_no_extra_and_runs_the_readmes_example(source, tmp_path):
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    if source != "git":
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info")
        )
        python("-c", "import setuptools.build_meta as b; b.build_sdist('..')", cwd=copy)
        sdist = next(tmp_path.glob("*.tar.gz"))
        python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, sdist)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    python(
        "-m", "pip", "install", *offline, "--no-compile", "--target", tmp_path / "site", requirement
    )

    code = "import sys, mrformula; print(*sys.modules)\n"
    code += fenced(ROOT / "README.md", "python")[0] + "print(datasets.__file__)"
    printed = python(
        "-c", code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    )
    loaded, *summary, location = printed.rstrip().split("\n")
    assert "mrformula" in loaded.split()
    assert not {*loaded.split()} & {"matplotlib", "sklearn", "joblib", "pooch", "tqdm", "dask"}
    assert "\n".join(summary) == fenced(ROOT / "README.md", "text")[0].rstrip()
    assert Path(location).is_relative_to(tmp_path)
    installed = tmp_path / "site" / "mrformula"
    assert files_in(installed / "data", "*.*") == files_in(ROOT / "data", "*.*")
    if source != "git":  # which lacks what is not yet committed
        assert files_in(installed, "*.py") == files_in(ROOT / "mrformula", "*.py")
