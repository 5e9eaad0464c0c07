"""What could not be fitted is refused before it is paid for, and what a backend offers works."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import TranspilerError
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime.circuit import MidCircuitMeasure

import qiskit_mlfast as mlf
from tests import ibm
from tests.stock import finished, values

pytestmark = pytest.mark.slow

BELL = [2**-0.5, 0, 0, 2**-0.5]


def bell(feature=None, **box_options):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    if feature == "measure_2":
        circuit.append(MidCircuitMeasure(), [1], [0])
    if feature == "stretch":
        circuit.delay(circuit.add_stretch("wait"), 1)
    if feature == "box":
        with circuit.box(**box_options):
            circuit.cx(0, 1)
    else:
        circuit.cx(0, 1)
    return circuit


def assert_refused(cloud, text, **arguments):
    experiment = mlf.FastStateTomography(bell(), cloud.backend)
    for each in (
        experiment,
        mlf.FastMitigatedTomography(experiment),
        BatchExperiment([experiment.copy()], cloud.backend),
    ):
        with pytest.raises(ValueError, match=f"{text}.*nothing was sent"):
            each.run(**arguments)
    assert not cloud.jobs


@pytest.mark.parametrize("backend_run", [False, True])
@pytest.mark.parametrize("options", [{"meas_level": 1}, {"meas_type": "avg_kerneled"}])
def test_iq_points_are_refused_as_a_run_option(options, backend_run):
    assert_refused(ibm.cloud(), "IQ points", backend_run=backend_run, **options)


def test_iq_points_are_refused_on_a_sampler():
    cloud, kerneled = ibm.cloud(), {"meas_type": "kerneled"}
    for sampler in (
        ibm.runtime.SamplerV2(cloud.backend, {"execution": kerneled}),
        ibm.older_sampler(cloud.backend, execution=kerneled),
        BackendSamplerV2(backend=cloud.backend, options={"run_options": {"meas_level": 1}}),
    ):
        assert_refused(cloud, "IQ points", sampler=sampler)


def test_what_is_no_sampler_is_refused():
    cloud = ibm.cloud()
    primitives = ibm.runtime.Executor(cloud.backend), ibm.runtime.EstimatorV2(cloud.backend)
    for other in primitives:
        assert_refused(cloud, "must be a Sampler", sampler=other)
    for other in (*primitives, StatevectorEstimator(), ibm.runtime.SamplerV2, cloud.backend):
        with pytest.raises(ValueError, match="must be a Sampler"):
            mlf.FastStateTomography(bell(), cloud.backend).run(sampler=other)
        with pytest.raises(ValueError, match="must be a Sampler"):
            mlf.FastStateTomography(bell()).job_info(sampler=other)


@pytest.mark.parametrize(
    ("feature", "text"), [("measure_2", "no measure_2.*use measure"), ("box", "no box.*barriers")]
)
def test_what_the_backend_lacks_is_refused(feature, text):
    cloud = ibm.cloud()
    for backend in (cloud.backend, cloud.fake, AerSimulator()):
        with pytest.raises(ValueError, match=f"nothing was sent.*{text}"):
            mlf.FastStateTomography(bell(feature), backend).run()
    assert not cloud.jobs


def test_qubits_that_are_absent_or_not_connected_are_refused():
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [2, 3]], seed=1)
    for qubits in ([0, 2], [0, 7]):
        with pytest.raises(ValueError, match=r"nothing was sent.*physical_qubits") as caught:
            mlf.FastStateTomography(bell(), backend, qubits).run()
        assert isinstance(caught.value, TranspilerError)


class Device(ibm.Cloud):
    """It keeps the operations that it was sent, and runs those that Aer lacks as a device would."""

    def _run_program(self, decoded, plain):
        for item in decoded["quantum_program"].items:
            self.steps = list(item.circuit.data)
            kept = [step for step in self.steps if step.name not in ("measure_2", "delay")]
            item.circuit.data = kept  # the qubit that they act on is in 0
        return super()._run_program(decoded, plain)


@pytest.mark.parametrize("parametrize", [False, True])
@pytest.mark.parametrize("feature", ["measure_2", "stretch", "box"])
def test_what_a_device_offers_reaches_it(feature, parametrize):
    cloud = Device(ibm.fake("FakeKingston"))
    cloud.backend.target.add_instruction(BoxOp, name="box")
    experiment = mlf.FastStateTomography(bell(feature), cloud.backend, [2, 3])
    experiment.set_experiment_options(parametrize=parametrize)
    data = finished(experiment.run(shots=1000))
    assert mlf.fit(data).fidelity(BELL) > 0.97
    names = [step.name for step in cloud.steps]
    assert {"measure_2": "measure_2", "stretch": "delay", "box": "cz"}[feature] in names
    if feature != "measure_2":
        assert values(data, "state_fidelity")[0] > 0.97


def test_a_box_that_says_more_than_its_gates_is_refused():
    cloud = ibm.cloud()
    cloud.backend.target.add_instruction(BoxOp, name="box")
    with pytest.raises(ValueError, match="no box that has annotations or a duration"):
        mlf.FastStateTomography(bell("box", duration=800), cloud.backend, target=None).run()
    assert not cloud.jobs


def test_a_fake_with_measure_2_simulates_a_measurement():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.append(MidCircuitMeasure(), [0], [0])
    with pytest.warns(mlf.TomographyWarning, match="collapses"):
        mlf.FastStateTomography(circuit)
    circuit.h(0)
    fake = ibm.fake_provider.FakeManilaV2()  # the fakes that have it take long to simulate
    fake.target.add_instruction(MidCircuitMeasure(), {(2,): None})
    data = mlf.FastStateTomography(circuit, fake, [2]).run(shots=1000)
    assert mlf.fit(finished(data)).fidelity([1, 0]) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("backend_run", [False, True])
def test_a_stretch_is_simulated_only_where_its_length_does_not_matter(backend_run):
    experiment, fake = mlf.FastStateTomography(bell("stretch")), ibm.fake("FakeManilaV2")
    data = finished(experiment.run(AerSimulator(), backend_run=backend_run))
    assert mlf.fit(data).fidelity(BELL) > 0.97
    for backend in (fake, AerSimulator(noise_model=NoiseModel.from_backend(fake))):
        with pytest.raises(ValueError, match=r"how long a stretch lasts.*fixed duration"):
            experiment.run(backend, backend_run=backend_run)
        with pytest.raises(ValueError, match="how long a stretch lasts"):
            BatchExperiment([experiment.copy()], backend).run(backend_run=backend_run)


def test_a_stretch_cannot_be_scheduled_beforehand():
    experiment = mlf.FastStateTomography(bell("stretch"), ibm.cloud().backend)
    experiment.set_transpile_options(scheduling_method="alap")
    with pytest.raises(ValueError, match="leave scheduling_method out"):
        experiment.run()
