"""The row of a table that each parameter goes on, and the label that it prints under.

A regression calls a contrast `C(arm)[T.b]`, `mr_ate` calls it `arm[T.b]` and a margin
`arm=b vs a`. These share a row. Two contrasts of b with different references do not.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mrformula.analysis.estimates.foreign import factor_levels, labelling_of_any
from mrformula.inference.labels import Cell, Label, in_cell, subgroup_name, written

_AS_FACTOR = re.compile(
    r"""(?:(?:C|Q|factor|as\.factor|relevel|droplevels)\()+(?:(["'`])(.+?)\1|([^,()]+))[,)]"""
)
_LEVELS = re.compile(r"(\[T\.|\[)(.+)(\])|(=)(.+?)(?:( vs )(.+))?")


class ContrastKey(NamedTuple):
    """What two parameters must have in common to share a row."""

    variable: str
    cell: frozenset[tuple[str, str]]  # the subgroup, settings or quantile that it is confined to
    levels: tuple[str, str] | None  # a level and its reference; None for a change of one unit


class NamePart(NamedTuple):
    """Such as `C(arm)` and `[T.b]` in an interaction, or `race` and `=1` in a margin."""

    factor: str
    level: str

    @property
    def variable(self) -> str:
        match = _AS_FACTOR.match(self.factor)
        return match[2] or match[3] if match else self.factor

    @property
    def names(self) -> list[str]:
        return [self.factor + self.level, self.factor, self.variable]

    @property
    def pieces(self) -> tuple[str, ...]:
        """`level` in pieces, of which every second is a level's own name."""
        match = _LEVELS.fullmatch(self.level)
        return (
            tuple(each for each in match.groups() if each is not None) if match else (self.level,)
        )

    def labelled(self, labels: Mapping[str, str]) -> str:
        factor = labels.get(self.factor, labels.get(self.variable, self.factor))
        level = (labels.get(x, x) if place % 2 else x for place, x in enumerate(self.pieces))
        return labels.get(self.factor + self.level, factor + "".join(level))


@dataclass(frozen=True)
class Parameter:
    given: str  # its name in `params`
    parts: list[NamePart]
    joiner: str  # of the parts, once they have labels
    quantile: str = ""  # the end of `given`, such as [q0.5]
    qualifiers: tuple[NamePart, ...] = ()  # what `given` leaves unsaid
    contrast: ContrastKey | None = None
    is_conditional: bool = False  # on the terms that it interacts with being zero

    @property
    def name(self) -> str:
        return self._qualified(self.given, {})

    def labelled(self, labels: Mapping[str, str]) -> tuple[int, str]:
        """How exactly `labels` names it, from 0 to 3, and its label."""
        if self.name in labels:
            return 3, labels[self.name]
        if self.given in labels:
            return 2, self._qualified(labels[self.given], labels)
        parts = [part.labelled(labels) for part in self.parts]
        if parts == ["".join(part) for part in self.parts]:
            return 0, self._qualified(self.given, labels)
        return 1, self._qualified(self.joiner.join(parts) + self.quantile, labels)

    def _qualified(self, name: str, labels: Mapping[str, str]) -> str:
        return ", ".join([name, *(part.labelled(labels) for part in self.qualifiers)])

    @property
    def formula_terms(self) -> list[str]:
        """Names that it has in common with the other levels of its term."""
        parts = self.parts[:1] if self.joiner == ", " else self.parts
        return [":".join(names) for names in zip(*(part.names for part in parts), strict=True)]


def parameters_of(result: Any) -> list[Parameter]:
    labelling = labelling_of_any(result)
    labels = labelling.labels
    overall = [label.overall or label for label in labels]
    if all(label.variable and not label.term for label in overall):
        parameters = [_of_margin(label, labelling.fixed) for label in overall]
    else:
        parameters = _of_coefficients(overall, factor_levels(result))
    pairs = zip(parameters, labels, strict=True)
    return [_in_subgroup(each, label) if label.overall else each for each, label in pairs]


def _in_subgroup(overall: Parameter, label: Label) -> Parameter:
    level, contrast = {label.variable: label.level}, overall.contrast
    subgroup = NamePart(subgroup_name(label.variable), f"={written(label.level)}")
    return replace(
        overall,
        qualifiers=(subgroup, *overall.qualifiers),
        contrast=contrast and contrast._replace(cell=contrast.cell | _where(level)),
    )


def _settings(cell: Cell) -> tuple[NamePart, ...]:
    return tuple(NamePart(name, f"={written(value)}") for name, value in cell.items())


def _where(cell: Cell) -> frozenset[tuple[str, str]]:
    return frozenset((name, _text(value)) for name, value in cell.items())


def _of_margin(label: Label, fixed: Cell) -> Parameter:
    title = label.name.removesuffix(f", {in_cell('', label.cell)}")
    is_of_variable = title.startswith(label.variable)
    first = (
        NamePart(label.variable, title[len(label.variable) :])
        if is_of_variable
        else NamePart(title, "")
    )
    contrast = None
    if label.reference is not None:
        levels = _text(label.level), _text(label.reference)
        contrast = ContrastKey(label.variable, _where(label.cell | fixed), levels)
    return Parameter(
        label.name,
        [first, *_settings(label.cell)],
        joiner=", ",
        qualifiers=_settings(dict(sorted(fixed.items()))),
        contrast=contrast,
    )


def _of_coefficients(labels: list[Label], levels: Mapping[str, Sequence[Any]]) -> list[Parameter]:
    """A name is read as statsmodels writes it. Any cell but a quantile follows it."""
    cells = [{name: x.cell[name] for name in x.cell if name != "q"} for x in labels]
    stems = [
        x.name.removesuffix(f", {in_cell('', cell)}") for x, cell in zip(labels, cells, strict=True)
    ]
    parameters = []
    for label, cell, each in zip(labels, cells, _of_names(stems, levels), strict=True):
        contrast = each.contrast
        if label.reference is not None:
            pair = _text(label.level), _text(label.reference)
            contrast = ContrastKey(label.variable, _where(label.cell), pair)
        elif contrast:
            contrast = contrast._replace(cell=contrast.cell | _where(cell))
        parameters.append(replace(each, qualifiers=_settings(cell), contrast=contrast))
    return parameters


def _of_names(names: list[str], levels: Mapping[str, Sequence[Any]]) -> Iterator[Parameter]:
    factors = "|".join([*map(re.escape, sorted(levels, key=len, reverse=True)), r"[^:\[]+"])
    split = [_split(name, factors) for name in names]
    by_term: dict[tuple[str, ...], list[NamePart]] = defaultdict(list)
    for each in split:
        by_term[tuple(part.factor for part in each.parts)] += each.parts
    for each in split:
        # In C(visit)[4]:arm[T.b], the arms are contrasted within the cell of visit 4.
        cell = [part for part in each.parts if re.match(r"\[(?!T\.)", part.level)]
        effects = [part for part in each.parts if part not in cell]
        if len(effects) != 1:
            yield each
            continue
        (effect,), term = effects, tuple(part.factor for part in each.parts)
        mentions = re.compile(rf"(?<![\w.]){re.escape(effect.variable)}(?![\w.])").search
        if any(mentions(":".join(other)) for other in by_term if other != term):
            yield replace(each, is_conditional=True)
            continue
        where = {(part.variable, _text(part.level[1:-1])) for part in cell}
        where |= {("q", _text(each.quantile[2:-1]))} if each.quantile else set()
        contrast = ContrastKey(effect.variable, frozenset(where), None)
        shown = {_text(x.level[3:-1]) for x in by_term[term] if x.factor == effect.factor}
        left_out = set(map(_text, levels.get(effect.factor, ()))) - shown
        if effect.level and len(left_out) == 1:
            contrast = contrast._replace(levels=(_text(effect.level[3:-1]), left_out.pop()))
        yield replace(each, contrast=None if effect.level and not contrast.levels else contrast)


def _split(name: str, factors: str) -> Parameter:
    stem = re.sub(r"\[q0\.\d+\]$", "", name)
    parts = [NamePart(*match) for match in re.findall(rf"({factors})(\[.*?\])?(?::|$)", stem)]
    if not parts or ":".join(map("".join, parts)) != stem:
        parts = [NamePart(stem, "")]
    return Parameter(name, parts, " \N{MULTIPLICATION SIGN} ", name.removeprefix(stem))


def _text(level: Any) -> str:
    """statsmodels writes the level 1 of a column of floats as 1.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(level))


def on_rows(parameters: list[Parameter], labels: Mapping[str, str]) -> list[tuple[str, Parameter]]:
    """Each parameter with its row's name: its contrast's first that no other quantity has.

    Names that `labels` tells apart keep their own rows.
    """
    parameters = _with_references(_as_steps(parameters))
    taken = {each.name for each in parameters if each.is_conditional}
    spellings = defaultdict(list)
    for each in parameters:
        spellings[each.contrast].append(each.name)

    def row(each: Parameter) -> str:
        names = spellings[each.contrast]
        if each.contrast is None or len({labels[x] for x in names if x in labels}) > 1:
            return each.name
        # A term whose reference is unknown can share the row only by its name.
        return max(names, key=lambda name: (name not in taken, name in spellings[None]))

    return [(row(each), each) for each in parameters]


def _as_steps(parameters: list[Parameter]) -> list[Parameter]:
    """A number's coefficient contrasts its two values, if it has two and they are one apart."""
    values: dict[str, set[str]] = defaultdict(set)
    for contrast in (each.contrast for each in parameters if each.contrast):
        values[contrast.variable].update(contrast.levels or ())

    def stepped(each: Parameter) -> Parameter:
        if not each.contrast or each.contrast.levels:
            return each
        levels_seen = values[each.contrast.variable]
        whole = sorted(int(x) for x in levels_seen if re.fullmatch(r"-?\d+", x))
        if not len(levels_seen) == len(whole) == 2 or whole[1] - whole[0] != 1:
            return each
        levels = str(whole[1]), str(whole[0])
        return replace(each, contrast=each.contrast._replace(levels=levels))

    return list(map(stepped, parameters))


def _with_references(parameters: list[Parameter]) -> list[Parameter]:
    """Where one name stands for contrasts with different references, each says its own."""
    pairs = [each.contrast.levels if each.contrast else None for each in parameters]
    meanings = {(each.name, pair) for each, pair in zip(parameters, pairs, strict=True) if pair}
    counts = Counter(name for name, _ in meanings)
    return [
        replace(each, qualifiers=(*each.qualifiers, NamePart("", f"vs {pair[1]}")))
        if pair and counts[each.name] > 1
        else each
        for each, pair in zip(parameters, pairs, strict=True)
    ]


def row_labels(rows: list[tuple[str, Parameter]], labels: Mapping[str, str]) -> dict[str, str]:
    """A row takes the label of any of its names, or else one made of the labels of its parts."""
    offers = [(*each.labelled(labels), each.name == row, row) for row, each in rows]
    offers.sort(key=lambda offer: offer[::2])  # the best for each row comes last
    return {row: text for _, text, _, row in offers}
