"""The examples of a page, and whether what they print agrees with what the page shows.

The words must be the same, and so must whole numbers, such as those of shots and settings.
Other numbers may be off by one unit of their last digit.

A block is random if it calls `.run(`, or uses a variable that a random block has set, since other
versions of Aer draw other counts from the same seed. Its numbers may also be off by
`STANDARD_ERRORS` times the error bar on their line, but never by more than `LIMIT`, which also
serves where a line has no error bar. So give a run enough shots for a spread of 0.01 or less.
"""

import ast
import re
from typing import NamedTuple

BLOCK = re.compile(r"(^```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.M)
# Five standard deviations of the difference between two runs.
STANDARD_ERRORS = 7
LIMIT = 0.055

_BREAK = "-- end of the block --"
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e-?\d+)?")
_PADDING = re.compile(r"(?<=\[) +| +(?=\])")


class Example(NamedTuple):
    code: str
    shown: str
    is_random: bool


def examples_in(text):
    examples, random_names = [], set()
    for _, code, shown in BLOCK.findall(text):
        names = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)]
        assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        is_random = ".run(" in code or any(name.id in random_names for name in names)
        random_names |= assigned if is_random else set()
        examples.append(Example(code, shown, is_random))
    return examples


def script_of(examples):
    """One script for a whole page, whose output `outputs_in` takes apart."""
    return "".join(f"{example.code}print({_BREAK!r})\n" for example in examples)


def outputs_in(printed):
    return printed.split(f"{_BREAK}\n")[:-1]


def differences(shown, printed, is_random):
    """The lines that disagree, as pairs of what is shown and what is printed."""
    # NumPy pads an array to its signs and digits, which chance decides.
    texts = (_PADDING.sub("", text) if is_random else text for text in (shown, printed))
    ours, theirs = (list(_lines(text)) for text in texts)
    if len(ours) != len(theirs):
        return [(shown, printed)]
    pairs = zip(ours, theirs, strict=True)
    return [(a.text, b.text) for a, b in pairs if not _agree(a, b, is_random)]


class _Line(NamedTuple):
    text: str
    words: list[str]
    numbers: list[str]
    error: float | None


def _lines(text):
    """Each line with its standard error, from `+/-` or from the columns of its table."""
    columns = []
    for line in filter(str.strip, text.splitlines()):
        words, numbers, error = _NUMBER.sub("#", line).split(), _NUMBER.findall(line), None
        if words[0] == "value":
            columns = words
        elif bars := re.findall(rf"\+/-({_NUMBER.pattern})", line.replace("+/- ", "+/-")):
            error = max(map(float, bars))
        elif columns and words[-len(columns) :] == ["#"] * len(columns):
            row = dict(zip(columns, map(float, numbers[-len(columns) :]), strict=True))
            if "stderr" in row:
                error = row["stderr"]
            elif {"low", "high"} <= row.keys() and row["low"] < row["value"] < row["high"]:
                # The physical range may cut off one half, or both if the value is at its end.
                error = max(row["value"] - row["low"], row["high"] - row["value"]) / 1.96
        yield _Line(line, words, numbers, error)


def _last_digit(number):
    """At most a hundredth, since pandas and NumPy print 1.000 as `1.0` and `1.`."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - max(len(digits.partition(".")[2]), 2))


def _agree(shown, printed, is_random):
    if shown.words != printed.words:
        return False
    noise = LIMIT if is_random else 0
    errors = [line.error for line in (shown, printed) if line.error is not None]
    if is_random and errors:
        small, large = min(errors), max(errors)
        # Neither may excuse a wrong value by a wrong error bar.
        if large > 2 * small + min(map(_last_digit, shown.numbers)):
            return False
        noise = STANDARD_ERRORS * small
    for pair in zip(shown.numbers, printed.numbers, strict=True):
        if all(number.lstrip("-").isdigit() for number in pair):
            if pair[0] != pair[1]:
                return False
        else:
            digit = 1.001 * min(map(_last_digit, pair))
            if abs(float(pair[0]) - float(pair[1])) > max(digit, min(digit + noise, LIMIT)):
                return False
    return True
