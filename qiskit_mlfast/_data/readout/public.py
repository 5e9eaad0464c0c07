"""`Readout`, and the checks of what users give as a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.linalg.blas import Array
from ..._reporting import concise_errors, first_rows, html_table, name_some
from ..arguments import finite_array, in_label_order, series_as_counts
from ..limits import MAX_SHOTS
from ..native import FORMAT_VERSION, require_version
from ..rows import Origin
from .calibration import Calibration, count_calibration, require_invertible

# The arguments of `checked_calibration`, as a stored form names them.
CALIBRATION_KEYS = ("matrices", "shots", "excited", "ones_twice", "rounds", "by_neighbours")


class Readout:
    """A readout calibration, with the shots that it rests on.

    Its shot noise enters every error bar of a fit. Without ``shots`` it is taken as exact.

    Args:
        matrices: An assignment matrix ``A[read, true]`` of shape ``(2, 2)`` for each qubit, qubit 0
            first. Or one of shape ``(2**n, 2**n)`` for correlated errors, indexed by bit strings
            with qubit 0 rightmost.
        shots: The shots of each prepared state: one number, or one for each column.
        excited: The chance that a qubit starts in 1, as one number or one for each qubit. It is
            taken as exact. That error is then not blamed on the readout, and stays in the state.

    Example:
        >>> mlf.Readout([[[0.98, 0.05], [0.02, 0.95]]], shots=1000)
        <Readout: 1 qubit, mean error 3.50%, 1,000 shots a state>
    """

    __module__ = "qiskit_mlfast"
    _taken_from = Origin()

    @concise_errors()
    def __init__(
        self, matrices: ArrayLike, shots: ArrayLike | None = None, excited: ArrayLike | None = None
    ) -> None:
        self._calibration = checked_calibration(matrices, shots, excited)
        require_invertible(self._calibration)

    @classmethod
    @concise_errors()
    def from_counts(
        cls, counts: Mapping[str, Any], correlated: bool = False, excited: ArrayLike | None = None
    ) -> Readout:
        """Calibrate from ``{"00": counts, "11": counts}``, keyed by the prepared bit string.

        Args:
            counts: Any prepared states among which each qubit is both 0 and 1.
            correlated: Whether to keep one matrix for all qubits, which needs all ``2**n`` states.
            excited: As for `Readout`.

        Example:
            >>> mlf.Readout.from_counts({"0": {"0": 980, "1": 20}, "1": {"0": 50, "1": 950}})
            <Readout: 1 qubit, mean error 3.50%, 1,000 shots a state>
        """
        if not isinstance(counts, Mapping):
            raise ValueError("counts must map prepared bit strings, such as '00', to their counts")
        outcomes = list(map(series_as_counts, counts.values()))
        calibration = count_calibration(list(counts), outcomes, correlated)
        require_invertible(calibration)
        return as_readout(replace(calibration, excited=_excitations(excited, calibration)))

    @property
    def matrices(self) -> Array:
        """A copy of the matrices, of shape ``(n, 2, 2)``, or ``(2**n, 2**n)`` if correlated."""
        return np.array(self._calibration.plain()["matrices"])

    @property
    def shots(self) -> int | list | None:
        """The shots of a prepared state, listed by column if they differ; None if exact."""
        return self._calibration.plain()["shots"]

    @property
    def excited(self) -> Array | None:
        """The chance that each qubit starts in 1, qubit 0 first, if it was given or measured."""
        excited = self._calibration.excitations()
        return None if excited is None else excited.clip(0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Readout) and self._calibration == other._calibration

    def __getstate__(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **self._calibration.plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_version(state["version"], FORMAT_VERSION, "Readout")
        self._calibration = checked_calibration(*map(state.get, CALIBRATION_KEYS))

    __json_encode__ = __getstate__

    @classmethod
    def __json_decode__(cls, state: dict[str, Any]) -> Readout:
        readout = cls.__new__(cls)
        readout.__setstate__(state)
        return readout

    def _repr_html_(self) -> str:
        calibration, excited = self._calibration, self.excited

        def row(qubit: int) -> list[object]:
            matrix = calibration.keep([qubit]).matrices[0]
            chances = [matrix[1, 0], matrix[0, 1], *([] if excited is None else [excited[qubit]])]
            return [qubit, *(f"{chance:.2%}" for chance in chances)]

        header = ["qubit of the fit", "0 read as 1", "1 read as 0"]
        if excited is not None:
            header.append("starts in 1")
        count, title = calibration.num_qubits, f"Readout: {describe_calibration(calibration)}"
        return html_table(title, first_rows(map(row, range(count)), count), header)

    def __repr__(self) -> str:
        return f"<Readout: {describe_calibration(self._calibration)}>"


def describe_calibration(calibration: Calibration) -> str:
    count, shots = calibration.num_qubits, calibration.shots
    size = f"{count}{' correlated' * calibration.correlated} qubit{'s' * (count > 1)}"
    error = 1 - np.diagonal(calibration.matrices, axis1=1, axis2=2).mean()
    basis = "exact" if shots is None else f"{shots.mean():,.0f} shots a state"
    excited = calibration.excitations()
    thermal = "" if excited is None else f", {excited.mean():.2%} excited"
    return f"{size}, mean error {error:.2%}{thermal}, {basis}"


def describe_calibrations(calibrations: Sequence[Calibration]) -> str | None:
    """The same for those of a fit, which may have none or several."""
    if len(calibrations) < 2:
        return next(map(describe_calibration, calibrations), None)
    each = name_some((f"({describe_calibration(c)})" for c in calibrations), len(calibrations))
    return f"{len(calibrations):,}, each for its own counts: {each}"


def as_readout(calibration: Calibration, origin: Origin | None = None) -> Readout:
    readout = Readout.__new__(Readout)
    readout._calibration, readout._taken_from = calibration, origin or Origin()
    return readout


def origin_of(readout: Readout) -> Origin:
    """That of the data which it was taken from, if it was. It is not stored."""
    return readout._taken_from


def calibration_of(readout: Readout) -> Calibration:
    return readout._calibration


def checked_calibration(
    given: object,
    shots: object = None,
    excited: object = None,
    ones_twice: object = None,
    rounds: object = None,
    by_neighbours: object = None,
) -> Calibration:
    """Check the arguments of `Readout`."""
    matrices = finite_array(in_label_order(given), "readout", float)
    shape, size = matrices.shape, matrices.shape[-1] if matrices.ndim else 0
    if shape == (size, size) and size > 1 and size.bit_count() == 1:
        matrices = matrices[None]
    elif shape[1:] != (2, 2) or not matrices.size:
        raise ValueError(
            "readout must list a 2 x 2 matrix for each qubit, or be one 2^n x 2^n matrix, but has "
            f"the shape {shape}"
        )
    sums = matrices.sum(axis=1, keepdims=True)
    for index, (matrix, error) in enumerate(zip(matrices, np.abs(sums - 1), strict=True)):
        if matrix.min() < 0 or error.max() > 1e-6:
            raise ValueError(
                f"readout[{index}] must be A[read, true], with columns of probabilities that sum "
                f"to 1, not {matrix.tolist()}; is it transposed?"
            )
    # Columns that are already right to rounding stay as they are, so that saving changes nothing.
    matrices /= np.where(np.abs(sums - 1) > 1e-14, sums, 1)
    calibration = Calibration(
        matrices, None if shots is None else _column_shots(shots, matrices.shape[:2])
    )
    if ones_twice is not None:
        ones_twice = _checked_tallies(calibration, ones_twice, "ones_twice", (len(matrices), 2))
    if rounds is not None:
        if not isinstance(rounds, Mapping):
            raise ValueError('a calibration\'s "rounds" must map each round to its counts')
        rounds = {
            str(k): _checked_tallies(calibration, v, "rounds", matrices.shape)
            for k, v in rounds.items()
        }
    if by_neighbours is not None:
        checks = _checked_tallies(
            calibration, by_neighbours, "by_neighbours", (calibration.num_qubits, 2, 2, 2)
        )
        calibration = replace(calibration, by_neighbours=checks)
    excited = _excitations(excited, calibration)
    return replace(calibration, excited=excited, ones_twice=ones_twice, rounds=rounds)


def _checked_tallies(
    calibration: Calibration, given: object, key: str, shape: tuple[int, ...]
) -> Array:
    array = finite_array(given, key, float)
    if array.shape != shape or array.min() < 0 or calibration.shots is None:
        raise ValueError(f'a calibration\'s "{key}" needs shots, and the shape {shape}')
    return array


def _excitations(given: object, calibration: Calibration) -> Array | None:
    if given is None:
        return None
    excited, count = finite_array(given, "excited", float), calibration.num_qubits
    if excited.shape not in ((), (count,)) or not 0 <= excited.min() <= excited.max() < 0.5:
        raise ValueError(
            f"excited must be a chance from 0 to under 0.5, or one for each of the {count} "
            f"qubits, not {given!r}"
        )
    return np.broadcast_to(excited, count).copy()


def _column_shots(given: object, shape: tuple[int, ...]) -> Array:
    shots = finite_array(given, "the readout's shots", float)
    if shots.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"the readout's shots must be one number, or one for each of its {shape[1]} columns, "
            f"but have the shape {shots.shape}"
        )
    if shots.min() < 1 or shots.max() > MAX_SHOTS or (shots % 1).any():
        raise ValueError(f"the readout's shots must be whole, from 1 to 1e18, not {given!r}")
    return np.broadcast_to(shots, shape).copy()
