"""Rounds and a second measurement, on every route."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.circuit.library import SXGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_mlfast as mlf
from tests.ibm import cloud
from tests.provider import Device
from tests.stock import assert_ideal, finished, scrambler, values

BELL = QuantumCircuit(2)
BELL.h(0)
BELL.cx(0, 1)
ROUTES = {
    "simulator": lambda: {"backend": AerSimulator(seed_simulator=1)},
    "backend.run": lambda: {"backend": AerSimulator(seed_simulator=1), "backend_run": True},
    "provider": lambda: {"backend": Device(max_shots=1500, max_circuits=6)},
    "sampler": lambda: {"backend": AerSimulator(), "sampler": SamplerV2()},
}


def with_rounds(experiment, rounds=4, **options):
    experiment.set_experiment_options(rounds=rounds, **options)
    return experiment


class Drifting(Device):
    """Its qubits may start in 1, and a phase after each CX grows from circuit to circuit."""

    def __init__(self, turn=0.0, excited=0.0, **options):
        super().__init__(**options)
        self.turn, self.excited, self.angles = turn, excited, []

    def run(self, circuits, **options):
        return super().run(list(map(self._as_run, circuits)), **options)

    def _as_run(self, circuit):
        real = circuit.copy_empty_like()
        for qubit in range(2):
            real.append(pauli_error([("X", self.excited), ("I", 1 - self.excited)]), [qubit])
        for step in circuit.data:
            real.append(step)
            if step.name == "cx":
                self.angles.append(self.turn * len(self.angles))
                real.rz(self.angles[-1], step.qubits[1])
        return real


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("parametrize", [False, True])
def test_rounds_divide_every_circuits_shots_on_every_route(route, parametrize, tmp_path):
    circuit = scrambler(2)
    tomography = with_rounds(mlf.FastStateTomography(circuit), parametrize=parametrize)
    data = finished(mlf.FastMitigatedTomography(tomography).run(**ROUTES[route](), shots=8002))
    loaded = mlf.load(data)
    assert "72,018 shots in 4 rounds" in repr(loaded) and loaded.readout.shots == 8002
    fit = mlf.fit(loaded, readout=True)
    assert_ideal(fit, circuit)
    (analysed,), own = values(data, "state_fidelity_unbiased"), fit.unbiased_fidelity(circuit)
    assert (analysed.n, analysed.s) == pytest.approx((own.n, own.s))
    loaded.save(tmp_path / "run.json")
    for again in (tmp_path / "run.json", pickle.loads(pickle.dumps(loaded))):
        assert_allclose(mlf.fit(again, readout=True).stderr, fit.stderr)
        assert list(mlf.fit_many(again, by="round", readout=True)) == [0, 1, 2, 3]
    assert list(mlf.fit_many(data, by="round", readout=True)) == [0, 1, 2, 3]


def test_each_round_has_its_own_order_and_ibm_keeps_them():
    experiment = with_rounds(mlf.FastStateTomography(BELL), 3)
    entries = finished(experiment.run(cloud().backend, shots=90)).data()
    orders = [
        [e["metadata"]["m_idx"] for e in entries if e["metadata"]["round"] == k] for k in range(3)
    ]
    assert sorted(orders[0]) == sorted(orders[1]) and orders[0] != orders[1] != orders[2]
    assert {entry["shots"] for entry in entries} == {30}


def test_a_drifting_phase_gives_the_average_state_and_a_warning():
    device = Drifting(turn=0.02)
    data = finished(
        with_rounds(mlf.FastStateTomography(BELL), 8).run(device, analysis=None, shots=4000)
    )
    with pytest.warns(mlf.TomographyWarning, match="8 rounds differ.*drifted"):
        fit = mlf.fit(data)
    truth, row = np.mean(np.cos(np.divide(device.angles, 2)) ** 2), fit.report(BELL).iloc[0]
    assert row.low < truth < row.high and "widened" in row.note
    course = mlf.fit_many(data, by="round").report(BELL).xs("fidelity", level="figure").value
    assert course.iloc[0] > 0.98 and course.iloc[-1] < 0.7
    assert fit.bootstrap(lambda state: state.data[0, 3].real, 50, 0).std() > 0.01


def test_a_reference_and_groups_have_rounds_too():
    gate = mlf.FastMitigatedTomography(mlf.FastProcessTomography(SXGate()), reference=True)
    data = mlf.load(finished(with_rounds(gate).run(AerSimulator(seed_simulator=0), shots=4000)))
    assert "4 rounds" in repr(data.reference)
    assert_ideal(mlf.fit(data, reference=True), "sx")
    pairs = with_rounds(mlf.FastMarginalTomography(scrambler(3), groups="pairs"))
    data = finished(pairs.run(AerSimulator(seed_simulator=0)))
    assert_allclose(mlf.fit_many(data)[0, 2].stderr, mlf.fit(mlf.load(data, [0, 2])).stderr)


def test_resuming_sends_only_the_missing_rounds():
    device, experiment = Device(), with_rounds(mlf.FastStateTomography(BELL))
    device.capacity = 2
    with pytest.raises(ConnectionError) as failure:
        experiment.run(device, shots=400)
    device.capacity = 4
    with pytest.raises(ValueError, match="rounds"):
        mlf.FastStateTomography(BELL, device).resume(failure.value.jobs)
    experiment.backend = device
    data = finished(experiment.resume(device.bare_jobs()))
    assert device.calls == [(9, 100)] * 4 and "3,600 shots in 4 rounds" in repr(mlf.load(data))
    assert_ideal(mlf.fit(data), BELL)


@pytest.mark.parametrize("rounds", [0, 1.5, True, 101])
def test_rounds_that_cannot_be_are_refused_before_anything_is_sent(rounds):
    with pytest.raises(ValueError, match="rounds must be"):
        with_rounds(mlf.FastStateTomography(BELL), rounds).run(device := Device(), shots=100)
    assert not device.calls


def test_measuring_twice_leaves_excited_qubits_in_the_state(tmp_path):
    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(BELL), measure_twice=True)
    experiment = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    data = finished(experiment.run(Drifting(excited=0.03, readout=0.02), shots=20_000))
    mlf.load(data).save(tmp_path / "hot.json")
    readout = mlf.load(tmp_path / "hot.json").readout
    assert_allclose(readout.excited, 0.03, atol=0.004)
    found = mlf.fit(tmp_path / "hot.json", readout=True).unbiased_fidelity(BELL)
    assert abs(found.n - 0.97**2) < 3 * found.s < 0.015
    assert values(data, "state_fidelity_unbiased")[0].n == pytest.approx(found.n)
    blind = mlf.fit(data, readout=mlf.Readout(readout.matrices, readout.shots))
    with pytest.warns(mlf.TomographyWarning, match="physical range.*measure_twice"):
        row = blind.report(BELL).iloc[0]
    assert "impossible" in row.note and 1 < row.low < row.value < row.high
    told = mlf.fit(data, readout=mlf.Readout(readout.matrices, readout.shots, excited=0.03))
    assert abs(told.unbiased_fidelity(BELL).n - 0.97**2) < 3 * told.unbiased_fidelity(BELL).s


def test_a_backend_that_measures_only_at_the_end_is_refused():
    class EndsOnly(Device):
        operation_names = ("rz", "sx", "x", "cx", "measure")

    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(BELL), measure_twice=True)
    with pytest.raises(ValueError, match=r"mid-circuit.*excited="):
        experiment.run(device := EndsOnly())
    assert not device.calls


def test_each_key_gets_the_calibration_that_ran_with_it():
    runs = []
    for error in (0.0, 0.05):
        circuit = BELL.copy()
        circuit.metadata = {"error": error}
        experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(circuit))
        runs.append(
            finished(
                experiment.run(
                    Device(readout=error, name=f"at {error}", keeps=["metadata"]), shots=8000
                )
            )
        )
    for source in (runs, [job for each in runs for job in each.jobs()]):
        for fit in mlf.fit_many(source, by="error", readout=True).values():
            assert_ideal(fit, BELL)


def test_runs_of_different_things_are_not_pooled_in_silence(tmp_path):
    def loaded(circuit, name):
        return finished(mlf.FastStateTomography(circuit).run(Device(name=name), analysis=None))

    first, other = loaded(BELL, "a"), loaded(scrambler(2), "a")
    assert mlf.load([first, loaded(BELL, "a")]).shots == 3600
    with pytest.warns(mlf.TomographyWarning, match="differ in their backend"):
        mlf.load([first, loaded(BELL, "b")])
    mlf.load(other).save(tmp_path / "other.json")
    for second in (other, tmp_path / "other.json"):
        with pytest.warns(mlf.TomographyWarning, match="differ in their circuit"):
            mlf.load([first, second])


def test_pooled_runs_keep_their_rounds_apart():
    experiment = with_rounds(mlf.FastMitigatedTomography(mlf.FastStateTomography(BELL)))
    devices = [Device(noisy, keeps=["metadata"]) for noisy in (False, True)]
    devices[1].calls = [()] * 4  # so that its jobs get other ids
    runs = [finished(experiment.run(each, analysis=None, shots=1000)) for each in devices]
    for source in (runs, list(map(mlf.load, runs)), [j for each in runs for j in each.jobs()]):
        with pytest.warns(mlf.TomographyWarning, match="8 rounds differ"):
            assert mlf.fit(source, readout=True).unbiased_fidelity(BELL).s > 0.05
        assert list(mlf.fit_many(source, by="round", readout=True)) == list(range(8))
