"""Every estimator, by the name that `method=` takes."""

from collections.abc import Collection
from typing import Literal, TypeAlias

from mrformula.errors import FormulaError, check_option, listing
from mrformula.methods import chan, classical, ensemble, han, mixing, rescaled
from mrformula.methods.base import Method, Use

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        han.MultiplyRobust(),
        han.WithMoments(),
        ensemble.Ensemble(),
        classical.IPW(),
        classical.AIPW(),
        classical.BoundedAIPW(),
        classical.OutcomeRegression(),
        classical.CompleteCases(),
        mixing.Mixing(),
        chan.ByRegression(),
        chan.ByCalibration(),
        rescaled.RescaledAIPW(),
    )
}
# For editors and type checkers only.
MethodName: TypeAlias = Literal[
    "mr",
    "mr-moments",
    "ensemble",
    "ipw",
    "aipw",
    "aipw-b",
    "or",
    "cc",
    "mix",
    "mr-reg",
    "mr-cal",
    "aipw-n",
]


def methods_for(needs: Collection[Use]) -> list[str]:
    return [name for name, method in METHODS.items() if set(needs) <= set(method.uses)]


def method_for(name: str, needs: Collection[Use]) -> Method:
    """The method of that name, if it can do all that a task needs."""
    if not isinstance(name, str) or name not in METHODS:
        check_option("method", name, methods_for(needs))
    if lacking := [need for need in needs if need not in METHODS[name].uses]:
        raise FormulaError(
            f"method={name!r} is not an option here: it does not cover {lacking[0]}. Use one of "
            f"{listing(methods_for(needs), most=len(METHODS))}."
        )
    return METHODS[name]
