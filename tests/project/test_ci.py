"""The scripts that judge a change: CI with and without the real data, and the benchmarks."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks import timing

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is not installed")
@pytest.mark.parametrize("has_shared", [True, False])
def test_real_data_are_required_only_beside_the_shared_folder(tmp_path, has_shared):
    shutil.copytree(ROOT / ".ci", tmp_path / "clone" / ".ci")
    if has_shared:
        (tmp_path / "shared").mkdir()
    make = tmp_path / "make"
    make.write_text('#!/bin/sh\necho "$1 required=$MRFORMULA_REQUIRE_DATA"\n')
    make.chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    output = subprocess.check_output(["bash", tmp_path / "clone/.ci/run"], env=path, text=True)
    assert output.splitlines()[-1] == ("test required=1" if has_shared else "test required=")
    assert ("skip" in output) != has_shared


@pytest.mark.parametrize(("value", "status"), [(2, 0), (2.1, 1), (float("nan"), 1)])
def test_a_missed_target_fails_the_benchmarks(monkeypatch, value, status):
    monkeypatch.setattr(timing, "misses", [])
    timing.plain("with no target", 9, "x")
    timing.plain("with one", value, "x", 2)
    assert timing.exit_status() == status
