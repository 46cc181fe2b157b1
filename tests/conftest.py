import os
import socket

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from mrformula import DataError, datasets
from tests.support import make_study

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


def pytest_configure(config):
    # Many tests compare with statsmodels on complete data. test_cautions.py holds this warning.
    config.addinivalue_line("filterwarnings", "ignore:.* is missing in no row, so the candidates")


@pytest.fixture(scope="session", autouse=True)
def _loopback_only():
    look_up = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in (None, "", "localhost", "127.0.0.1", "::1"), f"a test looked up {host}"
        return look_up(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", guarded)
        yield


@pytest.fixture(scope="session")
def actg():
    try:
        trial = datasets.load_actg175(download=False)
    except DataError:
        reason = "ACTG175.txt is not at hand; name its folder in MRFORMULA_DATA"
        (pytest.fail if os.environ.get("MRFORMULA_REQUIRE_DATA") else pytest.skip)(reason)
    return trial.assign(high=np.where(trial["cd496"].isna(), np.nan, trial["cd496"] > 350))


@pytest.fixture(scope="session")
def trial():
    return datasets.load_simulated_trial()


@pytest.fixture(scope="session")
def _study():
    return make_study()


@pytest.fixture
def study(_study):
    return _study.copy()


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    return request.param
