"""The route through a Sampler, and the run options that can be carried to one."""

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV1, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from ...._foreign import aer, ibm
from ...._io.aliases import SamplerLike
from ...._io.jobs.backends import is_aer_model, is_ibm_device
from ...._reporting import warn
from ..device_time import SAMPLER_SHOTS, number_at, shots_after_twirling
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
    "seed_simulator": ["options.simulator.seed_simulator", "options.seed_simulator", aer.seed.name],
}
# `shots` is an argument of `run`, and a Sampler returns each shot's classified bits.
_MET_ANYWAY = {"shots", "memory", "dry_run", "meas_level", "meas_return"}
DEVICE_OPTIONS = {*_HOMES, *_MET_ANYWAY}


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

    def _states(self, shots: int) -> bool:
        """Whether a job names its shots. Otherwise the sampler takes them from its options."""
        return bool(self.options.get("shots")) or shots != self.shots

    def shots_taken(self, shots: int) -> int:
        twirled = shots_after_twirling(shots, self.sampler)
        # IBM's client-side Sampler lets the twirling options override the shots that a job names.
        # Its older one, which resolves its options on the server, promises to obey those shots.
        obeys = self._states(shots) and not hasattr(self.sampler, "finalize_options")
        return max(twirled, shots) if obeys else twirled

    @contextmanager
    def sending(self, num_jobs: int) -> Iterator[None]:
        """Several jobs go in one Batch, so that they queue once and see the same device."""
        sampler = self._configured
        if num_jobs < 2 or not is_ibm_device(self.backend) or not ibm.is_in_job_mode(sampler):
            yield
            return
        with _new_batch(self.backend) as batch:
            self._configured = copy.copy(sampler)
            ibm.mode.set(self._configured, batch)
            try:
                yield
            finally:
                self._configured = sampler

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
        shots = {"shots": order.shots} if self._states(order.shots) else {}
        return _reseeded(self._configured, order).run(
            [pub.circuit if pub.angles is None else tuple(pub) for pub in pubs], **shots
        )


def ibm_sampler_class() -> Any:
    from qiskit_ibm_runtime import SamplerV2  # slow to load, and needed only here

    return SamplerV2


@contextmanager
def _new_batch(backend: BackendV2) -> Iterator[Any]:
    """A Batch that is closed afterwards, or None. The jobs are as good without one."""
    from qiskit_ibm_runtime import Batch

    batch: Any
    try:
        batch = Batch(backend)
    except QiskitError as error:
        warn(f"IBM's service opened no Batch ({error}), so each job waits in the queue on its own")
        batch = None
    try:
        yield batch
    finally:
        try:
            if batch is not None:
                batch.close()  # which lets the jobs that it holds finish
        except QiskitError as error:
            warn(f"the Batch {batch.session_id} could not be closed ({error}); its jobs still run")


def require_sampler(sampler: Any) -> None:
    """Refuse what is no Sampler. A wrapper will do, if its `run` takes shots as a Sampler's."""
    if sampler is None or isinstance(sampler, BaseSamplerV2):
        return
    run = getattr(sampler, "run", None)
    if callable(run) and not isinstance(sampler, type | BackendV2 | BaseSamplerV1):
        parameters = inspect.signature(run).parameters.values()
        takes_shots = any(p.name == "shots" or p.kind is p.VAR_KEYWORD for p in parameters)
        if takes_shots and "observables" not in {p.name for p in parameters}:
            return
    what = f"the class {sampler.__name__}" if isinstance(sampler, type) else type(sampler).__name__
    raise ValueError(
        f"sampler must be a Sampler of version 2, not {what}, since tomography needs each "
        "circuit's shots; nothing was sent. Pass sampler=SamplerV2(backend), or the backend alone"
    )


def require_bits(sampler: SamplerLike | None, options: Mapping) -> None:
    """Refuse IQ points, whether the run options ask for them or the sampler's own do."""
    held = getattr(sampler, "options", None)
    of_sampler = getattr(held, "run_options", None) or {}  # in Qiskit's and Aer's samplers
    kind = options.get("meas_type") or getattr(getattr(held, "execution", None), "meas_type", None)
    asked = [
        ("the run option meas_level", options.get("meas_level"), 2),
        ("the sampler's meas_level", of_sampler.get("meas_level"), 2),
        ("meas_type", kind, "classified"),
    ]
    for name, value, needed in asked:
        if isinstance(value, int | np.integer | str) and value != needed:
            raise ValueError(
                f"{name} is {value!r}, and tomography can fit only classified bits, not IQ points; "
                f"nothing was sent. Set it to {needed!r}, or leave it out"
            )


def own_seed(sampler: SamplerLike | None) -> float | None:
    """The seed of one of Qiskit's or Aer's samplers."""
    seed = number_at(sampler, aer.seed.name)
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
    return {
        name: value
        for name, value in options.items()
        if name not in _MET_ANYWAY and value is not None
    }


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
