"""How the package talks to its user: warnings, lists in messages and progress bars."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

from tqdm import tqdm

_BARS_WANTED = ContextVar("bars_wanted", default=False)
_NAMES_SHOWN = 8


class TomographyWarning(UserWarning):
    """The input is doubtful, or a result is weaker than it looks."""

    __module__ = "qiskit_mlfast"


def warn(message: str) -> None:
    """Issue a `TomographyWarning` that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("qiskit_mlfast."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TomographyWarning, stacklevel=level)


def name_some(names: Iterable[str], total: int) -> str:
    """Join the first few of `total` names, and count the rest."""
    shown = ", ".join(islice(names, _NAMES_SHOWN))
    return shown if total <= _NAMES_SHOWN else f"{shown} and {total - _NAMES_SHOWN:,} more"


@contextmanager
def progress_bars() -> Iterator[None]:
    """Let long work inside this block draw bars, if standard error is a terminal."""
    token = _BARS_WANTED.set(True)
    try:
        yield
    finally:
        _BARS_WANTED.reset(token)


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar of `task` by a number of steps."""
    if not _BARS_WANTED.get():
        yield lambda steps: None
        return
    with tqdm(desc=task, total=total, delay=0.5, leave=False, disable=None) as bar:
        yield bar.update
