"""Fast maximum-likelihood state and process tomography for Qiskit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._data.loading import load
    from ._data.tomography_data import TomographyData
    from ._estimation.accumulator import Accumulator
    from ._estimation.expectations import fit_expectations
    from ._estimation.fitting import fit
    from ._estimation.nearest import nearest_channel, nearest_distribution, nearest_state
    from ._estimation.result import Fit
    from ._experiments.analysis import FastTomographyAnalysis
    from ._experiments.fitter import FastFitter, register
    from ._experiments.mitigation import FastMitigatedTomography
    from ._experiments.tomography import FastProcessTomography, FastStateTomography
    from ._reporting import TomographyWarning

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "FastFitter",
    "FastMitigatedTomography",
    "FastProcessTomography",
    "FastStateTomography",
    "FastTomographyAnalysis",
    "Fit",
    "TomographyData",
    "TomographyWarning",
    "fit",
    "fit_expectations",
    "load",
    "nearest_channel",
    "nearest_distribution",
    "nearest_state",
    "register",
]

# Names load on first use, because importing qiskit_experiments takes seconds.
_HOMES = {
    "Accumulator": "_estimation.accumulator",
    "FastFitter": "_experiments.fitter",
    "FastMitigatedTomography": "_experiments.mitigation",
    "FastProcessTomography": "_experiments.tomography",
    "FastStateTomography": "_experiments.tomography",
    "FastTomographyAnalysis": "_experiments.analysis",
    "Fit": "_estimation.result",
    "TomographyData": "_data.tomography_data",
    "TomographyWarning": "_reporting",
    "fit": "_estimation.fitting",
    "fit_expectations": "_estimation.expectations",
    "load": "_data.loading",
    "nearest_channel": "_estimation.nearest",
    "nearest_distribution": "_estimation.nearest",
    "nearest_state": "_estimation.nearest",
    "register": "_experiments.fitter",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
