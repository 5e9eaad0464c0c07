"""A pure target of any size: as a stabiliser group if it has one, and otherwise as a vector."""

from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.circuit import ControlFlowOp, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, Statevector
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .._core.linalg.blas import Array
from .._core.pauli_weights import expectation_of, outcome_chances
from .._core.stabilizers import AXIS_BITS, StabilizerGroup
from .._data.fidelity_design import MOST_VECTOR_QUBITS, Design, axes_of, pauli_bits
from .._data.labels import PREPARE_LETTERS
from .._data.placement import Placement
from .target_circuits import is_unitary_circuit
from .targets import NamedState, parse_target, read_target

PureTarget = StabilizerGroup | Array
_MIXED = (
    "the target is mixed, and only the fidelity with a pure state is a sum of Pauli expectations; "
    "pass a pure target, or use FastStateTomography and fit(...).fidelity"
)
# Finding that these are no Clifford gates would mean synthesising them.
_DENSE_GATES = {"initialize", "state_preparation", "isometry", "unitary", "diagonal"}


def read_pure_target(target: object, width: int) -> PureTarget:
    """Check a circuit, a state, a label or a name against so many measured qubits."""
    if isinstance(target, Operator | QuantumChannel):
        raise ValueError(
            "the target is a process, and a direct fidelity is of a state; use "
            "FastProcessTomography, or pass the state that it makes"
        )
    parsed = parse_target(target, 0, width)
    if isinstance(parsed, Placement):
        return ideal_output(parsed)
    if isinstance(parsed, Clifford):
        return _group_of(parsed, list(range(width)))
    # Stored runs for a label such as "HV" were planned for its vector, and must still resume.
    is_product = isinstance(parsed, NamedState) and not parsed.name.strip(PREPARE_LETTERS)
    if is_product and (parsed.name == target or width > MOST_VECTOR_QUBITS):
        return _product_group(parsed.name)
    if isinstance(parsed, NamedState) and parsed.name == "ghz":
        return _ghz_group(width)
    _require_vector(width)
    if not (checked := read_target(parsed, 2**width, 1)).is_pure:
        raise ValueError(_MIXED)
    return checked.factor[:, 0]


def width_of_target(target: object) -> int:
    """For a table of parities, which does not say how many qubits they are of."""
    if isinstance(target, QuantumCircuit) and target.layout:
        return len(target.layout.final_index_layout())
    if isinstance(target, np.ndarray | list):
        return (len(target) - 1).bit_length()
    if width := getattr(target, "num_qubits", None):
        return width
    raise ValueError(
        "a table of parities does not say how many qubits they are of; pass the GHZ state as the "
        "target, as its circuit, a StabilizerState or a Statevector, and not by its name. "
        "The command takes a .qasm or .npy file"
    )


def _ghz_group(width: int) -> StabilizerGroup:
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(1, width):
        circuit.cx(0, qubit)
    return _group_of(Clifford(circuit), list(range(width)))


def _product_group(label: str) -> StabilizerGroup:
    """Each qubit has one generator: its signed axis."""
    axes, is_negative = divmod(np.array([PREPARE_LETTERS.index(each) for each in label[::-1]]), 2)
    return StabilizerGroup(
        np.eye(len(label), dtype=bool)[..., None] & AXIS_BITS[axes], is_negative == 1
    )


def _require_vector(width: int) -> None:
    if width > MOST_VECTOR_QUBITS:
        raise ValueError(
            f"a target of {width} qubits must be a Clifford circuit or a StabilizerState, since "
            f"any other is held as a vector, of at most {MOST_VECTOR_QUBITS} qubits. If "
            "transpiling brought other angles into a Clifford circuit, pass the original"
        )


def _group_of(clifford: Clifford, measured: list[int]) -> StabilizerGroup:
    """The stabilisers of the `measured` qubits of clifford |0...0>, if their state is pure."""
    whole = StabilizerGroup(np.stack([clifford.stab_x, clifford.stab_z], 2), clifford.stab_phase)
    if len((group := whole.on_qubits(measured)).paulis) < len(measured):
        raise ValueError(_MIXED)
    return group


def ideal_output(placement: Placement) -> PureTarget:
    """The state in which a circuit leaves its measured qubits."""
    circuit, _, _, measured = placement.on_active_qubits()
    is_dynamic = any(
        s.name == "measure" or isinstance(s.operation, ControlFlowOp) for s in circuit.data
    )
    if is_dynamic or not is_unitary_circuit(circuit):
        raise ValueError(
            "the circuit measures, resets or has noise, so its output may be mixed; pass the pure "
            "state that it is meant to make as target, or remove any final measurements"
        )
    if not any(step.name in _DENSE_GATES and len(step.qubits) > 2 for step in circuit.data):
        with suppress(QiskitError):
            return _group_of(Clifford(circuit), list(measured))
    _require_vector(circuit.num_qubits)
    # The measured qubits come first among the active ones, and so are the lowest.
    rows = _simulated(circuit).data.reshape(-1, 2 ** len(measured))
    vector = rows[np.linalg.norm(rows, axis=1).argmax()]
    vector = vector / np.linalg.norm(vector)
    if np.linalg.norm(rows @ vector.conj()) < 1 - 1e-9:
        raise ValueError(_MIXED)
    return vector


def _simulated(circuit: QuantumCircuit) -> Statevector:
    """Qiskit resets with a d x d matrix before an `initialize`, so a first one is done here."""
    if not circuit.data or (first := circuit.data[0]).name != "initialize":
        return Statevector(circuit)
    is_whole = list(first.qubits) == circuit.qubits and len(first.params) == 2**circuit.num_qubits
    if not is_whole or circuit.num_qubits < 2:
        return Statevector(circuit)
    rest = circuit.copy()
    del rest.data[0]
    return Statevector(np.array(first.params, complex)).evolve(rest)


def as_vector(target: PureTarget) -> Array:
    """The target's 2^n amplitudes, up to a global phase.

    For a group with the generators g, this is prod_g (I + g) v for an arbitrary vector v,
    normalised.
    """
    if not isinstance(target, StabilizerGroup):
        return target
    indices, places = np.arange(2**target.num_qubits), 1 << np.arange(target.num_qubits)
    vector = np.random.default_rng(0).normal(size=len(indices)) + 0j
    for pauli, is_negative in zip(target.paulis, target.is_negative, strict=True):
        flips, phases = places @ pauli
        signs = 1.0 - 2 * ((np.bitwise_count(indices & phases) + is_negative) % 2)
        vector = vector + 1j ** int(pauli.all(axis=1).sum()) * (signs * vector)[indices ^ flips]
    return vector / np.linalg.norm(vector)


def _as_integer(bits: Array) -> int:
    """The outcome whose bits these are, with qubit 0 first and lowest."""
    return int("".join(map(str, 1 * bits[::-1])), 2)


def was_designed_for(design: Design, target: PureTarget) -> bool:
    """Whether the target has the terms that the design says it has."""
    if design.vector is not None:
        return bool(abs(np.vdot(design.vector, as_vector(target))) > 1 - 1e-6)
    paulis = pauli_bits(design.draws) if design.draws else np.zeros((0, design.num_qubits, 2), bool)
    codes = {int(outcome, 2) for outcome in design.outcomes}
    if isinstance(target, StabilizerGroup):
        values = target.expectations(paulis) if design.draws else np.zeros(0)
        found: Any = target.possible_outcomes(axes_of(design.stratum)) if codes else []
        is_same = found is not None and codes == set(map(_as_integer, found))
    else:
        values = np.array([expectation_of(target, pauli) for pauli in paulis])
        chances = outcome_chances(target, axes_of(design.stratum)) if codes else np.zeros(0)
        is_same = np.allclose(chances[list(codes)], design.share)
    return is_same and np.allclose(values, design.expectations, atol=1e-6)


def target_of(design: Design) -> PureTarget | None:
    """The target of a design whose draws are all that there are, if it has any."""
    if not design.is_exhaustive:
        return None
    if design.vector is not None or not design.draws:
        return design.vector
    # The elements outside a subgroup generate the whole group.
    return StabilizerGroup(pauli_bits(design.draws), np.array(design.expectations) < 0)


def is_ghz(target: PureTarget, width: int) -> bool:
    """Whether the target is (|0...0> + |1...1>) / sqrt(2), up to a global phase."""
    if not isinstance(target, StabilizerGroup):
        return bool(abs(target[0] + target[-1]) ** 2 > 2 - 1e-6)
    return bool((_ghz_group(width).expectations(target.paulis) == 1 - 2 * target.is_negative).all())
