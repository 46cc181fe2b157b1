"""One progress bar for each call, however many rounds of work the call turns out to need."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from time import monotonic
from typing import Concatenate, ParamSpec, Protocol, TypeVar

SECONDS_BEFORE_BAR = 2.0
SECONDS_BETWEEN_TICKS = 0.5

_current: ContextVar[Bar | None] = ContextVar("bar", default=None)


class Bar:
    """Counts work at once, and is drawn by a thread, so that it also shows during one long step."""

    def __init__(self, description: str, progress: bool | None) -> None:
        self._description, self._done, self._total = description, 0, 0
        self._began, self._finished = monotonic(), threading.Event()
        self._thread = None
        if progress is not False:
            delay = 0.0 if progress else SECONDS_BEFORE_BAR
            self._thread = threading.Thread(target=self._draw, args=(delay,), daemon=True)
            self._thread.start()

    def expect(self, description: str, count: int) -> None:
        self._description, self._total = description, self._total + count

    def advance(self, count: int) -> None:
        self._done += count

    def close(self) -> None:
        self._finished.set()
        if self._thread is not None:
            self._thread.join()

    def _draw(self, delay: float) -> None:
        if delay and self._finished.wait(delay):
            return
        from tqdm import tqdm

        with tqdm(desc=self._description, bar_format="{desc}: {elapsed}", smoothing=0) as bar:
            if bar.disable:  # by tqdm's own switch, TQDM_DISABLE
                return
            bar.start_t -= monotonic() - self._began
            while True:
                is_last = self._finished.is_set()
                if self._total:
                    bar.bar_format, bar.total, bar.n = None, self._total, self._done
                    bar.desc = self._description
                bar.refresh()
                if is_last:
                    return
                self._finished.wait(SECONDS_BETWEEN_TICKS)


@contextmanager
def progress_bar(description: str, progress: bool | None) -> Iterator[Bar]:
    """The call's bar: a new one, unless an outer call has opened it already."""
    if (bar := _current.get()) is not None:
        yield bar
        return
    with _installed(Bar(description, progress)) as bar:
        yield bar


def no_bar() -> AbstractContextManager[Bar]:
    """Within one of the tasks that a bar counts, further work is neither counted nor shown."""
    return _installed(Bar("", False))


@contextmanager
def _installed(bar: Bar) -> Iterator[Bar]:
    token = _current.set(bar)
    try:
        yield bar
    finally:
        _current.reset(token)
        bar.close()


class Fitted(Protocol):
    @property
    def _progress(self) -> bool | None:
        """As the call that made it was told."""


F = TypeVar("F", bound=Fitted)
P = ParamSpec("P")
T = TypeVar("T")


def with_progress(method: Callable[Concatenate[F, P], T]) -> Callable[Concatenate[F, P], T]:
    """Give a result's method a bar, which obeys the fit's `progress` unless it has its own."""

    @wraps(method)
    def watched(self: F, /, *args: P.args, **kwargs: P.kwargs) -> T:
        given = kwargs.get("progress")
        with progress_bar(method.__name__, self._progress if given is None else bool(given)):
            return method(self, *args, **kwargs)

    return watched
