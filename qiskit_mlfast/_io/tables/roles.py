"""The roles that a table's column can have, each declared once with its names, units and checks."""

from typing import Literal, NamedTuple


class Role(NamedTuple):
    """What a column means.

    Attributes:
        kind: A "label" says what was measured, and may take a column for each qubit. A "value" is
            the result, of which a table has one. A "detail" says how to weigh that result. An
            "aside" is known not to matter.
        known_as: The headings that stand for it. Where several occur, the earliest wins.
        plain_names: Those of them that are beyond doubt. If such names alone make a table of
            outcomes, no others are looked for.
        quantities: The kinds of unit that it can have. Any other known kind rules the role out.
        size: "whole" or "small" if its numbers are so, which settles whether 1,234 has decimals.
    """

    kind: Literal["label", "value", "detail", "aside"]
    known_as: str
    plain_names: str = ""
    quantities: tuple[str, ...] = ("plain", "percent")
    size: Literal["whole", "small", "any"] = "any"

    def names(self, plain: bool = False) -> list[str]:
        return list(filter(None, (self.plain_names if plain else self.known_as).split(", ")))


_COUNTED = ("plain", "percent", "rate")

ROLES = {
    "prepare": Role(
        "label",
        "prepare, prep, preparation, prepared, input, input state, in",
        "prepare, prep, preparation",
    ),
    "measure": Role(
        "label",
        "measure, projector, projectors, projection, pauli, observable, operator, meas, "
        "measurement, basis, bases, measurement basis, polarisation, polarization, analyser, "
        "analyzer, pulse, pulses, rotation, rotations, prerotation, pre rotation, axis, output, "
        "out, setting, settings, label, term, state",
        "measure, meas, measurement, basis, setting",
    ),
    "outcome": Role(
        "label",
        "outcome, outcomes, bitstring, bits, result, bit, readout, memory, eigenvalue, eigenvalues",
        "outcome, outcomes, bitstring, bits",
    ),
    "count": Role(
        "value",
        "coincidences, coincidence, coincidence counts, coincidence count, coinc, cc, pairs, "
        "count, counts, raw counts, clicks, net coincidences, net counts",
        "count, counts",
        _COUNTED,
        size="whole",
    ),
    "rate": Role(
        "value",
        "coincidence rate, rate, count rate, rates, intensity, power",
        "rate",
        (*_COUNTED, "other"),
    ),
    "probability": Role(
        "value",
        "probability, prob, probabilities, population, proportion",
        "probability, prob",
        size="small",
    ),
    "expectation": Role("value", "expectation, expectation value, expval, expect", size="small"),
    # A heading that does not say what its values are. Users cannot assign this role.
    "number": Role("value", "frequency, value, mean, average", "frequency", _COUNTED),
    "shots": Role("detail", "shots, trials, repetitions", "shots", size="whole"),
    "time": Role(
        "detail",
        "integration time, acquisition time, measurement time, exposure, exposure time, "
        "acq time, meas time, int time, "
        "counting time, count time, gate time, dwell time, duration, time, seconds, t",
        quantities=("plain", "time"),
        size="small",
    ),
    "accidentals": Role(
        "detail",
        "accidentals, accidental, accidental counts, accidental coincidences, accidental rate, "
        "accidentals rate, acc, background, background counts, background rate, bg, bkg, "
        "bkgd, noise floor, dark, "
        "dark counts, dark rate, dark count rate",
        quantities=(*_COUNTED, "other"),
    ),
    "round": Role("detail", "round", "round"),
    "efficiency": Role(
        "detail",
        "efficiency, detection efficiency, detector efficiency, eta, \u03b7, eff",
        size="small",
    ),
    "stderr": Role(
        "detail",
        "stderr, std err, standard error, std error, sem, se, error, err, uncertainty, sigma, std",
        quantities=(*_COUNTED, "other"),
        size="small",
    ),
    # A heading that begins with one of these names has this role.
    "ignore": Role("aside", "singles, single counts, single rate"),
}

ASSIGNABLE_ROLES = tuple(name for name in ROLES if name != "number")
LABEL_ROLES = tuple(name for name in ASSIGNABLE_ROLES if ROLES[name].kind == "label")
VALUE_ROLES = tuple(name for name in ASSIGNABLE_ROLES if ROLES[name].kind == "value")
