"""What each job says of its run, so that `resume` takes only that run's own jobs."""

import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from ..._data.rows import OF_FAKE
from ..._foreign import ibm
from ..._io.jobs.backends import is_ibm_mock, is_known_simulator
from ..._io.jobs.circuit_metadata import CIRCUIT_KEY, JOB_KEY, REFERENCE_KEY, as_json, innermost
from .conditions import chosen_options, conditions
from .fingerprints import digest
from .plans import Plan
from .routes.route import Route
from .splitting import Splitting

# Run options that a resumed run takes over, beside the shots.
_KEPT_OPTIONS = {"rep_delay": float, "init_qubits": bool, "seed_simulator": int}


def new_run_id() -> str:
    return uuid.uuid4().hex


def fingerprint(splitting: Splitting, experiment_name: str) -> dict[str, str]:
    """All that defines the run. Values are text, since IBM's service turns integers into floats."""
    route = splitting.route
    kind = "simulator" if is_known_simulator(route.backend) else "device"
    keys = route.plan.keys
    return {
        "backend": f"the {kind} {route.backend.name}",
        "experiment": experiment_name,
        **route.plan.fingerprint(),
        "number of circuits": str(len(keys)),
        "settings": digest(repr(keys)),
        "rounds": str(splitting.rounds),
    }


def source_of_shots(route: Route) -> dict[str, str]:
    """What else decides the outcomes. It has to match only if more circuits are to be run."""
    is_detached = route.sampler is not None and ibm.backend.get(route.sampler) is None
    found = {"sampler": type(route.sampler).__name__ if is_detached else "the backend's"}
    return found | route.simulation() | conditions(route)


def make_record(run_id: str | None, splitting: Splitting, experiment_name: str) -> dict:
    """The record for a run's jobs. A run that began without an id goes on without one."""
    route = splitting.route
    options = {name: route.options.get(name) for name in _KEPT_OPTIONS}
    return {
        "id": run_id,
        "route": route.name,
        "passes": splitting.passes,
        "options": as_json({name: value for name, value in options.items() if value is not None}),
        "fingerprint": fingerprint(splitting, experiment_name),
        "source": source_of_shots(route),
        # As text, which IBM's service leaves alone.
        "sampler": json.dumps(chosen_options(getattr(route.sampler, "options", None))),
        **({"mock": route.backend.name} if is_ibm_mock(route.backend) else {}),
    }


def kept_options(record: Mapping) -> dict[str, Any]:
    return {name: _KEPT_OPTIONS[name](value) for name, value in record["options"].items()}


def foreign(reason: str) -> ValueError:
    """The error for jobs that belong to another experiment."""
    return ValueError(
        f"the jobs are not of this experiment: {reason}; nothing was sent. Build it as it was, "
        "with the same circuit, qubits, backend, sampler and options, or fit the jobs alone with "
        "mlf.fit"
    )


def require_same(theirs: Mapping[str, str], ours: Mapping[str, str]) -> None:
    """Refuse by naming each part that both have and that differs."""
    differences = [
        what if value.startswith("#") else f"{what} ({theirs[what]}, not {value})"
        for what, value in ours.items()
        if theirs.get(what, value) != value
    ]
    if differences:
        raise foreign(f"they differ in the {', '.join(differences)}")


def has_earlier_digests(theirs: Mapping[str, str], ours: Mapping[str, str]) -> bool:
    """Whether their `source_of_shots` holds a fake backend's noise as earlier releases did."""
    is_earlier = not theirs.get("noise model", OF_FAKE).startswith(OF_FAKE)
    return is_earlier and ours.get("noise model", "").startswith(OF_FAKE)


def require_same_circuits(metadata: Sequence[Mapping], plan: Plan) -> None:
    """The checks that each circuit allows, and all there are for a job without a record."""
    expected = innermost(plan.longest().metadata)
    for outer in metadata:
        inner = innermost(outer)
        if JOB_KEY not in outer and "m_basis" not in inner:
            raise foreign("they were sent by qiskit-experiments, and do not say for which circuit")
        for key in inner.keys() & {CIRCUIT_KEY, "m_basis", "m_qubits", "p_basis"}:
            if REFERENCE_KEY not in inner and inner[key] != expected.get(key):
                raise foreign(f"their {key} is {inner[key]}, not {expected.get(key)}")
