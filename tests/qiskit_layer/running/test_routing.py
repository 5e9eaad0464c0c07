"""Passes that take their input for a whole circuit never change the state under tomography."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import CZGate, UGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import PassManager, Target, TransformationPass
from qiskit.transpiler.passes import BasisTranslator
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager
from qiskit_aer import AerSimulator

import qiskit_mlfast as mlf
from tests.stock import assert_ideal, finished, run, scrambler, values

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*has no QubitProperties")]

DIAGONAL = {"rz", "s", "sdg", "z", "t", "p", "u1", "cz"}


class DropUnseenPhases(TransformationPass):
    """Right for a whole circuit: it drops the phases that meet |0> or a Z measurement."""

    def run(self, dag):
        for order in (list, reversed):
            rotated = set()
            for node in order(list(dag.topological_op_nodes())):
                if node.name in DIAGONAL and rotated.isdisjoint(node.qargs):
                    dag.remove_op_node(node)
                elif node.name not in {*DIAGONAL, "barrier", "measure"}:
                    rotated.update(node.qargs)
        dag.metadata = {}
        return dag


class DropUnwrittenRegisters(TransformationPass):
    def run(self, dag):
        circuit = dag_to_circuit(dag)
        written = {bit for step in circuit.data for bit in step.clbits}
        rebuilt = QuantumCircuit(*circuit.qregs, *(r for r in circuit.cregs if written & {*r}))
        for step in circuit.data:
            rebuilt.append(step)
        return circuit_to_dag(rebuilt)


@pytest.fixture
def plugin(monkeypatch):
    """Register the stage "ours", which is the default one followed by the given passes."""
    lookup = PassManagerStagePluginManager.get_passmanager_stage

    def register(*passes, replace=False):
        def stage(manager, stage_name, name, config, optimization_level=None):
            level = optimization_level
            if name != "ours":
                return lookup(manager, stage_name, name, config, level)
            usual = None if replace else lookup(manager, stage_name, "default", config, level)
            return (usual or PassManager()) + PassManager(passes)

        monkeypatch.setattr(PassManagerStagePluginManager, "get_passmanager_stage", stage)

    return register


def ending_in_phases():
    circuit = QuantumCircuit(2)
    circuit.rz(0.9, 0)
    circuit.compose(scrambler(2), inplace=True)
    circuit.rz(1.3, 0)
    circuit.cz(0, 1)
    return circuit


def line():
    return GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], noise_info=False)


@pytest.mark.parametrize("kind", [mlf.FastStateTomography, mlf.FastProcessTomography])
@pytest.mark.parametrize("stage", ["init", "translation", "optimization", "scheduling"])
def test_a_pass_that_the_user_chose(plugin, stage, kind):
    plugin(DropUnseenPhases())
    experiment = kind(ending_in_phases(), physical_qubits=[3, 1])
    experiment.set_transpile_options(optimization_level=1, **{f"{stage}_method": "ours"})
    assert_ideal(mlf.fit(run(experiment, line(), shots=1000)), ending_in_phases())


@pytest.mark.parametrize("level", [0, 1, 3])
@pytest.mark.parametrize("stage", ["translation", "scheduling"])
def test_a_pass_that_the_backend_brings(plugin, stage, level):
    plugin(DropUnseenPhases())
    backend = line()
    setattr(backend, f"get_{stage}_stage_plugin", lambda: "ours")
    experiment = mlf.FastStateTomography(ending_in_phases(), physical_qubits=[3, 1])
    experiment.set_transpile_options(optimization_level=level)
    data = run(mlf.FastMitigatedTomography(experiment), backend, shots=2000)
    assert_ideal(mlf.fit(data, readout=True), ending_in_phases())


def test_the_pass_still_runs_on_every_circuit_that_is_sent(plugin):
    plugin(DropUnseenPhases())
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.rz(0.5, 0)
    experiment = mlf.FastStateTomography(circuit, line())
    experiment.set_transpile_options(scheduling_method="ours")
    along_z, along_x, _ = (each.count_ops() for each in experiment._transpiled_circuits())
    assert "rz" not in along_z
    assert "rz" in along_x


def test_registers_that_a_pass_drops_keep_their_place(plugin):
    plugin(DropUnwrittenRegisters())
    circuit = QuantumCircuit(2, 2)
    circuit.compose(scrambler(2), inplace=True)
    experiment = mlf.FastStateTomography(circuit)
    experiment.set_transpile_options(scheduling_method="ours")
    assert_ideal(mlf.fit(run(experiment, AerSimulator(), shots=2000)), scrambler(2))


def test_gates_that_only_the_providers_translation_reaches(plugin):
    class ToPulses(TransformationPass):
        def run(self, dag):
            for node in dag.named_nodes("u"):
                dag.substitute_node(node, Gate("pulse", 1, node.op.params))
            return dag

    class Pulsed(GenericBackendV2):
        def get_translation_stage_plugin(self):
            return "ours"

        def run(self, circuits, **options):
            for circuit in circuits:
                assert set(circuit.count_ops()) <= {"pulse", "cz", "measure", "barrier"}
                circuit.data = [
                    step.replace(operation=UGate(*step.params)) if step.name == "pulse" else step
                    for step in circuit.data
                ]
            return AerSimulator().run(circuits, **options)

    plugin(BasisTranslator(SessionEquivalenceLibrary, ["u", "cz"]), ToPulses(), replace=True)
    backend = Pulsed(2, noise_info=False)
    backend._target = Target(num_qubits=2)
    for operation in (Gate("pulse", 1, list(map(Parameter, "abc"))), CZGate(), Measure()):
        backend._target.add_instruction(operation)
    experiment = mlf.FastStateTomography(ending_in_phases(), backend)
    data = finished(experiment.run(backend_run=True, shots=2000, seed_simulator=1))
    (fidelity,) = values(data, "state_fidelity_unbiased")
    assert np.isclose(fidelity.n, 1, atol=4 * fidelity.s)
