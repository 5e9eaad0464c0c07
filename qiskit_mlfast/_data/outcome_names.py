"""The ways in which sources spell an outcome: as bits, an integer, signs, levels or a tuple."""

import re
from collections.abc import Collection, Sequence
from enum import Enum
from numbers import Integral
from typing import Any


class Spelling(Enum):
    """What a source's outcomes show of the meaning of 1 and -1."""

    EIGENVALUES = "the eigenvalues 1 and -1"
    BITS_AND_LOST = "bits, with -1 for a lost shot"
    ONLY_ONES = "only the outcome 1"


def require_one_spelling(spellings: Collection[Spelling | None]) -> None:
    """Each part is read on its own, so a 1 must not be a bit in one and +1 in another."""
    if Spelling.EIGENVALUES in spellings and (
        others := {*spellings} - {Spelling.EIGENVALUES, None}
    ):
        other = min(each.value for each in others if each)
        raise ValueError(
            f"one part of the data has {Spelling.EIGENVALUES.value} and another has {other}, so "
            "a 1 may be a bit or an eigenvalue; write all the outcomes as the bits 0 and 1, or "
            "give all the settings at once"
        )


def are_decimal(keys: Sequence[str]) -> bool:
    """Whether these outcomes can only be integers written in base ten."""
    plain = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", key) for key in keys)
    return plain and any(key.strip("01") for key in keys)


def named_bits(cell: str, are_signs: bool) -> str:
    """Such as 01 for "+1, -1", "+-" or "ge". Anything else stays as it is."""
    text = re.sub(r"[\s,;()\[\]|>\u27e9]", "", cell.lower())
    if re.fullmatch("[ge]+", text):
        return text.replace("g", "0").replace("e", "1")
    if are_signs and re.fullmatch(r"[+-]+|([+-]?1)+", text):
        signs = re.findall("[+-]?1" if "1" in text else ".", text)
        return "".join("01"[sign[0] == "-"] for sign in signs)
    return cell


def lost_shots(names: Collection[str]) -> set[str]:
    """The outcomes with a -1, if a 0 shows that the others are bits rather than eigenvalues."""
    bare = {name: re.sub(r"\.0+\b", "", name) for name in names}
    if not any("0" in text for text in bare.values()):
        return set()
    return {name for name, text in bare.items() if re.fullmatch(r"[\s,(\[01]*-1[-\s,)\]01]*", text)}


def spelling_of(names: Collection[str]) -> Spelling | None:
    """What these outcomes, which are all of a source's, show of the meaning of 1 and -1."""
    if lost_shots(names):
        return Spelling.BITS_AND_LOST
    if any(re.search("[-+]1", name) for name in names):
        return Spelling.EIGENVALUES
    are_ones = all(re.fullmatch(r"[(\[]?1(\.0+)?([, ]+1)*,?[)\]]?", name) for name in names)
    return Spelling.ONLY_ONES if names and are_ones else None


def outside_the_qubits(names: Collection[str], width: int) -> set[str]:
    """The outcomes in which some qubit was lost or at a higher level, such as -1, f, 2 or 02."""
    bare = {name: re.sub(r"[\s,|>\u27e9]|\.0+$", "", name.lower()) for name in names}
    # No decimal integer of this many bits has this many digits, except 0 and 1.
    has_levels = any(re.fullmatch(rf"(?=.*[2-9])\d{{{width}}}", text) for text in bare.values())
    pattern = r"(?=.*[fh])[gefh]+|leak(ed|age)?|other|lost" + r"|\d*[2-9]\d*" * has_levels
    return lost_shots(names) | {name for name, text in bare.items() if re.fullmatch(pattern, text)}


def is_spelled_out(key: object) -> bool:
    return isinstance(key, str) and re.fullmatch(r"[0-9 ]+", key) is not None


def as_digits(key: Any, width: int, decimal: bool) -> str:
    """An outcome as a string of digits. An integer is written with at least `width` bits."""
    if is_spelled_out(key) and not decimal:
        digits = key.replace(" ", "")
    elif isinstance(key, str) and (decimal or re.fullmatch(r"0x[0-9a-f]+|0b[01]+", key.lower())):
        digits = f"{int(key, 0):0{width}b}"
    elif isinstance(key, Integral) and int(key) >= 0:
        digits = f"{int(key):0{width}b}"
    else:
        raise ValueError(f"outcome {key!r} is not a bit string, a 0x number or an integer")
    return digits
