"""`load` on what experiments leave behind."""

import json
import pickle
import subprocess
import sys
from types import SimpleNamespace

import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import MitigatedStateTomography, ProcessTomography, StateTomography
from qiskit_experiments.library.tomography import basis

import qiskit_mlfast as mlf
from tests.stock import TILTED, assert_same, mid_circuit, run, scrambler, values, without_bases

pytestmark = pytest.mark.slow

EXPERIMENTS = {
    "stock state": StateTomography(mid_circuit(3), measurement_indices=[2, 0]),
    "stock process": ProcessTomography(
        scrambler(1), preparation_basis=basis.Pauli6PreparationBasis()
    ),
    "our state": mlf.FastStateTomography(mid_circuit(2)),
    "our process": mlf.FastProcessTomography(
        scrambler(2), measurement_indices=[1], preparation_indices=[0]
    ),
}


@pytest.mark.parametrize("backend_run", [False, True])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_form_of_a_run_gives_its_state(name, backend_run, tmp_path, monkeypatch):
    experiment = EXPERIMENTS[name].copy()
    experiment.set_experiment_options(max_circuits=7)
    if name.startswith("our"):
        experiment.analysis.set_options(fitter_options={"trace_preserving": False})
    data = run(experiment, AerSimulator(), backend_run=backend_run)
    path, jobs = tmp_path / "data.json", list(data.jobs())
    path.write_text(json.dumps(data.data(), cls=ExperimentEncoder))
    for method in ("get_counts", "get_int_counts", "get_bitstrings"):
        monkeypatch.setattr(
            BitArray, method, lambda *a: pytest.fail("a string was made for a shot")
        )
    results = [job.result() for job in jobs]
    sources = [data, data.data(), path, jobs[::-1], data.jobs(), results]
    for source in sources:
        assert_same(mlf.fit(source, trace_preserving=False).state, values(data, "state")[0])


@pytest.fixture(scope="module")
def split():
    experiment = mlf.FastStateTomography(scrambler(2))
    experiment.set_experiment_options(max_executions=1500)
    return run(experiment, AerSimulator(), backend_run=False)


def test_trimmed_entries(split):
    trimmed = [
        {"m_idx": each["metadata"]["m_idx"], "counts": each["counts"]} for each in split.data()
    ]
    assert_same(mlf.fit(trimmed).state, values(split, "state")[0])


def test_results_are_read_in_a_new_process_without_qiskit_experiments(split):
    script = (
        "import pickle, sys, qiskit_mlfast as mlf; "
        "print(mlf.fit(pickle.load(sys.stdin.buffer)).fidelity('0r')); "
        "assert 'qiskit_experiments' not in sys.modules"
    )
    results = pickle.dumps([job.result() for job in split.jobs()])
    done = subprocess.run(
        [sys.executable, "-c", script], input=results, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(mlf.fit(split).fidelity("0r"))


def test_metadata_is_taken_from_the_inputs_if_results_lack_it(split):
    pubs = [pub for job in split.jobs() for pub in job.result()]
    job = SimpleNamespace(
        job_id=lambda: "old",
        result=lambda: PrimitiveResult([SamplerPubResult(pub.data) for pub in pubs]),
        inputs={
            "pubs": [[QuantumCircuit(metadata=pub.metadata["circuit_metadata"])] for pub in pubs]
        },
    )
    assert mlf.load(job).to_dict() == mlf.load(split).to_dict()


def test_a_job_left_out_is_named(split):
    first, _, third = split.jobs()
    with pytest.warns(mlf.TomographyWarning, match="job 2 of 3"):
        assert not mlf.load([first, third]).complete
    with pytest.warns(mlf.TomographyWarning, match="job 2 of 3, job 3 of 3"):
        assert mlf.load(first).num_settings == 3
    with pytest.raises(ValueError, match="listed twice"):
        mlf.load([first, first])


def test_a_failed_or_lost_job_is_named(split, monkeypatch):
    jobs = list(split.jobs())
    partial = ExperimentData(job_ids=list(split.job_ids))
    partial.add_data([each for each in split.data() if each["job_id"] != jobs[1].job_id()])
    with pytest.raises(ValueError, match=f"no data from job {jobs[1].job_id()}"):
        mlf.load(partial)

    def fail():
        raise RuntimeError("cancelled")

    monkeypatch.setattr(jobs[1], "result", fail)
    with pytest.raises(ValueError, match=f"job {jobs[1].job_id()} failed.*cancelled"):
        mlf.fit(jobs)


def test_unfinished_experiment_data_is_waited_for():
    data = StateTomography(scrambler(3)).run(AerSimulator(), analysis=None, shots=4096)
    assert mlf.load(data).shots == 27 * 4096


@pytest.mark.parametrize("backend_run", [False, True])
@pytest.mark.filterwarnings("ignore:.*the same random numbers")
def test_nested_composites_are_split_by_child(backend_run):
    side_by_side = ParallelExperiment(
        [
            StateTomography(mid_circuit(1), physical_qubits=[4]),
            mlf.FastStateTomography(scrambler(2), physical_qubits=[2, 0]),
        ]
    )
    experiment = BatchExperiment([side_by_side, StateTomography(scrambler(1, seed=5))])
    data = run(experiment, AerSimulator(), backend_run=backend_run)
    for source in (data, data.data(), list(data.jobs())):
        with pytest.raises(ValueError, match=r"child=\(0, 0\) or child=\(0, 1\) or child=1"):
            mlf.load(source)
        for child, state in zip([(0, 0), (0, 1), 1], values(data, "state"), strict=True):
            assert_same(mlf.fit(mlf.load(source, child=child)).state, state)


def test_what_load_leaves_unused_is_reported():
    with pytest.warns(mlf.TomographyWarning, match="readout calibration"):
        mlf.fit(run(MitigatedStateTomography(scrambler(1))))
    with pytest.warns(mlf.TomographyWarning, match="conditions on classical bits"):
        mlf.load(run(StateTomography(mid_circuit(1), conditional_circuit_clbits=True)))


def test_another_basis_is_never_read_as_pauli():
    stock = run(StateTomography(scrambler(1), measurement_basis=TILTED))
    ours = run(mlf.FastStateTomography(scrambler(1), measurement_basis=TILTED))
    for source, data in [(stock, stock), (ours.data(), ours), (list(ours.jobs()), ours)]:
        assert_same(mlf.fit(source).state, values(data, "state")[0])
    with pytest.raises(ValueError, match="the basis 'tilted'"):
        mlf.load(without_bases(ours.data()))
