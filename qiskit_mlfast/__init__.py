"""Fast maximum-likelihood state and process tomography for Qiskit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import register_old_paths as _register_old_paths

if TYPE_CHECKING:
    from ._api.accumulator import Accumulator
    from ._api.collection import Fits
    from ._api.comparing import compare
    from ._api.direct import direct_fidelity
    from ._api.expectations import fit_expectations
    from ._api.fitting import fit
    from ._api.loading import load
    from ._api.many import fit_many
    from ._api.nearest import nearest_channel, nearest_distribution, nearest_state
    from ._api.result import Fit
    from ._api.wide_states import direct_expectations, direct_purity
    from ._data.readout.public import Readout
    from ._io.tomography_data import TomographyData
    from ._qiskit.analysing.analysis import FastTomographyAnalysis
    from ._qiskit.analysing.fitter import FastFitter, register
    from ._qiskit.running.direct import FastDirectFidelity
    from ._qiskit.running.marginal import FastMarginalTomography
    from ._qiskit.running.mitigation import FastMitigatedTomography
    from ._qiskit.running.randomized import FastRandomizedMeasurements
    from ._qiskit.running.tomography import FastProcessTomography, FastStateTomography
    from ._reporting import TomographyWarning

__version__ = "1.0.0"

__all__ = [
    "Accumulator",
    "FastDirectFidelity",
    "FastFitter",
    "FastMarginalTomography",
    "FastMitigatedTomography",
    "FastProcessTomography",
    "FastRandomizedMeasurements",
    "FastStateTomography",
    "FastTomographyAnalysis",
    "Fit",
    "Fits",
    "Readout",
    "TomographyData",
    "TomographyWarning",
    "compare",
    "direct_expectations",
    "direct_fidelity",
    "direct_purity",
    "fit",
    "fit_expectations",
    "fit_many",
    "load",
    "nearest_channel",
    "nearest_distribution",
    "nearest_state",
    "register",
]

# Names load on first use, because importing qiskit_experiments takes seconds.
_HOMES = {
    "Accumulator": "_api.accumulator",
    "FastDirectFidelity": "_qiskit.running.direct",
    "FastFitter": "_qiskit.analysing.fitter",
    "FastMarginalTomography": "_qiskit.running.marginal",
    "FastMitigatedTomography": "_qiskit.running.mitigation",
    "FastProcessTomography": "_qiskit.running.tomography",
    "FastRandomizedMeasurements": "_qiskit.running.randomized",
    "FastStateTomography": "_qiskit.running.tomography",
    "FastTomographyAnalysis": "_qiskit.analysing.analysis",
    "Fit": "_api.result",
    "Fits": "_api.collection",
    "Readout": "_data.readout.public",
    "TomographyData": "_io.tomography_data",
    "TomographyWarning": "_reporting",
    "compare": "_api.comparing",
    "direct_expectations": "_api.wide_states",
    "direct_fidelity": "_api.direct",
    "direct_purity": "_api.wide_states",
    "fit": "_api.fitting",
    "fit_expectations": "_api.expectations",
    "fit_many": "_api.many",
    "load": "_api.loading",
    "nearest_channel": "_api.nearest",
    "nearest_distribution": "_api.nearest",
    "nearest_state": "_api.nearest",
    "register": "_qiskit.analysing.fitter",
}


_register_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
