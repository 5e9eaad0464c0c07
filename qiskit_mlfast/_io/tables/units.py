"""The units that labs write in a heading. All are in lower case and without spaces."""

import re
from functools import lru_cache

_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-12: "ps psec picosecond",
        1e-9: "ns nsec nanosecond",
        1e-6: "us usec \u00b5s \u03bcs \u00b5sec \u03bcsec microsec microsecond",
        1e-3: "ms msec millisec millisecond",
        1: "s sec second sek",
        60: "min minute",
        3600: "h hr hour",
    }.items()
    for spelling in spellings.split()
}
_EVENTS = "counts?|cts?|cnts?|c|clicks?|events?|pairs?|photons?|coincidences?|coinc|cc|shots?"
_PREFIXES = {"": 1, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "milli": 1e-3}
_PREFIX = "(kilo|mega|milli|k|m|)"
# Beside the events themselves, these say nothing of scale. Nor does a detector's name, as AB or D1.
_PLAIN = re.compile(
    rf"|-|#|1|n|a\.?u\.?|arb\.?(units?)?|units?|number|raw|net|total|measured|{_EVENTS}"
    r"|[a-d]{2}|([a-d]|apd|ch|det|spad|snspd)\d+"
)
_OTHER_QUANTITY = re.compile(
    r"[mu\u00b5\u03bc]?k|\u00b0[cf]?|degc|deg(rees?)?|rad|[mu\u00b5\u03bcn]?[wva]|mt|dbm?"
    r"|[mu\u00b5\u03bcn]m|[gt]hz|m?bar|k?pa"
)


def in_lower_case(text: str) -> str:
    """Lower case, in which mHz is spelled out so that it stays apart from MHz."""
    return re.sub(r"(?<![A-Za-z])mHz", "millihertz", text).lower()


def seconds_in(unit: str) -> float | None:
    """What a time of 1 in this unit is in seconds, if it is a unit of time. "time/s" gives "/s"."""
    unit = unit.strip("/.")
    return _SECONDS.get(unit) or (_SECONDS.get(unit.removesuffix("s")) if len(unit) > 2 else None)


def per_second_in(unit: str) -> float | None:
    """What a rate of 1 in this unit is in counts a second, if it is a unit of rate."""
    if match := re.fullmatch(rf"{_PREFIX}(hz|hertz|cps|cpm)", unit):
        return _PREFIXES[match[1]] / (60 if match[2] == "cpm" else 1)
    events = rf"(?:{_PREFIX}(?:{_EVENTS})|1|#|)"
    match = re.fullmatch(rf"{events}(?:/|per)(\d+(?:\.\d+)?|)(\D+)", unit) or re.fullmatch(
        rf"{events}[*\u00b7]?()([^\d^]+?)(?:\^?-1|\u207b\u00b9)", unit
    )
    if match and (seconds := seconds_in(match[3])) and (length := float(match[2] or 1)):
        return _PREFIXES[match[1] or ""] / (length * seconds)
    return None


def quantity_of(unit: str) -> str | None:
    """One of "plain", "percent", "rate", "time" and "other", as for kelvin; None if unknown."""
    if _PLAIN.fullmatch(unit):
        return "plain"
    if unit in ("%", "percent", "pct"):
        return "percent"
    if per_second_in(unit):
        return "rate"
    if seconds_in(unit):
        return "time"
    return "other" if _OTHER_QUANTITY.fullmatch(unit) else None


@lru_cache(maxsize=2**12)
def split_unit(heading: str) -> tuple[str, str]:
    """Such as ("count rate", "hz") for "Count_Rate [Hz]", or ("time", "ms") for "time in ms"."""
    name, unit = in_lower_case(heading).strip()[-200:], ""
    if match := re.search(r"[(\[]([^()\[\]]*)[)\]]$", name):
        name, unit = name[: match.start()], match[1].replace(" ", "")
    else:
        for match in re.finditer(r"(?=/|[ _]per[ _])|[ _]in[ _]|[ _]", name):
            rest = re.sub("[ _]", "", name[match.end() :])
            if match.start() and rest != "h" and quantity_of(rest) in ("rate", "time", "percent"):
                name, unit = name[: match.start()], rest
                break
    return " ".join(re.findall(r"[^\W_]+", name)), unit
