r"""The outcome distribution of every setting, from one simulation of the circuit that they share.

Aer simulates the body once, to the state rho of the measured qubits. Setting s of qubit q is a few
noisy gates R and a noisy readout A, which together are the effects

    E[q, s, read] = sum_true A_q[read, true] R_{q,s}^dagger(|true><true|),

so that p(outcome | setting) = Tr[rho (x)_q E[q, s_q, outcome_q]]. For a process, each prepared
qubit starts as half of a Bell pair. That makes rho the Choi state, and each noisy preparation
sigma enters the same product as sigma^T. Nothing is approximated: the distribution is that of
`backend.run` on the joined circuits.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator, Statevector, SuperOp
from qiskit_aer import AerSimulator

from ...._core.linalg.blas import Array
from ...._core.local_bases import LocalBasis
from ...._core.scheme import Scheme
from ...._data.placement import acted_on
from ...._foreign import aer
from ..plans import Pieces
from .noise import CHANNELS, LocalNoise, NoShortCutError

# No array may have more entries than a 12-qubit density matrix, which takes 256 MB.
_MOST_ENTRIES = 4**12
# Aer's cost of taking in one circuit, about 0.5 ms, in updates of one amplitude by one gate.
_CIRCUIT_OVERHEAD = 500_000
# A gate that the density matrix method lacks is given as a matrix, up to this many qubits.
_WIDEST_MATRIX = 8

# An instruction, and the device qubits that it acts on.
_Step = tuple[Any, tuple[int, ...]]


def _qubits_in_use(pieces: Pieces) -> list[int]:
    """The device qubits that matter, the measured ones first."""
    return list(dict.fromkeys([*pieces.measured, *pieces.prepared, *acted_on(pieces.body)]))


def require_small(pieces: Pieces) -> None:
    """Rule out, before any noise model is built, what even a pure state would be too large for."""
    ancillas = len(pieces.prepared)
    sizes = 2 ** (len(_qubits_in_use(pieces)) + ancillas), 4 ** (len(pieces.measured) + ancillas)
    if max(sizes) > _MOST_ENTRIES:
        raise NoShortCutError("too many qubits are active")


class SharedSimulation:
    """The settings of one `Pieces` under one noise model.

    Raises:
        NoShortCutError: Running `num_circuits` of `shots` each is the only exact way, or faster.
    """

    def __init__(self, pieces: Pieces, noise: LocalNoise, num_circuits: int, shots: int) -> None:
        self.pieces, self._noise = pieces, noise
        self._qubits = _qubits_in_use(pieces)
        self._channels: dict[int, tuple[Any, Array]] = {}
        self._body = list(self._with_errors(pieces.body.data))
        self._preparations, self._rotations = (
            [[list(self._with_errors(steps)) for steps in of_qubit] for of_qubit in side]
            for side in (pieces.preparations, pieces.rotations)
        )
        self._readouts = {
            qubit: (noise.before_measurement(qubit), noise.assignment(qubit))
            for qubit in pieces.measured
        }
        self._is_pure = _stays_pure(self._body, pieces.prepared)
        self._require_worthwhile(num_circuits, shots)

    def _with_errors(self, steps: Sequence[CircuitInstruction]) -> Iterator[_Step]:
        """Each step that does something, followed by its errors."""
        body = self.pieces.body
        for step in steps:
            qubits = tuple(body.find_bit(qubit).index for qubit in step.qubits)
            if step.name == "barrier" or not qubits or qubits[0] not in self._qubits:
                if step.name not in ("barrier", "delay", "global_phase"):
                    raise NoShortCutError(f"the circuit has a {step.name}")
                continue
            if step.name != "delay":
                yield step.operation, qubits
            yield from ((error, qubits) for error in self._noise.after(step, qubits))

    def _require_worthwhile(self, num_circuits: int, shots: int) -> None:
        """Compare both ways by the amplitudes that they update."""
        active, ancillas = len(self._qubits), len(self.pieces.prepared)
        kept, num_steps = len(self.pieces.measured) + ancillas, len(self._body) + 1
        entries = (2 if self._is_pure else 4) ** (active + ancillas)
        # `Scheme` pools three settings of a qubit into four numbers, and no others.
        num_means = prod(map(len, self._preparations))
        num_means *= prod(
            4 if len(of_qubit) == 3 else 2 * len(of_qubit) for of_qubit in self._rotations
        )
        if max(entries, num_means) > _MOST_ENTRIES:
            raise NoShortCutError("too many qubits are active")
        if not self._is_pure and any(len(qubits) > _WIDEST_MATRIX for _, qubits in self._body):
            raise NoShortCutError("a gate is too wide")
        once = num_steps * entries + kept * num_means + (entries * 2**kept if self._is_pure else 0)
        # With noise, Aer evolves a density matrix or a vector for each shot, whichever is less.
        each = 2**active if self._is_pure else min(4**active, shots * 2**active)
        if once > num_circuits * (_CIRCUIT_OVERHEAD + num_steps * each):
            raise NoShortCutError("so few circuits run faster as they are")

    def _shared_state(self) -> Array:
        """The density matrix of the measured qubits and, as its higher bits, the Bell partners."""
        prepared, active = self.pieces.prepared, len(self._qubits)
        wires = {qubit: wire for wire, qubit in enumerate(self._qubits)}
        circuit = QuantumCircuit(active + len(prepared))
        for partner, qubit in enumerate(prepared, active):
            circuit.h(partner)
            circuit.cx(partner, wires[qubit])
        for operation, qubits in self._body:
            step_wires = [wires[qubit] for qubit in qubits]
            for instruction, places in self._for_aer(operation, step_wires):
                circuit.append(instruction, places, copy=False)
        circuit.save_density_matrix(
            [*range(len(self.pieces.measured)), *range(active, circuit.num_qubits)]
        )
        # The errors are in the circuit, and with these methods one shot gives the exact state.
        method = "statevector" if self._is_pure else "density_matrix"
        simulator = AerSimulator(method=method, enable_truncation=False)
        result = simulator.run(circuit, shots=1).result()
        if not result.success:
            raise ValueError(f"Aer could not simulate the circuit: {result.status}")
        return np.asarray(result.data(0)["density_matrix"])

    def _for_aer(self, operation: Any, wires: list[int]) -> list[tuple[Any, list[int]]]:
        """An operation or an error, in the instructions that the simulation method knows."""
        name = getattr(operation, "name", None)
        if name is None:
            return [(operation.to_instruction(), wires)]
        if self._is_pure or name in CHANNELS or name in aer.gates_of("density_matrix"):
            return [(operation, wires)]
        if name != "initialize":
            return [(UnitaryGate(_unitary(operation), check_input=False), wires)]
        state = Statevector.from_int(0, 2 ** len(wires)).evolve(operation).data
        from_zero = np.linalg.qr(state[:, None], "complete").Q  # its first column is the state
        return [*((Reset(), [wire]) for wire in wires), (UnitaryGate(from_zero), wires)]

    def _superoperator(self, steps: Sequence[_Step]) -> Array:
        """The channel of one qubit's steps, acting on density matrices stacked by column."""
        total = np.eye(4, dtype=complex)
        for operation, _ in steps:
            if id(operation) not in self._channels:  # the entry keeps the id from being reused
                channel = _unitary(operation) if isinstance(operation, Gate) else operation
                self._channels[id(operation)] = operation, SuperOp(channel).data
            total = self._channels[id(operation)][1] @ total
        return total

    def _measurement_basis(self, qubit: int, settings: list[list[_Step]]) -> LocalBasis:
        errors, assignment = self._readouts[qubit]
        last = [(error, (qubit,)) for error in errors]
        # Rows 0 and 3 give the populations, and read row by row they are the effects' matrices.
        ideal = [self._superoperator(steps + last)[::3].reshape(2, 2, 2) for steps in settings]
        zero = np.einsum("t,stij->sij", assignment[0], ideal)
        return LocalBasis(np.stack([zero, np.eye(2) - zero], axis=1), ())

    def _preparation_basis(self, settings: list[list[_Step]]) -> LocalBasis:
        # Column 0 is the image of |0><0|, and read row by row it is that state's transpose.
        transposed = [self._superoperator(steps)[:, 0].reshape(1, 2, 2) for steps in settings]
        return LocalBasis(np.array(transposed), ())

    @cached_property
    def _expectations(self) -> tuple[Scheme, Array]:
        """The scheme of the noisy bases, and the exact value of each of its means."""
        prepared = map(self._preparation_basis, self._preparations[::-1])
        measured = map(self._measurement_basis, self.pieces.measured[::-1], self._rotations[::-1])
        scheme = Scheme(tuple(prepared), tuple(measured))
        return scheme, scheme.operators.traces(self._shared_state()[None])[0]

    def probabilities(self, settings: Array) -> Array:
        """(rows, outcomes) for (rows, qubits): the prepared then the measured, qubit 0 first."""
        scheme, expectations = self._expectations
        split = len(self.pieces.prepared)
        highest_first = np.hstack([settings[:, :split][:, ::-1], settings[:, split:][:, ::-1]])
        weights = np.maximum(scheme.transform(expectations[scheme.mean_indices(highest_first)]), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def second_readings(self, setting: Sequence[int]) -> Array:
        """[qubit, first reading], the chance of reading 1 when the qubit is measured again.

        Without a body the qubits are independent. A measurement leaves each in its true outcome.
        """
        chances = []
        for qubit, rotations, index in zip(
            self.pieces.measured, self._rotations, setting, strict=True
        ):
            errors, assignment = self._readouts[qubit]
            last = [(error, (qubit,)) for error in errors]
            first = (
                assignment * self._superoperator(rotations[index] + last)[::3, 0].real
            )  # [read, true]
            then_one = assignment[1] @ self._superoperator(last)[::3, ::3].real  # [true]
            chances.append(first @ then_one / np.maximum(first.sum(axis=1), np.finfo(float).tiny))
        return np.array(chances)


def _unitary(gate: Gate) -> Operator:
    """The gate as Aer applies it: by its name and parameters, whatever its definition says."""
    if isinstance(gate, UnitaryGate) or CircuitInstruction(gate).is_standard_gate():
        return Operator(gate)
    # Only the statevector method has every gate, so it acts on one half of Bell pairs.
    circuit, dim = QuantumCircuit(2 * gate.num_qubits), 2**gate.num_qubits
    circuit.set_statevector(np.eye(dim).ravel() / dim**0.5)
    circuit.append(gate, range(gate.num_qubits), copy=False)
    circuit.save_statevector()
    state = AerSimulator(method="statevector").run(circuit, shots=1).result().get_statevector()
    return Operator(np.reshape(state.data, (dim, dim)).T * dim**0.5)


def _stays_pure(steps: Sequence[_Step], prepared: Sequence[int]) -> bool:
    """Whether there are only gates, and initialisations of qubits that are still in |0>."""
    touched = set(prepared)
    for operation, qubits in steps:
        is_fresh = getattr(operation, "name", None) == "initialize" and touched.isdisjoint(qubits)
        if not (isinstance(operation, Gate) or is_fresh):
            return False
        touched.update(qubits)
    return True
