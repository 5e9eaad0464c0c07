"""The one decision about how a run reaches its backend."""

import inspect
from collections.abc import Mapping
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment

from ...._foreign import ibm, stock
from ...._io.aliases import SamplerLike
from ...._io.jobs.backends import is_aer_model, is_ibm_device, is_known_simulator
from ...._reporting import warn
from ..circuit_checks import require_runnable
from ..device_time import is_twirled, number_at
from ..plans import Plan
from .providers import BackendRunRoute
from .route import Route, chosen_seed
from .samplers import SamplerRoute, ibm_sampler_class, own_seed, require_bits, require_sampler


def choose_route(
    plan: Plan,
    backend: BackendV2,
    sampler: SamplerLike | None,
    options: Mapping[str, Any],
    *,
    backend_run: bool,
    parametrize: bool,
) -> Route:
    """The route for these arguments. No route simulates a backend that is not a simulator."""
    require_bits(None if backend_run else sampler, options)
    require_runnable(plan.longest(), backend, options)
    if backend_run:
        return BackendRunRoute(plan, backend, options)
    if sampler is not None and _would_simulate(type(sampler), backend):
        raise _simulation_refused(backend, "leave the sampler out")
    if sampler is not None or is_ibm_device(backend):
        return SamplerRoute(plan, backend, options, sampler, parametrize)
    if is_aer_model(backend):
        from .simulators import SimulatorRoute  # Aer is slow to load

        return SimulatorRoute(plan, backend, options, parametrize)
    return BackendRunRoute(plan, backend, options)


def _would_simulate(sampler_class: type, backend: BackendV2) -> bool:
    """IBM's client-side Sampler takes any backend but IBM's for a model to simulate on Aer."""
    is_other = not (is_ibm_device(backend) or is_known_simulator(backend))
    return is_other and ibm.simulates_other_backends(sampler_class)


def _simulation_refused(backend: BackendV2, way_out: str) -> ValueError:
    return ValueError(
        f"qiskit-ibm-runtime's Sampler would simulate {backend.name} on Aer instead of running on "
        f"it, so nothing was sent; {way_out}, or for a simulation pass "
        "AerSimulator.from_backend(backend)"
    )


def _sending_composite(experiment: BaseExperiment) -> tuple[Any, SamplerLike | None] | None:
    """The stock composite that is about to send this experiment's circuits, and its sampler.

    A composite sends its children's circuits itself, and tells them nothing of how. Its arguments
    are to be found only in the call of its `run`, further up the stack.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    sender, sampler = stock.arguments_of_run(frame)
    while not hasattr(sender, "resume") and sender.experiment_options.get("separate_jobs"):
        sender = next(each for each in sender.component_experiment() if _holds(each, experiment))
    return None if hasattr(sender, "resume") else (sender, sampler)  # ours choose their own route


def refuse_simulation_by_composite(experiment: BaseExperiment) -> None:
    """Stop a stock composite whose jobs would be simulated, unfit for tomography or unbudgeted."""
    if not (found := _sending_composite(experiment)):
        return
    sender, sampler = found
    require_sampler(sampler)
    require_bits(None if stock.backend_run(sender) else sampler, vars(sender.run_options))
    if experiment.experiment_options.get("max_qpu_seconds") is not None:
        raise ValueError(
            f"a {type(sender).__name__} sends its own jobs, which max_qpu_seconds cannot bound, so "
            "nothing was sent; run each experiment on its own, or set that option to None"
        )
    if stock.backend_run(sender):
        return
    if _would_simulate(ibm_sampler_class() if sampler is None else type(sampler), sender.backend):
        raise _simulation_refused(
            sender.backend,
            f"run the {type(sender).__name__} with backend_run=True, or each experiment on its own",
        )


def twirl_sizes_of_composite(experiment: BaseExperiment) -> list[int] | None:
    """The options of a stock composite's sampler, if that twirls, for `randomisations_of`."""
    sender, sampler = _sending_composite(experiment) or (None, None)
    if not is_twirled(sampler) or stock.backend_run(sender):
        return None
    names = ("num_randomizations", "shots_per_randomization")
    return [int(number_at(sampler, f"options.twirling.{name}") or 0) for name in names]


def warn_of_seed_shared_by_composite(experiment: BaseExperiment, num_circuits: int) -> None:
    """Warn if a stock composite will start several of these circuits from one seed.

    It gives each of its jobs the same seed, and IBM's Sampler and DDSIM give that to each circuit.
    """
    if not (found := _sending_composite(experiment)):
        return
    sender, sampler = found
    backend, options = sender.backend, vars(sender.run_options)
    if stock.backend_run(sender):
        is_seeded = chosen_seed(backend, options) is not None
        is_seeded &= hasattr(backend.options, "seed_simulator")
        seeds_each_circuit = not hasattr(backend.options, "method")
    else:
        ibm_seed = number_at(sampler, "options.simulator.seed_simulator")
        ibm_seed = options.get("seed_simulator") if sampler is None else ibm_seed
        seeds_each_circuit = ibm_seed is not None and is_aer_model(backend)
        is_seeded = seeds_each_circuit or own_seed(sampler) is not None
    per_seed = 1 if seeds_each_circuit else stock.max_circuits(sender)() or num_circuits
    if is_seeded and num_circuits > per_seed:
        warn(
            "with a seed, a batch or parallel experiment gives several circuits the same random "
            "numbers, which spoils the error bars; leave the seed out, run each experiment on its "
            "own, or on Aer pass backend_run=True and leave max_circuits unset"
        )


def _holds(parent: BaseExperiment, experiment: BaseExperiment) -> bool:
    children = parent.component_experiment() if hasattr(parent, "component_experiment") else ()
    return parent is experiment or any(_holds(child, experiment) for child in children)
