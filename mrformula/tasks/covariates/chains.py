"""Reading an outcome candidate as a chain: one model for each incomplete variable, in order."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

import numpy as np

from mrformula.errors import DataError, FormulaError, listing
from mrformula.formula.parsing import Formula, Term, parse
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.numerics.families import Family
from mrformula.problem.candidates import Candidate, Known, Model
from mrformula.problem.response import response_of
from mrformula.problem.roles import Parsed, Reader
from mrformula.problem.specification import Specification
from mrformula.tasks.covariates.variables import POISSON, IncompleteVariable, describe

# Each model follows those of the incomplete variables that it reads.
Chain: TypeAlias = list[Parsed]


@dataclass(frozen=True)
class _ChainReader:
    reader: Reader  # with the whole main formula
    incomplete: list[str]  # the covariates, and then the response's variable if it has gaps
    complete_rows: Table
    number: int

    @property
    def response(self) -> str | None:
        last = self.incomplete[-1]
        return last if last in response_of(self.reader.main).variables else None

    def read(self, model: Model) -> Chain:
        models = model.values() if isinstance(model, dict) else [model]
        if isinstance(model, Known) or any(getattr(m, "learner", None) is not None for m in models):
            raise FormulaError(
                f"outcome model {self.number} must give the distribution of incomplete variables, "
                "which a learner or Known does not. Use formulas; both remain open to propensity=."
            )
        return self._given(model) if isinstance(model, dict) else self._built(model)

    def _parse(self, candidate: Candidate) -> Formula:
        reader = self.reader
        return parse(candidate.formula, reader.table.names, dot=reader.main.terms)

    def _describe(self, formulas: Iterable[Formula]) -> dict[str, IncompleteVariable]:
        formulas = [self.reader.main, *formulas]
        names = [name for name in self.incomplete if name != self.response]
        return {name: variable_in(name, formulas, self.complete_rows) for name in names}

    def _read(self, name: str, candidate: Candidate, family: Family, main: Formula) -> Parsed:
        if name != self.response:
            left = self._parse(candidate).response
            main = replace(main, response=self._subject(name, left), offsets=())
        link_reader = replace(self.reader, main=main, family=family, response_variables=[name])
        return replace(link_reader.read("outcome", self.number, candidate), variable=name)

    def _subject(self, name: str, left: Expression | None) -> Expression:
        """What may stand on the left of a covariate's model: itself, or itself on a scale."""
        if left is not None and left.variables == (name,):
            alone = describe(name, [left], self.complete_rows)
            if not alone.term.is_column:
                return left
        return Expression.of_column(name)

    def _given(self, given: dict[str, Candidate]) -> Chain:
        main = self.reader.main
        aliases = {each.name: each.variables for each in (*main.factors, response_of(main))}
        models = {}
        for key, candidate in given.items():  # "log(x)" may stand for "x"
            named = [name for name in aliases.get(key, ()) if name in self.incomplete]
            models[named[0] if len(named) == 1 and key not in self.incomplete else key] = candidate
        if set(models) != set(self.incomplete) or len(models) < len(given):
            example = ", ".join(f'"{name}": "~ ..."' for name in self.incomplete)
            raise FormulaError(
                f'With missing="model", outcome model {self.number} must be one formula, or a dict '
                f"with one formula for each incomplete variable and no other: {{{example}}}."
            )
        variables = self._describe(map(self._parse, models.values()))
        links = {
            name: self._read(name, each, variables[name].family, main.without(self.incomplete))
            if name in variables
            else self._read(name, each, self.reader.family, main)
            for name, each in models.items()
        }
        parents = {name: [v for v in link.variables if v in links] for name, link in links.items()}
        try:
            return [links[name] for name in TopologicalSorter(parents).static_order()]
        except CycleError as error:
            raise FormulaError(
                f"In outcome model {self.number}, the models of {listing(error.args[1][1:])} use "
                "each other, which defines no joint distribution. Remove one of them from the "
                "other's formula."
            ) from error

    def _built(self, candidate: Candidate) -> Chain:
        """Each variable on the formula's complete terms and on the variables before it."""
        written, last = self._parse(candidate), self.incomplete[-1]
        variables, main = self._describe([written]), self.reader.main
        if self.incomplete == [last]:
            return [self._alone(variables[last], candidate, written)]
        if self.response:
            read = self._read(last, candidate, self.reader.family, main)
        elif candidate.family is None and candidate.link is None:
            read = replace(self.reader, response_variables=[]).read(
                "outcome", self.number, candidate
            )
        else:
            raise FormulaError(
                f"outcome model {self.number} has a family or a link, but models "
                f"{listing(self.incomplete)}. Give a dict with a Candidate for each."
            )
        assert read.formula is not None
        chain, terms = [], [(), *read.formula.without(self.incomplete).terms]
        for name, variable in variables.items():
            family = POISSON if variable.looks_counted else variable.family
            link = replace(read, family=family, inherits_offset=False, variable=name)
            chain.append(_rewritten(link, variable.term, terms, ()))
            terms.append((variable.term,))
        if self.response:
            terms = list(read.formula.terms)
            for name, variable in variables.items():
                if not any(name in factor.variables for factor in read.formula.factors):
                    terms += _terms_of(name, main) or [(variable.term,)]
            chain.append(_rewritten(read, response_of(main), terms, read.formula.offsets))
        return chain

    def _alone(
        self, variable: IncompleteVariable, candidate: Candidate, written: Formula
    ) -> Parsed:
        """The only incomplete variable's model, which takes the candidate's family and link."""
        main = self.reader.main.without(self.incomplete)
        kept = written.without(self.incomplete).terms
        if kept == written.terms and written.response != response_of(main):
            return self._read(variable.name, candidate, variable.family, main)
        link = self._read(variable.name, replace(candidate, formula="~ 1"), variable.family, main)
        return _rewritten(link, variable.term, [(), *kept], written.offsets)


def read_chains(
    reader: Reader, main: Formula, spec: Specification, incomplete: list[str]
) -> list[Chain]:
    is_complete = ~np.any([reader.table.gaps(name) for name in incomplete], axis=0)
    if not is_complete.any():
        raise DataError(f"No row has all of {listing(incomplete)}. Leave one of them out.")
    reader, complete_rows = replace(reader, main=main), reader.table.take(is_complete)
    numbered = enumerate(spec.of("outcome"), start=1)
    return [
        _ChainReader(reader, incomplete, complete_rows, number).read(model)
        for number, model in numbered
    ]


def variable_in(name: str, formulas: Sequence[Formula], complete_rows: Table) -> IncompleteVariable:
    """An incomplete covariate, as the main formula and the models of a chain use it."""
    uses = [each for formula in formulas for each in (*formula.factors, *formula.offsets)]
    uses += [formula.response for formula in formulas if formula.response]
    return describe(name, uses, complete_rows)


def _terms_of(name: str, formula: Formula) -> list[Term]:
    """Those that read this variable and no other."""
    return [t for t in formula.terms if t and all(each.variables == (name,) for each in t)]


def _rewritten(
    parsed: Parsed, left: Expression, terms: Iterable[Term], offsets: tuple[Expression, ...]
) -> Parsed:
    assert isinstance(parsed.source, Candidate)
    terms = tuple(dict.fromkeys(terms))
    names = [":".join(factor.name for factor in term) for term in terms if term]
    names = ["0"] * (() not in terms) + names + [each.name for each in offsets]
    text = f"{left.name} ~ {' + '.join(names) or 1}"
    source = replace(parsed.source, formula=text)
    return replace(parsed, source=source, formula=Formula(text, left, terms, offsets))
