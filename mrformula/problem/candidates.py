"""How users describe candidate models and families."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, Protocol, TypeAlias, get_args

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from mrformula.errors import FormulaError, check_option, listing
from mrformula.numerics.families import FAMILIES, LINKS, Family

Role: TypeAlias = Literal[
    "propensity", "outcome", "missing_propensity", "missing_outcome", "censoring"
]
ROLES: tuple[Role, ...] = get_args(Role)
STAGES = ROLES[:2], ROLES[2:4]  # the propensity and outcome roles of each step
PROPENSITIES = ROLES[:4:2]
OUTCOMES = ROLES[1:4:2]

FamilyName: TypeAlias = Literal[
    "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "ordinal", "multinomial"
]
FamilyLike: TypeAlias = FamilyName | families.Family


class Learner(Protocol):
    def fit(self, *arguments: object, **options: object) -> object: ...


@dataclass(frozen=True)
class Candidate:
    """A candidate model that needs more than a formula.

    Parameters
    ----------
    formula : str
        The model's covariates, such as ``"~ age + cd40"``. A ``.`` stands for the right-hand side
        of the main formula.
    link : str or statsmodels link, optional
        For a propensity model ``"logit"`` (the default), ``"probit"`` or ``"cloglog"``. For an
        outcome model, any link of its family.
    family : str or statsmodels family, optional
        An outcome model's own family. The default is the main model's. Where the response is a
        factor, it is "ordinal" or "multinomial".
    learner : scikit-learn estimator, optional
        Used in place of a GLM on the formula's columns. It is cloned and cross-fitted.
    name : str, optional
        What summaries and messages call the model.
    pooled : bool
        In `mr_gee`, fit one propensity model across the visits, in place of one at each visit.
        In `mr_ate` and `mr_survival`, let the arms share a model's slopes, as small trials need.

    Examples
    --------
    >>> Candidate("~ . + offtrt", link="cloglog").link
    'cloglog'
    """

    formula: str
    _: KW_ONLY
    link: str | links.Link | None = None
    family: FamilyLike | None = None
    learner: Learner | None = None
    name: str | None = None
    pooled: bool = False

    def __post_init__(self) -> None:
        if self.pooled not in (True, False):
            raise FormulaError(f"pooled must be True or False, not {self.pooled!r}.")
        if not isinstance(self.formula, str):
            raise FormulaError(
                f"A Candidate's first argument is a formula string, not {self.formula!r}. Write "
                'Candidate("~ x1 + x2", learner=...) for a learner.'
            )
        if isinstance(self.link, str):
            check_option("link", self.link, LINKS)
        if self.family is not None:
            resolve_family(self.family, self.link)
        if self.learner is None:
            return
        if isinstance(self.learner, type) or not hasattr(self.learner, "fit"):
            raise FormulaError(
                f"learner must be a scikit-learn estimator such as Ridge(), not {self.learner!r}."
            )
        if self.link is not None:
            raise FormulaError("A learner has no link. Give either link= or learner=.")


@dataclass(frozen=True)
class Known:
    """Probabilities fixed by design, or predictions made elsewhere.

    They are used as they stand, and standard errors treat them as fixed.

    Parameters
    ----------
    column : str or list of str
        The column that holds them. In `mr_ate`, one column for each arm in the arms' order; with
        two arms, a propensity may instead be one column, the probability of the second arm.
    name : str, optional
        What summaries and messages call them.

    Examples
    --------
    >>> from mrformula import datasets, mr_ate
    >>> trial = datasets.load_simulated_trial().assign(allocation=0.75)
    >>> fit = mr_ate("cd420 ~ trt", trial, propensity=Known("allocation"), outcome="~ cd40")
    >>> list(fit.params.index)
    ['trt']
    """

    column: str | Sequence[str]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        is_list = isinstance(self.column, list | tuple) and len(self.column) > 0
        if not all(isinstance(each, str) for each in (self.column if is_list else [self.column])):
            raise FormulaError(
                "Known takes the name of a column. Add the values to the data first, for example "
                'with data.assign(p=values), and pass Known("p").'
            )

    @property
    def columns(self) -> list[str]:
        return [self.column] if isinstance(self.column, str) else list(self.column)


# With missing="model", an outcome candidate maps each incomplete variable to its model.
Model: TypeAlias = Candidate | Known | dict[str, Candidate]
_OneModel: TypeAlias = str | Candidate | Known | Mapping[str, str | Candidate]
Candidates: TypeAlias = _OneModel | Sequence[_OneModel] | None


def as_models(given: Candidates, argument: Role) -> tuple[Model, ...]:
    """An argument's candidates as a tuple, with formula strings made Candidates."""
    if given is None:
        return ()
    models: list[Model] = []
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, Mapping) and argument == "outcome":
            models.append({name: _as_candidate(model, argument) for name, model in each.items()})
        else:
            models.append(each if isinstance(each, Known) else _as_candidate(each, argument))
    return tuple(models)


def _as_candidate(given: object, argument: Role) -> Candidate:
    has_values = isinstance(given, float) or hasattr(given, "__array__")
    if has_values and np.asarray(given).dtype.kind in "biuf":
        raise FormulaError(
            f"{argument} takes formulas, not {type(given).__name__}. For values that are known or "
            "were fitted elsewhere, add them to the data, as with data.assign(p=values), and pass "
            'Known("p").'
        )
    if not isinstance(given, str | Candidate):
        raise FormulaError(
            f"{argument} takes a formula string, a Candidate, a Known or a list of them, not "
            f'{type(given).__name__}. For a learner, write Candidate("~ x1 + x2", learner=...).'
        )
    return Candidate(given) if isinstance(given, str) else given


def check_pooled(models: Mapping[Role, Sequence[Model]], pools: Sequence[Role]) -> None:
    """Refuse `pooled=True` on a candidate of any role but those that the task `pools`."""
    for role, given in models.items():
        for model in given:
            for each in model.values() if isinstance(model, dict) else [model]:
                if not isinstance(each, Candidate) or not each.pooled or role in pools:
                    continue
                reason = (
                    f"is for {' and '.join(pools)} models here"
                    if pools
                    else "fits one model across the visits of mr_gee or the arms of mr_ate and "
                    "mr_survival. This analysis has no visits and no arms"
                )
                raise FormulaError(
                    f'The {role} candidate "{each.formula}" has pooled=True, which {reason}. '
                    "Remove pooled=."
                )


def resolve_family(family: FamilyLike | Family, link: str | links.Link | None = None) -> Family:
    """A family from its name or its statsmodels object, with `link` in place of its own."""
    family = family() if isinstance(family, type) and family in FAMILIES.values() else family
    if not isinstance(family, Family):
        names = [name for name, kind in FAMILIES.items() if isinstance(family, kind)]
        if names and not isinstance(family, str):
            family = Family(names[0], family.link)
        else:
            name = re.sub(r"[ .-]", "_", family.lower()) if isinstance(family, str) else family
            _refuse_overdispersed(name if isinstance(name, str) else repr(family))
            check_option("family", name, get_args(FamilyName))
            family = Family.named(name)
    if link is None:
        return family
    if family.is_categorical:
        if link != "logit" and type(link) is not links.Logit:
            raise FormulaError(f"family={family.name!r} has only the logit link. Remove link=.")
        return family
    kinds = tuple(FAMILIES[family.name].links)
    valid = {name: kind for name, kind in LINKS.items() if issubclass(kind, kinds)}
    if isinstance(link, links.Link):
        return Family(family.name, link)
    if not isinstance(link, str) or link not in valid:
        raise FormulaError(
            f"link={link!r} does not suit a {family.name} model. Use one of {listing(valid, 12)}, "
            "or give the candidate another family."
        )
    return Family(family.name, valid[link]())


def _refuse_overdispersed(name: str) -> None:
    """Our standard errors never rely on a family's variance, so it needs no extra parameter."""
    if re.search(r"(?i)neg\w*bin|^nb2?$|quasi_?poisson", name):
        plain = "poisson"
    elif re.search(r"quasi_?binomial|beta_?binomial", name):
        plain = "binomial"
    else:
        return
    raise FormulaError(
        f'That family is not available. Use family="{plain}", which models the same mean; its '
        "standard errors here allow for overdispersion."
    )
