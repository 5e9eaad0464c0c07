"""IBM's real client classes over a service in memory.

Fake backends skip serialisation. Here only the HTTP client is replaced, so everything is encoded
and decoded as for a device. No socket is opened and no account is read. Circuits run without noise.
"""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from qiskit.primitives import PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers import DataBin
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

runtime = pytest.importorskip("qiskit_ibm_runtime", "0.52")

from ibm_quantum_schemas.common import CompressedTensorModel  # noqa: E402
from qiskit_ibm_runtime import fake_provider  # noqa: E402
from qiskit_ibm_runtime.api.exceptions import RequestsApiError  # noqa: E402
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program  # noqa: E402
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions  # noqa: E402


@dataclass
class Submission:
    """A job as the service keeps it."""

    program: str
    body: str
    options: dict
    status: str = "Completed"
    failing_downloads: int = 0
    downloads: int = 0
    result: str | None = None

    def decoded(self):
        return json.loads(self.body, cls=runtime.RuntimeDecoder)


class Cloud:
    """Stands in for the HTTP client. Tests set `capacity`, `statuses` and `reverse_registers`."""

    _instance = "instance"

    def __init__(self, fake):
        self.fake, self.jobs = fake, {}
        self.capacity, self.statuses, self.reverse_registers = np.inf, {}, False
        self.service = _Service(self)
        self.backend = runtime.IBMBackend(
            fake.configuration(), self.service, self, instance=self._instance
        )

    def backend_properties(self, *args, **kwargs):
        return json.loads(json.dumps(self.fake.properties().to_dict(), default=str))

    def backend_status(self, name):
        return {
            "backend_name": name,
            "backend_version": "1",
            "operational": True,
            "pending_jobs": 0,
            "status_msg": "active",
        }

    def create_session(self, *args, **kwargs):
        return {"id": "session"}

    def close_session(self, session_id):
        """Nothing is held open."""

    def program_run(self, program_id, backend_name, params, **options):
        if len(self.jobs) >= self.capacity:
            raise RequestsApiError("the service is busy", 503)
        name = f"job{len(self.jobs) + 1}"
        body = json.dumps(
            {"program": {"id": program_id}, "params": params}, cls=runtime.RuntimeEncoder
        )
        self.jobs[name] = Submission(
            program_id, body, options, self.statuses.get(name, "Completed")
        )
        return {"id": name, "backend": backend_name}

    def job_get(self, job_id, exclude_params=True):
        job = self.jobs[job_id]
        return {
            "id": job_id,
            "state": {"status": job.status},
            **({} if exclude_params else job.decoded()),
        }

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job.status != "Completed":
            return job.status
        job.downloads += 1
        if job.downloads <= job.failing_downloads:
            raise RequestsApiError("the connection was reset", -1)
        if job.result is None:
            run = self._run_program if job.program == "executor" else self._run_pubs
            job.result = run(job.decoded()["params"], json.loads(job.body)["params"])
        return job.result

    def info_file(self, job_id):
        """What the platform offers for download beside a result."""
        job = self.jobs[job_id]
        return json.dumps({"id": job_id, "state": {"status": job.status}, **json.loads(job.body)})

    def _listed(self, registers):
        return list(registers)[:: -1 if self.reverse_registers else 1]

    def _run_program(self, decoded, plain):
        program = decoded["quantum_program"]
        for samplex in [item.samplex for item in program.items if hasattr(item, "samplex")]:
            samplex.finalize()
        data = [
            {
                "results": {
                    name: CompressedTensorModel.from_numpy(
                        np.ascontiguousarray(item[name])
                    ).model_dump()
                    for name in self._listed(item)
                },
                "metadata": {},
            }
            for item in run_quantum_program(AerSimulator(), program, SimulatorOptions())
        ]
        echoed = {
            key: plain["quantum_program"][key] for key in ("passthrough_data", "semantic_role")
        }
        return json.dumps(
            {"schema_version": "v2.0", "data": data, "metadata": {"chunk_timing": []}, **echoed}
        )

    def _run_pubs(self, decoded, plain):
        pubs = [tuple(pub) for pub in decoded["pubs"]]
        results = []
        for (circuit, *_), own in zip(
            pubs, AerSampler(default_shots=4096).run(pubs).result(), strict=True
        ):
            data = DataBin(
                shape=own.data.shape, **{name: own.data[name] for name in self._listed(own.data)}
            )
            results.append(SamplerPubResult(data, {"circuit_metadata": circuit.metadata}))
        return json.dumps(PrimitiveResult(results, {"version": 2}), cls=runtime.RuntimeEncoder)


class _Service(runtime.QiskitRuntimeService):
    """The real service object, less the constructor that looks for an account."""

    def __new__(cls, *arguments):
        return object.__new__(cls)

    def __init__(self, cloud):
        self._channel, self._active_api_client = "ibm_quantum_platform", cloud
        self._api_clients = {cloud._instance: cloud}

    def _check_instance_usage(self):
        """There is no quota."""

    def _get_api_client(self, *arguments):
        return self._active_api_client

    def backend(self, *arguments, **keywords):
        return self._active_api_client.backend

    def job(self, job_id):
        cloud = self._active_api_client
        return runtime.RuntimeJobV2(cloud.backend, cloud, job_id, cloud.jobs[job_id].program, self)


@cache
def fake(name):
    return getattr(fake_provider, name)()


def cloud(name="FakeManilaV2"):
    return Cloud(fake(name))


def older_sampler(backend, **options):
    """The Sampler that runs on the server, whose results have another form."""
    from qiskit_ibm_runtime.server_side.sampler import SamplerV2

    with pytest.warns(DeprecationWarning):
        return SamplerV2(backend, options or None)
