import pytest

from tests.tasks.dropout.conftest import published
from tests.tasks.survival.cohorts import MODELS, make_cohort, survival


@pytest.fixture(scope="session")
def cohort():
    return make_cohort()


@pytest.fixture(scope="session")
def adjusted(cohort):
    return survival(cohort, **MODELS, measure="hazard")


@pytest.fixture(scope="session")
def pbc():
    return published("pbc.csv")
