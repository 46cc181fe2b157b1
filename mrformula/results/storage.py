"""The stored form of results: plain values and NumPy arrays, under a format version.

No class of pandas, patsy, formulaic or statsmodels is stored, so their upgrades cannot make a file
unreadable. Only the caller's own objects (functions, learners) are kept as pickles within it.
"""

from __future__ import annotations

import dataclasses
import pickle
import sys
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from mrformula.analysis.record import Predictor, Record, ReferenceBased, RowValues
from mrformula.analysis.sensitivity.delta_adjustment import DeltaAdjustment
from mrformula.errors import MRFormulaError
from mrformula.formula.encoding import Encoding
from mrformula.formula.evaluation import TermState
from mrformula.formula.syntax import Expression
from mrformula.inference.labels import ArmEstimate, Label
from mrformula.inference.multiplicity import Hypotheses
from mrformula.inference.rubin import Pooled
from mrformula.numerics.families import FAMILIES, LINKS, Family
from mrformula.problem.candidates import Candidate, Known
from mrformula.problem.inputs import Inputs
from mrformula.problem.specification import Specification
from mrformula.results.migration import MIGRATIONS
from mrformula.tasks.findings import Findings, Labelling
from mrformula.tasks.registry import TASKS

FORMAT_VERSION = 4

_DATACLASSES: dict[str, type] = {
    "pooled": Pooled, "candidate": Candidate, "encoding": Encoding, "expression": Expression,
    "family": Family, "inputs": Inputs, "known": Known, "memory": TermState, "predictor": Predictor,
    "record": Record, "rows": RowValues, "specification": Specification,
    "reference based": ReferenceBased, "labelling": Labelling, "label": Label,
    "arm estimate": ArmEstimate, "hypotheses": Hypotheses, "delta adjustment": DeltaAdjustment,
}  # fmt: skip
_LINK_NAMES = {kind: name for name, kind in LINKS.items()}
_FAMILY_NAMES = {kind: name for name, kind in FAMILIES.items()}


class Storable:
    """Pickles as its constructor's arguments, in the stored form. Subclasses name a `kind`."""

    _kinds: ClassVar[dict[str, type]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind, Storable._kinds[kind] = kind, cls

    def _arguments(self) -> list[Any]:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"format": FORMAT_VERSION, "kind": self._kind, "content": encode(self._arguments())}
        return restore, (state,)


def restore(state: dict[str, Any]) -> Storable:
    """Rebuild a stored object."""
    if state["format"] > FORMAT_VERSION:
        raise MRFormulaError(
            f"This result was saved in format {state['format']}, and this version of mrformula "
            f"reads up to format {FORMAT_VERSION}. Upgrade mrformula."
        )
    content = state["content"]
    for migrate in MIGRATIONS[state["format"] - 1 :]:
        content = migrate(content)
    return Storable._kinds[state["kind"]](*decode(content))


restore.__module__ = "mrformula.results"  # every pickle names it there, so that must never change


def _dataclasses() -> dict[str, type]:
    tasks = {f"{name} task": task for name, task in TASKS.items()}
    return _DATACLASSES | tasks | Findings.kinds


def encode(value: Any) -> Any:
    """Plain values and lists stand for themselves; anything else is a (tag, content) pair."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return value
    if kind is list:
        return [encode(each) for each in value]
    if kind is tuple:
        return "tuple", encode(list(value))
    if kind is dict:
        return "dict", [[encode(key), encode(each)] for key, each in value.items()]
    if isinstance(value, np.generic):
        return encode(value.item())
    if kind is np.ndarray:
        return ("objects", encode(value.tolist())) if value.dtype == object else value
    for tag in (tag for tag, each in _dataclasses().items() if each is kind):
        fields = (x for x in dataclasses.fields(value) if x.metadata.get("is_stored", True))
        return tag, {each.name: encode(getattr(value, each.name)) for each in fields}
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _encode_pandas(value)
    if kind in _LINK_NAMES or kind is links.Power:
        return "link", _LINK_NAMES.get(kind) or value.power
    if kind in _FAMILY_NAMES:
        return encode(Family(_FAMILY_NAMES[kind], value.link))
    return "pickle", _encode_foreign(value)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(each) for each in value]
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if kind := _dataclasses().get(tag):
        return kind(**{name: decode(each) for name, each in content.items()})
    if tag == "pickle":
        return _decode_foreign(content)
    return _DECODERS[tag](decode(content))


def _encode_pandas(value: Any) -> tuple[str, Any]:
    if isinstance(value, pd.DataFrame):
        columns = [_encode_values(column) for _, column in value.items()]
        return "frame", [columns, encode(value.index), encode(value.columns)]
    if isinstance(value, pd.Series):
        return "series", [_encode_values(value), encode(value.index), encode(value.name)]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, encode(value.name)]
    levels = [_encode_values(value.get_level_values(level)) for level in range(value.nlevels)]
    return "index", [levels, encode(list(value.names))]


def _encode_values(values: Any) -> tuple[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", encode([values.array.codes, dtype.categories, bool(dtype.ordered)])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [values.array.tz_convert(None).to_numpy(), str(dtype.tz)]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "typed", [values.to_numpy(), None]
    items = [None if gap else each for each, gap in zip(values, values.isna(), strict=True)]
    if isinstance(dtype, pd.PeriodDtype):
        items = [each and str(each) for each in items]
    return "typed", [encode(items), str(dtype)]


def _typed(values: Any, dtype: str | None) -> pd.Series:
    if dtype == "str" and not isinstance(pd.api.types.pandas_dtype(dtype), pd.StringDtype):
        dtype = "object"  # before pandas 3, "str" would turn a gap into the text "None"
    try:
        return pd.Series(values, dtype=dtype)
    except (TypeError, ImportError):  # a type that this installation lacks, such as Arrow's
        return pd.Series(values)


def _index(levels: list[pd.Series], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], dtype=levels[0].dtype)


def _frame(columns: list[pd.Series], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), index=range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


_DECODERS: dict[str, Any] = {
    "tuple": tuple,
    "dict": dict,
    "objects": lambda items: np.array(items, dtype=object),
    "link": lambda name: LINKS[name]() if isinstance(name, str) else links.Power(name),
    "frame": lambda parts: _frame(*parts),
    "series": lambda parts: parts[0].set_axis(parts[1]).rename(parts[2]),
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "index": lambda parts: _index(*parts),
    "categorical": lambda parts: pd.Series(pd.Categorical.from_codes(*parts)),
    "zoned": lambda parts: pd.Series(parts[0]).dt.tz_localize("UTC").dt.tz_convert(parts[1]),
    "typed": lambda parts: _typed(*parts),
}


def _encode_foreign(value: Any) -> dict[str, Any]:
    import cloudpickle

    if isinstance(value, Unavailable):
        return value.stored
    try:
        payload = cloudpickle.dumps(value, protocol=4)
    except Exception as error:
        raise MRFormulaError(
            f"The result uses {value!r}, which cannot be saved ({error}). Compute the term as a "
            "column of the data, and fit again."
        ) from error
    return {"bytes": payload, "python": list(sys.version_info[:2]), "name": repr(value)}


def _decode_foreign(content: dict[str, Any]) -> Any:
    """The caller's object or, so that the rest still opens, a stand-in that says what is lost."""
    try:
        # A function defined in a notebook is stored as bytecode, which only its Python can run.
        if b"_make_function" in content["bytes"] and content["python"] != [*sys.version_info[:2]]:
            raise ImportError("it needs Python {}.{}".format(*content["python"]))
        return pickle.loads(content["bytes"])
    except Exception as error:
        return Unavailable(content, str(error))


@dataclasses.dataclass(frozen=True)
class Unavailable:
    stored: dict[str, Any]
    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise MRFormulaError(
            f"{self.stored['name']} was saved with this result but cannot be loaded here "
            f"({self.reason}). Open the result where it was made, or fit it again."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self
