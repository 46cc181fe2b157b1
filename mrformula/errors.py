"""The package's errors and warnings, and the phrases their messages share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)
# Arguments whose options all estimate the same thing, so that a loose suggestion does no harm.
_SAME_ESTIMAND = ("calibration", "engine")


class MRFormulaError(ValueError):
    """Base of every error that mrformula raises."""


class FormulaError(MRFormulaError):
    """A formula, a candidate or an option cannot be used as written."""


class DataError(MRFormulaError):
    """The data do not support the analysis."""


class CalibrationError(MRFormulaError):
    """No positive weights satisfy the constraints."""


class ConvergenceError(MRFormulaError):
    """A fit left no estimate that could be reported."""


class AlreadyFitted(FormulaError, AttributeError):
    """A result has no `fit`, as `hasattr` will say."""


class MRFormulaWarning(UserWarning):
    """Base of every warning that mrformula issues."""


class DataWarning(MRFormulaWarning):
    """Rows were dropped on request, or the data barely support part of the analysis."""


class ConvergenceWarning(MRFormulaWarning):
    """A model did not converge, or its covariates separate its response."""


class WeightWarning(MRFormulaWarning):
    """A few rows carry the weights, or the arms overlap poorly."""


class InferenceWarning(MRFormulaWarning):
    """A standard error or a test may mislead."""


def calling_frames() -> list[FrameType]:
    """The call stack, innermost first, from the first frame outside this package."""
    frames = []
    frame = inspect.currentframe()
    while frame is not None and _is_ours(frame):
        frame = frame.f_back
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames


def _is_ours(frame: FrameType) -> bool:
    in_package = str(frame.f_globals.get("__name__", "")).partition(".")[0] == "mrformula"
    return in_package and not frame.f_code.co_filename.startswith("<doctest")


def call_takes(argument: str) -> bool:
    """Whether the function that the user called has this argument, for a message to name."""
    frame, outermost = inspect.currentframe(), None
    while frame is not None and _is_ours(frame):
        frame, outermost = frame.f_back, frame
    return outermost is not None and argument in inspect.getargvalues(outermost).args


def on_other_rows() -> str:
    """The advice to leave some rows out, in a way that keeps a survey's design."""
    how = " (in a survey, with subset=)" if call_takes("subset") else ""
    return f"analyse the other rows{how}, to which the results then apply"


def on_clusters() -> str:
    """A sentence on the argument that takes clusters, if the call has one."""
    names = [name for name in ("clusters", "groups") if call_takes(name)]
    return f" If you mean clusters of rows, pass {names[0]}=." if names else ""


def warn(message: str, category: type[MRFormulaWarning]) -> None:
    """Issue a warning that points at the user's line, however deep we are."""
    if (collector := _collector.get()) is not None:
        collector.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and _is_ours(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather our warnings in place of issuing them. Unlike `catch_warnings`, it is thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The items' reprs, cut short after `most`."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_folded = {str(option).strip().lower(): str(option) for option in known}
    nearest = difflib.get_close_matches(name.lower(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def misspelling(typed: str, options: Collection[str]) -> str:
    """The same for an argument's options, where a near one may be another estimand or family.

    So it is offered only for one slip of the fingers, in a word too long for that to be chance.
    """

    def plain(word: str) -> str:
        return re.sub(r"[\W_]", "", word.lower())

    def is_slip(wrong: str, right: str) -> bool:
        if len(right) < (4 if len(options) > 6 else 5) or wrong[:1] != right[:1]:
            return False
        while wrong and wrong[:1] == right[:1]:
            wrong, right = wrong[1:], right[1:]
        one_edit = (wrong[1:], right[:1] + wrong[1:], right[:1] + wrong, wrong[1::-1] + wrong[2:])
        return right in one_edit and not re.search(r"\d", wrong[:1] + right[:1])

    meant = [each for each in options if plain(each) == plain(typed)]
    meant = meant or [each for each in options if is_slip(plain(typed), plain(each))]
    return f" Did you mean {min(meant, key=len)!r}?" if meant else ""


def check_option(argument: str, value: object, valid: Collection[str]) -> None:
    """Refuse a value that is not one of an argument's options."""
    if not isinstance(value, str) or value not in valid:
        is_users_name = argument.startswith("term") and not re.search(r"\[|\d", str(value))
        is_harmless = is_users_name or argument in _SAME_ESTIMAND
        nearest = (suggestion if is_harmless else misspelling)(str(value), valid)
        raise FormulaError(
            f"{argument}={value!r} is not an option here.{nearest} "
            f"Use one of {listing(valid, most=len(valid))}."
        )


def check_count(argument: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise FormulaError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
