"""The route through a Sampler, and the run options that can be carried to one."""

import copy
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorSampler
from qiskit.providers import BackendV2

from ...._io.aliases import SamplerLike
from ...._io.jobs.backends import is_aer_model
from ...._reporting import warn
from ..device_time import SAMPLER_SHOTS, number_at
from ..plans import Plan
from .route import JobOrder, Route, job_seed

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
DEVICE_OPTIONS = {*_HOMES, *_MET_ANYWAY, "meas_level", "meas_return"}


class SamplerRoute(Route):
    """The user's sampler, or for an IBM backend a new one of IBM's."""

    def __init__(
        self,
        plan: Plan,
        backend: BackendV2,
        options: Mapping[str, Any],
        sampler: SamplerLike | None,
        parametrize: bool,
    ) -> None:
        super().__init__(plan, backend, options, parametrize)
        self.sampler = sampler
        self.name = "ibm_sampler" if sampler is None else "sampler"

    @cached_property
    def shots(self) -> int:
        defaults = (number_at(self.sampler, f"{path}default_shots") for path in ("", "options."))
        return int(self.options.get("shots") or next(filter(None, defaults), SAMPLER_SHOTS))

    @cached_property
    def _configured(self) -> Any:
        sampler = ibm_sampler_class()(self.backend) if self.sampler is None else self.sampler
        return _with_options(sampler, self.options)

    def check_options(self) -> None:
        seed = number_at(self._configured, "options.simulator.seed_simulator")
        if seed is not None and is_aer_model(self.backend):
            warn(
                "on a simulator, a seed gives every circuit of IBM's Sampler the same random "
                "numbers, which spoils the error bars; pass the backend instead of the sampler"
            )

    def send(self, order: JobOrder) -> Any:
        pubs = self.plan.pubs(order.keys, self.parametrize)
        order.stamp([pub.circuit.metadata for pub in pubs], with_places=False)
        # Left to itself, a sampler takes its shots from its twirling options.
        shots = (
            {"shots": order.shots} if self.options.get("shots") or order.shots != self.shots else {}
        )
        return _reseeded(self._configured, order).run(
            [pub.circuit if pub.angles is None else tuple(pub) for pub in pubs], **shots
        )


def ibm_sampler_class() -> Any:
    from qiskit_ibm_runtime import SamplerV2  # slow to load, and needed only here

    return SamplerV2


def own_seed(sampler: SamplerLike | None) -> float | None:
    """The seed of one of Qiskit's or Aer's samplers."""
    seed = number_at(sampler, "_seed")
    return number_at(sampler, "options.seed_simulator") if seed is None else seed


def _reseeded(sampler: SamplerLike, order: JobOrder) -> SamplerLike:
    """Qiskit's and Aer's samplers start each job from their seed, and one even each circuit."""
    if (seed := own_seed(sampler)) is None:
        return sampler
    new_seed: Any = job_seed(int(seed), order)
    if isinstance(sampler, StatevectorSampler):
        new_seed = np.random.default_rng(new_seed)
    return _with_options(sampler, {"seed_simulator": new_seed})


def _wanted(options: Mapping) -> dict[str, Any]:
    """The run options that must be set on a sampler, under the sampler's names."""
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


def _set_option(sampler: object, path: str, value: object) -> bool:
    """Set the attribute at a dotted path if it exists, and say whether it does."""
    *parents, name = path.split(".")
    holder = reduce(lambda each, parent: getattr(each, parent, None), parents, sampler)
    if hasattr(holder, name):
        setattr(holder, name, value)
    return hasattr(holder, name)


def _with_options(sampler: SamplerLike, options: Mapping) -> SamplerLike:
    """A sampler with the run options set. The user's own is left as it was."""
    if not (wanted := _wanted(options)):
        return sampler
    copied = copy.copy(sampler)
    for name, value in vars(sampler).items():
        if value is getattr(sampler, "options", copied):
            vars(copied)[name] = copy.deepcopy(value)
    for name, value in wanted.items():
        if not any(_set_option(copied, path, value) for path in _HOMES.get(name, ())):
            raise ValueError(
                f"the run option {name!r} cannot reach a {type(sampler).__name__}, so nothing was "
                "sent; set it on a sampler that you pass as sampler=, or for a simulator's own "
                "options pass the simulator without a sampler"
            )
    return copied
