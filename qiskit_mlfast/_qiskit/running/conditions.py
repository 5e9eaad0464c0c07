"""What changes the meaning of a shot, beside its circuit: twirling, decoupling, delays and noise.

Jobs that differ in these prepare different states and have different readout errors. So a run
records them, and `resume` sends further jobs only under the same conditions.
"""

import json
from collections.abc import Mapping
from typing import Any

from ..._io.jobs.backends import is_known_simulator
from ..._io.jobs.circuit_metadata import as_json
from .device_time import SAMPLER_SHOTS, number_at
from .fingerprints import digest
from .routes.route import Route

# The options of IBM's Samplers that a resumed run takes over, with their defaults.
DEFAULTS: dict[str, dict[str, Any]] = {
    "twirling": {
        "enable_gates": False,
        "enable_measure": False,
        "group": "pauli",
        "num_randomizations": "auto",
        "shots_per_randomization": "auto",
        "strategy": "active-accum",
    },
    "dynamical_decoupling": {
        "enable": False,
        "sequence_type": "XX",
        "extra_slack_distribution": "middle",
        "scheduling_method": "alap",
        "skip_reset_qubits": False,
    },
    "execution": {"init_qubits": True, "rep_delay": None},
    "environment": {"private": False},
}


def chosen_options(options: Any) -> dict[str, Any]:
    """Those of an IBM Sampler's options, or of their dict, that are not at their defaults."""
    chosen: dict[str, Any] = {}
    for group, defaults in DEFAULTS.items():
        for name, default in defaults.items():
            value = as_json(_option(_option(options, group), name))
            if value not in (None, "Unset", default):
                chosen.setdefault(group, {})[name] = value
    shots = _option(options, "default_shots")
    if _option(options, "twirling") and isinstance(shots, int | float) and shots != SAMPLER_SHOTS:
        chosen["default_shots"] = int(shots)
    return chosen


def _option(holder: Any, name: str) -> Any:
    return holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)


def describe_suppression(chosen: Mapping[str, Any]) -> dict[str, str]:
    """The twirling and decoupling of `chosen_options`. Their details count only if they are on."""
    described = {}
    for group in ("twirling", "dynamical_decoupling"):
        options = chosen.get(group, {})
        is_on = any(name.startswith("enable") for name in options)
        text = " ".join(f"{name}={_text(value)}" for name, value in options.items())
        described[group.replace("_", " ")] = text if is_on else "none"
    return described


def _text(value: Any) -> str:
    """The same for an integer that IBM's service has turned into a float."""
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def conditions(route: Route) -> dict[str, str]:
    """Each by its name in `PROVENANCE`. A default reads the same however it came about."""
    options, backend = getattr(route.sampler, "options", None), route.backend
    chosen = chosen_options(options)
    experimental = _option(options, "experimental")
    found = describe_suppression(chosen) | {
        "experimental options": digest(json.dumps(as_json(experimental), sort_keys=True))
        if experimental
        else "none",
        "added noise": _added_noise(route),
    }
    if is_known_simulator(backend):  # on which the rest has no effect
        return found
    given = {
        "init_qubits": True,
        "rep_delay": number_at(backend, "default_rep_delay"),
    }
    layers = _option(options, "run_options"), chosen.get("execution"), route.options
    for name in given:
        for layer in layers:
            given[name] = given[name] if (value := _option(layer, name)) is None else value
    return found | {
        "init_qubits": str(bool(given["init_qubits"])),
        "rep_delay": "default" if given["rep_delay"] is None else f"{given['rep_delay']:g} s",
        "calibration_id": str(getattr(backend, "calibration_id", None) or "default"),
    }


def _added_noise(route: Route) -> str:
    """Noise that is not in Aer's backend: a Sampler's own, or a model that a provider names."""
    simulator = _option(getattr(route.sampler, "options", None), "simulator")
    if layers := _option(simulator, "layer_noise_model"):
        return digest([(box.qubits, box.params, noise.to_sparse_list()) for box, noise in layers])
    if hasattr(model := _option(simulator, "noise_model"), "noise_instructions"):
        from .routes.noise import noise_digests  # Aer is slow to load

        return noise_digests(route.plan, model)["noise model"]
    name = route.options.get("noise_model") or _option(route.backend.options, "noise_model")
    return name if isinstance(name, str) else "none"
