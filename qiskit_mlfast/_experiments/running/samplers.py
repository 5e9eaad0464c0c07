"""Carry run options to a Sampler, or refuse them."""

import copy
from collections.abc import Mapping
from functools import reduce
from typing import Any

# Where each run option lives, in IBM's samplers and then in Qiskit's and Aer's.
_HOMES = {
    "init_qubits": ["options.execution.init_qubits"],
    "job_tags": ["options.environment.job_tags"],
    "max_execution_time": ["options.max_execution_time"],
    "meas_type": ["options.execution.meas_type"],
    "noise_model": ["options.simulator.noise_model"],
    "rep_delay": ["options.execution.rep_delay"],
    "seed_simulator": ["options.simulator.seed_simulator", "options.seed_simulator", "_seed"],
}
# `shots` is an argument of `run`, and a Sampler always returns the memory.
_MET_ANYWAY = {"shots", "memory", "dry_run"}


def refuse_dry_run(options: Mapping) -> None:
    if options.get("dry_run"):
        raise ValueError(
            "dry_run is refused, since its random results would be fitted as a state; nothing was "
            "sent. job_info() estimates a run's cost, and a fake backend tries it out"
        )


def _wanted(options: Mapping) -> dict[str, Any]:
    wanted = {
        name: value
        for name, value in options.items()
        if name not in _MET_ANYWAY and value is not None
    }
    level, returned = wanted.pop("meas_level", 2), wanted.pop("meas_return", "single")
    if level == 1:
        wanted["meas_type"] = "avg_kerneled" if returned == "avg" else "kerneled"
    elif level != 2:
        raise ValueError(f"a Sampler has no meas_level {level}; use 2")
    return wanted


def _set(sampler: Any, path: str, value: Any) -> bool:
    *parents, name = path.split(".")
    holder = reduce(lambda each, parent: getattr(each, parent, None), parents, sampler)
    if hasattr(holder, name):
        setattr(holder, name, value)
    return hasattr(holder, name)


def configured_sampler(sampler: Any, backend: Any, options: Mapping) -> Any:
    """A sampler with the run options set. The user's own is left as it was."""
    if sampler is None:
        from qiskit_ibm_runtime import SamplerV2  # slow to load, and needed only here

        sampler = SamplerV2(backend)
    if not (wanted := _wanted(options)):
        return sampler
    own = copy.copy(sampler)
    for name, value in vars(sampler).items():
        if value is getattr(sampler, "options", own):
            vars(own)[name] = copy.deepcopy(value)
    for name, value in wanted.items():
        if not any(_set(own, path, value) for path in _HOMES.get(name, ())):
            raise ValueError(
                f"the run option {name!r} cannot reach a {type(sampler).__name__}, so nothing was "
                "sent; set it on a sampler that you pass as sampler=, or for a simulator's own "
                "options run with backend_run=True"
            )
    return own
