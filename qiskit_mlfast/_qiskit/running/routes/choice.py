"""The one decision about how a run reaches its backend."""

import inspect
from collections.abc import Mapping
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment

from ...._io.aliases import SamplerLike
from ...._io.jobs.backends import is_aer_model, is_ibm_device, is_known_simulator
from ..plans import Plan
from .providers import BackendRunRoute
from .route import Route
from .samplers import SamplerRoute, ibm_sampler_class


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
    return not (is_ibm_device(backend) or is_known_simulator(backend)) and any(
        each.__module__.startswith("qiskit_ibm_runtime.executor") for each in sampler_class.__mro__
    )


def _simulation_refused(backend: BackendV2, way_out: str) -> ValueError:
    return ValueError(
        f"qiskit-ibm-runtime's Sampler would simulate {backend.name} on Aer instead of running on "
        f"it, so nothing was sent; {way_out}, or for a simulation pass "
        "AerSimulator.from_backend(backend)"
    )


def refuse_simulation_by_composite(experiment: BaseExperiment) -> None:
    """Stop a stock composite that is about to hand this experiment's circuits to that Sampler.

    A composite sends its children's circuits itself, and tells them nothing of how. Its arguments
    are to be found only in the call of its `run`, further up the stack.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    if frame is None:
        return
    sender, sampler = frame.f_locals["experiment"], frame.f_locals["sampler"]
    while not hasattr(sender, "resume") and sender.experiment_options.get("separate_jobs"):
        sender = next(each for each in sender.component_experiment() if _holds(each, experiment))
    if hasattr(sender, "resume") or sender._backend_run:  # one of ours chooses its own route
        return
    if _would_simulate(ibm_sampler_class() if sampler is None else type(sampler), sender.backend):
        raise _simulation_refused(
            sender.backend,
            f"run the {type(sender).__name__} with backend_run=True, or each experiment on its own",
        )


def _holds(parent: BaseExperiment, experiment: BaseExperiment) -> bool:
    children = parent.component_experiment() if hasattr(parent, "component_experiment") else ()
    return parent is experiment or any(_holds(child, experiment) for child in children)
