"""Every task, by the name that it is stored under."""

from mrformula.tasks.base import Task
from mrformula.tasks.categorical import MultinomialRegression, OrdinalRegression
from mrformula.tasks.cel import LocalRegression
from mrformula.tasks.dropout.task import Dropout
from mrformula.tasks.imputation import Imputation
from mrformula.tasks.quantiles import QuantileRegression
from mrformula.tasks.regression import Mean, Regression
from mrformula.tasks.shares import LevelShares
from mrformula.tasks.survival.task import Survival
from mrformula.tasks.treatment.rates import TreatmentRates
from mrformula.tasks.treatment.shares import TreatmentShares
from mrformula.tasks.treatment.task import Treatment

TASKS: dict[str, type[Task]] = {
    task.name: task
    for task in (
        Regression,
        OrdinalRegression,
        MultinomialRegression,
        Mean,
        LevelShares,
        QuantileRegression,
        Treatment,
        TreatmentRates,
        TreatmentShares,
        LocalRegression,
        Imputation,
        Dropout,
        Survival,
    )
}
