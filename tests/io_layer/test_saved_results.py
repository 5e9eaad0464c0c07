"""The files that users hold of a job."""

import base64
import io
import json
import sys
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from tests import ibm
from tests.qiskit_layer.running.test_device_runs import SAMPLERS
from tests.stock import finished, mid_circuit, run, scrambler

pytestmark = pytest.mark.slow


def encoded(value):
    return json.dumps(value, cls=ibm.runtime.RuntimeEncoder)


def squeezed(raw):
    return base64.b64encode(zlib.compress(raw)).decode()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def download_all(cloud, folder):
    with zipfile.ZipFile("jobs.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._job1-info.json", b"\0\5")
        for name, job in cloud.jobs.items():
            for kind, text in [("info", cloud.info_file(name)), ("result", job.result)]:
                (folder / f"{name}-{kind}.json").write_text(text)
                archive.write(f"{name}-{kind}.json")


@pytest.mark.parametrize("parametrize", [False, True])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_services_files_load_alone_with_their_info_or_zipped(
    sampler, parametrize, folder, capsys
):
    cloud = ibm.cloud()
    cloud.reverse_registers = True
    circuit = scrambler(2) if sampler == "twirled" else mid_circuit(2)
    experiment = mlf.FastMitigatedTomography(mlf.FastStateTomography(circuit))
    experiment.set_experiment_options(max_circuits=6, parametrize=parametrize)
    data = finished(experiment.run(sampler=SAMPLERS[sampler](cloud.backend), shots=100))
    download_all(cloud, folder)
    expected, results = mlf.load(data), sorted(folder.glob("*-result.json"))
    in_memory = [json.loads(path.read_text()) for path in results]
    for source in (results, list(folder.glob("*.json")), "jobs.zip", in_memory):
        loaded = mlf.load(source)
        assert (loaded.to_dict(), loaded.readout) == (expected.to_dict(), expected.readout)
    assert main(["fit", "jobs.zip", "--readout", "recorded"]) == 0
    assert "900 in 9 settings" in capsys.readouterr().out
    with pytest.raises(ValueError, match="listed twice"):
        mlf.load(["jobs.zip", results[0]])


@pytest.mark.parametrize("version", range(qpy.QPY_COMPATIBILITY_VERSION, qpy.QPY_VERSION + 1))
def test_an_info_file_supplies_the_metadata_that_an_old_result_lacks(version, folder):
    circuits = mlf.FastStateTomography(scrambler(1), AerSimulator())._transpiled_circuits()
    result = AerSampler().run(circuits).result()
    expected, pubs = mlf.load(result).to_dict(), []
    for pub, circuit in zip(result, circuits, strict=True):
        pub.metadata.clear()
        qpy.dump(circuit, buffer := io.BytesIO(), version=version)
        pubs.append([{"__type__": "QuantumCircuit", "__value__": squeezed(buffer.getvalue())}])
    (folder / "a.json").write_text(encoded(result))
    (folder / "b.json").write_text(json.dumps({"program": {}, "params": {"pubs": pubs}}))
    assert mlf.load(["a.json", "b.json"]).to_dict() == expected
    with pytest.raises(ValueError, match=r"a\.json has no tomography metadata.*info file"):
        mlf.load("a.json")
    with pytest.raises(ValueError, match="add the file with its result"):
        mlf.load("b.json")


def test_dumps_of_results(read):
    experiment = mlf.FastStateTomography(mid_circuit(2), AerSimulator())
    sampled = AerSampler().run(experiment._transpiled_circuits()).result()
    (job,) = run(experiment, AerSimulator()).jobs()
    for result, dumps in [
        (sampled, [encoded(sampled), encoded([sampled])]),
        (job.result(), [encoded(job.result()), json.dumps(job.result().to_dict(), default=str)]),
    ]:
        for dump in dumps:
            assert read(dump).to_dict() == mlf.load(result).to_dict()
    assert mlf.load(job.result().to_dict()).to_dict() == mlf.load(job).to_dict()


def test_a_result_that_is_no_tomography_is_refused_as_such(read):
    cloud, circuit = ibm.cloud(), QuantumCircuit(1)
    circuit.measure_all()
    jobs = [make(cloud.backend).run([circuit], shots=8) for make in SAMPLERS.values()]
    local = AerSimulator().run(circuit)
    for source in [*jobs, local, local.result().to_dict()]:
        with pytest.raises(ValueError, match="no tomography metadata"):
            mlf.load(source)
    for job in cloud.jobs.values():
        with pytest.raises(ValueError, match="no tomography metadata"):
            read(job.result)


def test_a_failed_jobs_info_file_says_so(read):
    with pytest.raises(ValueError, match="ended as 'Failed'"):
        read(json.dumps({"program": {}, "params": {}, "state": {"status": "Failed"}}))


def executor_result(data, shape, version="v2.0"):
    tensor = {"data": data, "shape": shape, "dtype": "bool"}
    passed = {"post_processor": {"circuits_metadata": [{"m_idx": [0] * shape[-1]}]}}
    return json.dumps(
        {
            "schema_version": version,
            "data": [{"results": {"c": tensor}}],
            "passthrough_data": passed,
        }
    )


def sampler_result(raw):
    array = {"__type__": "ndarray", "__value__": squeezed(raw)}
    fields = {"c": {"__type__": "BitArray", "__value__": {"array": array, "num_bits": 1}}}
    return json.dumps(
        {"__type__": "SamplerPubResult", "__value__": {"data": {"__value__": {"fields": fields}}}}
    )


def npy(header, body=b""):
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), {"fortran_order": False, **header})
    return buffer.getvalue() + body


def test_wide_uncompressed_tensors_of_earlier_schemas(read):
    bits = np.random.default_rng(0).integers(2, size=(70_000, 11), dtype=np.uint8)
    data = base64.b64encode(np.packbits(bits, bitorder="little")).decode()
    counts = read(executor_result(data, [70_000, 11], "v1.1"), qubits=[9, 2]).to_dict()["ZZ"]
    assert list(counts.values()) == np.bincount(bits[:, 9] + 2 * bits[:, 2]).tolist()


def zipped(content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr("job-result.json", content)
    return buffer.getvalue()


HUGE = 2**27
BAD_FILES = {
    "zip": (lambda: zipped(b" " * HUGE), "would expand"),
    "bzip2": (lambda: zipped(b"{}", zipfile.ZIP_BZIP2), "unzip it first"),
    "cut zip": (lambda: zipped(b"{}")[:40], "cannot be read"),
    "tensor": (lambda: executor_result(squeezed(bytes(HUGE)), [HUGE, 8]), "would expand"),
    "thin tensor": (lambda: executor_result(squeezed(bytes(HUGE // 8)), [HUGE, 1]), "would expand"),
    "lying tensor": (lambda: executor_result(squeezed(bytes(HUGE)), [8, 1]), "does not expand to"),
    "array": (lambda: sampler_result(npy({"descr": "|u1", "shape": (10**12, 1)})), "would expand"),
    "pickle": (
        lambda: sampler_result(npy({"descr": "|O", "shape": (1,)}, b"cthis\ns\n.")),
        "has the type object",
    ),
    "class": (
        lambda: json.dumps({"__type__": "settings", "__module__": "this", "__value__": {}}),
        "no Sampler or backend result",
    ),
    "damage": (lambda: json.dumps({"schema_version": "v2.0", "data": [{}]}), "damaged"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_files_expand_only_within_bounds_and_import_nothing(read, name):
    make, message = BAD_FILES[name]
    content = make()
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    assert "this" not in sys.modules
