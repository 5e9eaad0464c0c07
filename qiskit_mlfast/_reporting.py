"""How the package talks to its user: warnings, lists in messages and progress bars."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from itertools import islice

from tqdm import tqdm

_BARS_WANTED = ContextVar("bars_wanted", default=False)
_GATHERED: ContextVar[list[str] | None] = ContextVar("gathered", default=None)
_NAMES_SHOWN = 8
_LONG_WORD = re.compile(r"(\S{60})\S{100,}(\S{20})")
_LONGEST_MESSAGE = 900
_MOST_SHOWN_ROWS = 10
TOO_DEEP = (
    "the input is nested too deeply, or contains itself; give plain lists and mappings, of a few "
    "levels"
)


class TomographyWarning(UserWarning):
    """The input is doubtful, or a result is weaker than it looks.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as seen:
        ...     warnings.simplefilter("always")
        ...     fit = mlf.fit({"X": [52, 48], "Z": [97, 3]})
        >>> seen[0].category is mlf.TomographyWarning
        True
    """

    __module__ = "qiskit_mlfast"


def shortened(message: str) -> str:
    """The message, printable, less the middle of any long input. Cause and way out stay."""
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]}...{message[-_LONGEST_MESSAGE // 2 :]}"
        message = _LONG_WORD.sub(r"\1...\2", message)
    return "\n".join(map(printable, message.split("\n")))


def printable(text: str) -> str:
    """The text with control characters spelled out, so that no terminal acts on them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shorten_messages(error: BaseException | None) -> None:
    """Shorten the message of an error, and of those that led to it."""
    while error:
        error.args = tuple(shortened(arg) if isinstance(arg, str) else arg for arg in error.args)
        for name in ("filename", "message"):  # where OSError and QiskitError keep their text
            if isinstance(text := getattr(error, name, None), str) and text != shortened(text):
                setattr(error, name, shortened(text))
        error = error.__cause__ or error.__context__


@contextmanager
def concise_errors() -> Iterator[None]:
    """Keep an error that leaves this block or function from quoting long input whole.

    Nothing here recurses except to follow the input, so that is at fault if the stack runs out.
    """
    try:
        yield
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    except (ValueError, OSError) as error:
        shorten_messages(error)
        raise


def warn(message: str) -> None:
    """Issue a `TomographyWarning` that points at the first caller outside this package."""
    if (gathered := _GATHERED.get()) is not None:
        gathered.append(message)
        return
    frame, level = inspect.currentframe(), 1
    skipped_modules = ("qiskit_mlfast.", "contextlib")
    while frame and frame.f_globals.get("__name__", "").startswith(skipped_modules):
        frame, level = frame.f_back, level + 1
    warnings.warn(shortened(message), TomographyWarning, stacklevel=level)


@contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """Keep the messages of this block, on this thread alone, rather than issue them."""
    messages: list[str] = []
    token = _GATHERED.set(messages)
    try:
        yield messages
    finally:
        _GATHERED.reset(token)


def kind_of_warning(message: str) -> str:
    """The same text for messages that differ only in their figures and lists."""
    return re.sub(r"\d[\d.,e-]*|\(.*?\)", "", message)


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


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A small table for a notebook. Every cell is escaped, since it may hold a user's text."""

    def cells(tag: str, row: Sequence[object]) -> str:
        # A notebook would take dollar signs for mathematics.
        texts = (escape(printable(str(cell))).replace("$", "<span>$</span>") for cell in row)
        joined = "".join(f'<{tag} style="text-align: left">{text}</{tag}>' for text in texts)
        return f"<tr>{joined}</tr>"

    head = f"<thead>{cells('th', header)}</thead>" if header else ""
    body = "".join(cells("td", row) for row in rows)
    return f"<table><caption><b>{escape(title)}</b></caption>{head}<tbody>{body}</tbody></table>"


def first_rows(rows: Iterable[Sequence[object]], count: int) -> list[Sequence[object]]:
    """As many of `count` rows as a notebook shows, and a last one for the rest."""
    shown = list(islice(rows, _MOST_SHOWN_ROWS))
    return shown + [[f"and {count - len(shown):,} more"]] * (count > len(shown))
