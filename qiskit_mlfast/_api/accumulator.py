"""State tomography on more counts than fit in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import repeat
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.linalg.blas import Array
from .._core.pooling import Totals, are_whole
from .._core.scheme import make_scheme
from .._data.arguments import in_label_order, is_labelled
from .._data.labels import MEASURE_LETTERS, PAULI_BASIS, encode_labels
from .._data.limits import require_fittable
from .._data.native import require_version
from .._data.outcome_counts import OutcomeTotals
from .._data.outcome_names import Spelling, require_one_spelling
from .._data.outcomes import Layout, checked_shots, count_rows
from .._data.rows import Row, Rows
from .._data.run import Run
from .._io.aliases import CalibrationLike
from .._io.corrections import resolve_corrections
from .._io.options import Options
from .._io.outcome_forms import in_plain_form
from .._reporting import concise_errors
from .fitting import FitOptions, fit_run
from .result import Fit

_PICKLE_VERSION = 2


class Accumulator:
    """Running totals of a state's Pauli counts, in half the memory of its density matrix.

    Settings may come in any order and may repeat. Accumulators pickle and merge, so workers can
    each fill their own. The raw counts are not kept.

    Args:
        num_qubits: How many qubits each setting measures.

    Example:
        >>> totals = mlf.Accumulator(1)
        >>> totals.add(["X", "Y"], [[52, 48], [47, 53]])
        >>> other = mlf.Accumulator(1)
        >>> other.add("Z", {"0": 97, "1": 3})
        >>> print(totals.merge(other).fit().expectation("Z"))
        0.94+/-0.04
    """

    __module__ = "qiskit_mlfast"
    _totals: Totals
    _shots_known: bool

    def __init__(self, num_qubits: int) -> None:
        if not isinstance(num_qubits, Integral) or not 1 <= num_qubits < 2**16:
            raise ValueError(f"num_qubits must be a positive number of qubits, not {num_qubits!r}")
        require_fittable(2 ** int(num_qubits), "measure fewer qubits")
        self._totals = Totals(make_scheme((), (PAULI_BASIS,) * num_qubits))
        self._shots_known = True
        self._spellings: set[Spelling | None] = set()

    @property
    def num_qubits(self) -> int:
        """How many qubits each setting measures."""
        return len(self._totals.scheme.measured)

    @concise_errors()
    def add(self, measure: str | Sequence[str], counts: Mapping | ArrayLike) -> None:
        """Add one setting or a batch. A bad batch raises ``ValueError`` and adds nothing.

        Args:
            measure: A label such as ``"XZ"``, or a list of labels.
            counts: For a label, its counts in any form that `load` takes. For a list, an array of
                shape ``(labels, 2**num_qubits)`` whose column is the outcome as an integer, or a
                list with each label's counts.
        """
        width = self.num_qubits
        if not isinstance(measure, Sequence | np.ndarray):
            raise ValueError(f"measure must be a label or a list of labels, not {measure!r}")
        labels = [measure] if isinstance(measure, str) else list(measure)
        settings = encode_labels(labels, MEASURE_LETTERS, "measure", width)
        rows, spelling = self._rows(labels, [counts] if isinstance(measure, str) else counts)
        require_one_spelling({*self._spellings, spelling})
        if labels:
            shots = checked_shots(rows[None], labels.__getitem__)
            self._totals.add(settings, rows[None], shots)
            self._shots_known = self._shots_known and are_whole(rows)
            self._spellings.add(spelling)

    def _rows(self, labels: list[str], counts: Any) -> tuple[Array, Spelling | None]:
        width = self.num_qubits
        if isinstance(counts, list | tuple) and len(counts) == len(labels) > 0:
            table = in_plain_form(Rows(list(map(Row, repeat(""), labels, counts))), Options())
            records, layouts = [row.outcomes for row in table.rows], [Layout.of_bits(width)]
            return count_rows(records, layouts * len(labels), labels.__getitem__), table.spelling
        if is_labelled(counts) and set(counts.index) == set(labels):
            counts = counts.loc[labels] if counts.index.is_unique else counts
        array = np.asarray(in_label_order(counts))
        if array.shape != (len(labels), 2**width) and (labels or array.size):
            raise ValueError(
                f"counts must have the shape {(len(labels), 2**width)}, a row for each label, "
                f"not {array.shape}"
            )
        return array, None

    def merge(self, other: Accumulator) -> Accumulator:
        """Add the totals of ``other``, which is left as it is, and return this accumulator."""
        if not isinstance(other, Accumulator) or other.num_qubits != self.num_qubits:
            raise ValueError(
                f"can only merge an Accumulator of {self.num_qubits} qubits, not {other!r}"
            )
        if other is self:
            raise ValueError("merging an Accumulator with itself would count every shot twice")
        require_one_spelling(self._spellings | other._spellings)
        self._spellings |= other._spellings
        self._totals.sums[:] += other._totals.sums
        self._totals.setting_shots += other._totals.setting_shots
        self._totals.squares += other._totals.squares
        self._totals.num_rows += other._totals.num_rows
        self._shots_known = self._shots_known and other._shots_known
        return self

    def fit(
        self, method: str = "auto", *, readout: CalibrationLike | None = None, certify: bool = True
    ) -> Fit:
        """Fit the counts so far; more can be added afterwards.

        Args:
            method: As for `fit`, except ``"mle"``. Incomplete data needs ``"weighted"``.
            readout: As for `fit`, with a matrix for each qubit.
            certify: As for `fit`.
        """
        options = FitOptions(method, certify=certify)
        if not self._totals.setting_shots.any():
            raise ValueError("the Accumulator is empty: every setting is missing; add counts first")
        totals = OutcomeTotals(self._totals.averages(), self._shots_known)
        return Fit(fit_run(resolve_corrections(Run(totals), readout), options))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _PICKLE_VERSION,
            "num_qubits": self.num_qubits,
            "sums": self._totals.sums,
            "setting_shots": self._totals.setting_shots,
            "squares": self._totals.squares,
            "num_rows": self._totals.num_rows,
            "shots_known": self._shots_known,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state["version"], _PICKLE_VERSION, "Accumulator")
        Accumulator.__init__(self, state["num_qubits"])
        self._totals.sums[:] = state["sums"]
        self._totals.setting_shots[:] = state["setting_shots"]
        self._totals.squares = state.get("squares", 0.0)
        self._totals.num_rows = state.get("num_rows", 0)
        self._shots_known = state["shots_known"]

    def __repr__(self) -> str:
        shots = self._totals.setting_shots
        return (
            f"<Accumulator: {self.num_qubits} qubits, {np.count_nonzero(shots):,} of "
            f"{len(shots):,} settings, {shots.sum():,.0f} shots>"
        )
