"""Averages of observables, with independent Gaussian noise.

These are the m_i of `sgs`: each is Tr(s_i rho) plus noise, for an operator s_i of a `Basis`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.linalg.blas import Array
from .._core.terms import subsystems
from .._reporting import name_some
from .limits import SCAN_HAS_NO_MATRIX
from .native import Document
from .operator_bases import Basis, pauli_basis_for
from .readings import Readings
from .readout.calibration import Calibration
from .rows import Model, Row, Rows

_NO_READOUT = (
    "readout= corrects the outcomes of single shots, and an expectation value does not say which "
    "bits stood for its signs; correct the counts that it came from"
)


@dataclass(frozen=True, eq=False)
class ExpectationValues:
    """A number for each operator of a basis.

    A variance is 0 for the identity and for what is unmeasured, and a mean is 0 for the latter.
    """

    basis: Basis
    means: Array
    measured: Array
    variances: Array | None
    term_of: Array | None = None  # the operator of each setting of the `readings`
    readings: Readings | None = None
    input_dims = ()

    @classmethod
    def checked(cls, basis: Basis, values: object, variances: object) -> "ExpectationValues":
        """From mappings or arrays. The identity's value is 1 if it is left out."""
        means = basis.arrange(values, "values")
        measured = ~np.isnan(means)
        if basis.identity is not None and not measured[basis.identity]:
            means[basis.identity], measured[basis.identity] = 1.0, True
        known = None if variances is None else _checked_variances(variances, basis, measured)
        return cls(basis, np.nan_to_num(means), measured, known)

    @property
    def output_dims(self) -> tuple[int, ...]:
        return subsystems(self.basis.dim) or (1,)

    def require_bits(self) -> None:
        raise ValueError(_NO_READOUT)

    def corrected(self, calibration: Calibration | None) -> "ExpectationValues":
        if calibration:
            self.require_bits()
        return self

    def name(self, setting: int) -> str:
        """That of a setting of the `readings`."""
        assert self.term_of is not None
        return self.basis.name(int(self.term_of[setting]))

    def reweighted(self, weights: Mapping[str, float]) -> "ExpectationValues":
        """As if each of these repeats had counted so many times."""
        if self.readings is None:
            return self
        means = self.means.copy()
        means[self.term_of] += self.readings.shifts(weights)
        return replace(self, means=means, readings=None)

    def state(self) -> dict[str, Any]:
        basis = self.basis
        return {
            "basis": (basis.stacks, basis.identity, basis.is_pauli),
            "expectations": (self.means, self.measured, self.variances, self.term_of),
            "readings": self.readings and self.readings.state(),
        }


def _checked_variances(given: object, basis: Basis, measured: Array) -> Array:
    is_scalar = np.isscalar(given) or getattr(given, "shape", None) == ()
    variances = basis.arrange(np.full(len(measured), given) if is_scalar else given, "variances")
    needed = measured.copy()
    if basis.identity is not None:
        needed[basis.identity] = False  # every state has trace 1
    if (bad := np.flatnonzero(needed & ~(variances > 0))).size:
        raise ValueError(
            "variances must be given and positive for every value, but not so for "
            f"{name_some(map(basis.name, bad.tolist()), len(bad))}; where no shot "
            "disagreed, 8 / shots**2 is a fair variance"
        )
    return np.where(needed, variances, 0.0)


@dataclass(frozen=True)
class PauliValues:
    """A table's values by label, which may be a few of very many, and their standard errors.

    In a parity scan the labels are the angles, as text, and Z for the population.
    """

    values: dict[str, float]
    errors: dict[str, float] | None
    readings: Readings | None = None  # if some Pauli was given with its error more than once
    input_dims = ()
    shots = None

    @property
    def output_dims(self) -> tuple[int, ...]:
        """A scan does not say how many qubits it is of, and has one sign for them all."""
        return (2,) if self.is_scan else (2,) * len(next(iter(self.values)))

    @property
    def is_scan(self) -> bool:
        return not all(label.isalpha() for label in self.values)

    @property
    def num_settings(self) -> int:
        return len(self.values)

    @property
    def complete(self) -> bool:
        width = len(self.output_dims)
        return not self.is_scan and len({*self.values, "I" * width}) == 4**width

    def require_bits(self) -> None:
        raise ValueError(_NO_READOUT)

    def corrected(self, calibration: Calibration | None) -> ExpectationValues:
        if self.is_scan:
            raise ValueError(SCAN_HAS_NO_MATRIX)
        variances = self.errors and {label: error**2 for label, error in self.errors.items()}
        basis = pauli_basis_for(self.values)
        values = ExpectationValues.checked(basis, self.values, variances).corrected(calibration)
        if self.readings is None:
            return values
        numbers = basis.arrange({label: k for k, label in enumerate(self.values)}, "values")
        return replace(
            values, term_of=numbers.argsort()[: len(self.values)], readings=self.readings
        )

    def as_rows(self) -> Rows:
        errors, labels = self.errors or {}, list(self.values)
        rows = [Row("", label, x, stderr=errors.get(label)) for label, x in self.values.items()]
        if (readings := self.readings) and readings.variances is not None:
            spreads = np.sqrt(readings.variances) / readings.exposures
            fields = readings.setting_of, readings.rates.tolist(), spreads.tolist(), readings.places
            rows = [
                Row("", labels[setting], value, stderr=error, place=place)
                for setting, value, error, place in zip(*fields, strict=True)
            ]
        if self.is_scan:
            rows = [
                row if row.measure == "Z" else row._replace(measure="X", angle=float(row.measure))
                for row in rows
            ]
        return Rows(rows, Model.EXPECTATIONS)

    def to_dict(self) -> dict[Any, Any]:
        return {(key if key.isalpha() else float(key)): x for key, x in self.values.items()}

    def document(self) -> Document:
        return {"parity_averages": True} if self.is_scan else {}, (
            (
                {"angle": "Z" if row.angle is None else row.angle, "parity": row.value}
                if self.is_scan
                else {"measure": row.measure, "expectation": row.value}
            )
            | ({"stderr": row.stderr} if self.errors else {})
            for row in self.as_rows().rows
        )

    def state(self) -> dict[str, Any]:
        readings = self.readings and self.readings.state()
        return {"pauli_values": (self.values, self.errors), "readings": readings}

    def summary(self) -> str:
        kind = "averages of a parity scan" if self.is_scan else "expectation values"
        return f"{self.num_settings:,} {kind}{', with errors' * bool(self.errors)}"
