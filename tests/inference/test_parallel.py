import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache, partial

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
import threadpoolctl
import tqdm

from mrformula import datasets, mr_glm, mr_impute, mr_mean, simulate
from mrformula.inference.parallel import Runner
from tests.support import MODELS, make_study


@pytest.fixture(scope="module", autouse=True)
def _threaded_blas():
    """As on a user's machine. Elsewhere the tests have one thread."""
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def bootstrap(**options):
    options = {"cov_type": "bootstrap", "n_boot": 600, "rng": 7, **options}
    return mr_glm("y ~ x", make_study(), **MODELS, **options).cov_params()


def study(**options):
    estimator = partial(mr_mean, "y", outcome="~ x1", cov_type="bootstrap", n_boot=20)
    generate = partial(datasets.simulate_kang_schafer, 100)
    return simulate(
        generate, {"mr": estimator}, truth=210, n_replications=12, rng=1, **options
    ).replications


@cache
def on_one_worker():
    return bootstrap(), study(), bootstrap(cov_type="jackknife", groups="clinic")


def test_one_seed_gives_one_result_on_any_workers():
    expected, replications, _ = on_one_worker()
    assert bootstrap(n_jobs=2).equals(expected)
    assert bootstrap(rng=np.random.default_rng(7)).equals(expected)
    with joblib.parallel_config(backend="loky"):
        assert bootstrap(n_jobs=2).equals(expected)
    assert not bootstrap(rng=8).equals(expected)
    pd.testing.assert_frame_equal(study(n_jobs=2), replications, check_exact=True)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_gives_the_same_result(backend):
    expected = on_one_worker()
    with joblib.parallel_config(backend=backend):
        found = (
            bootstrap(n_jobs=2),
            study(n_jobs=2),
            bootstrap(cov_type="jackknife", groups="clinic"),
        )
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_dask_gives_identical_results():
    from dask.distributed import Client, LocalCluster, get_task_stream

    expected = on_one_worker()[:2]
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        get_task_stream() as stream,
    ):
        found = bootstrap(n_jobs=-1), study(n_jobs=-1)
    assert len(stream.data) >= 2
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def blas_threads(_=None):
    return {
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    }


def test_blas_has_one_thread_in_workers_and_is_restored():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        assert Runner(2).map(blas_threads, range(8), description="") == [{1}] * 8
        assert blas_threads() == before


def test_progress_bar_appears_on_request_or_after_a_while(capsys, monkeypatch):
    monkeypatch.setattr("mrformula.progress.SECONDS_BEFORE_BAR", 600)
    bootstrap()
    assert capsys.readouterr().err == ""
    bootstrap(progress=True)
    assert "600/600" in capsys.readouterr().err
    monkeypatch.setattr("mrformula.progress.SECONDS_BEFORE_BAR", 1e-6)
    for progress in (None, False):
        Runner(progress=progress).map(time.sleep, [0.15], description="slow")
        assert ("slow" in capsys.readouterr().err) == (progress is None)


def bars(capsys):
    """A bar redraws itself on one line, and ends that line when it closes."""
    return capsys.readouterr().err.count("\n")


def test_a_call_has_one_bar_and_its_results_obey_it(capsys, monkeypatch):
    monkeypatch.setattr("mrformula.progress.SECONDS_BEFORE_BAR", 1e-6)
    data = make_study(600)
    for progress in (None, False):
        fit = mr_glm("event ~ x", data, **MODELS, family="binomial", progress=progress)
        assert bars(capsys) == (progress is None)
        for call in (fit.drop_one, fit.influential, partial(fit.sensitivity, [-0.1, 0.1], by="t")):
            call()
            assert bars(capsys) == (progress is None)
        imputations = mr_impute("y", data, outcome="~ s", by="t", progress=progress)
        imputations.fit("y ~ t")
        assert bars(capsys) == 2 * (progress is None)
        study(progress=progress)
        assert bars(capsys) == (progress is None)


def test_tqdms_own_switch_silences_the_bar(capsys, monkeypatch):
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, disable=True))
    monkeypatch.setattr(threading, "excepthook", print)
    assert Runner(progress=True).map(abs, [-1], description="quiet") == [1]
    assert tuple(capsys.readouterr()) == ("", "")


ENDLESS = """
import sys, threading, time, joblib, psutil
from mrformula import datasets, mr_mean
data = datasets.simulate_kang_schafer(3000, rng=1)
try:
    with joblib.parallel_config(backend=sys.argv[1]):
        options = {"cov_type": "bootstrap", "n_boot": 10**7, "n_jobs": 2, "progress": True}
        mr_mean("y", data, propensity="x1", **options)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    sys.stdin.readline()
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_stops_the_work_and_its_workers(backend):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    default_handler = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    command = [sys.executable, "-c", ENDLESS, backend]
    with subprocess.Popen(command, **pipes, preexec_fn=default_handler) as process:
        try:
            bar = b""
            while not any(b"| %d" % digit in bar for digit in range(1, 10)):
                bar += process.stderr.read1()
                assert process.poll() is None, bar
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == b"interrupted\n"
            children = psutil.Process(process.pid).children(recursive=True)
            assert not [each for each in children if "popen_loky" in " ".join(each.cmdline())]
            process.communicate(b"\n", timeout=60)
        finally:
            process.kill()
    assert process.returncode == 0
