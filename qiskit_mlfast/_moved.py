"""The private paths that stored pickles and encoder JSON still name, and where they lead now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_NEW_HOMES = {
    # Format version 1 pickled the objects inside a fit.
    "_estimation.bases": {"Basis": "_data.operator_bases.Basis"},
    "_estimation.completeness": {"Missing": "_estimators.completeness.Missing"},
    "_estimation.estimators": {"Estimate": "_moved.Attributes"},
    "_estimation.evidence": {"CountsEvidence": "_moved.Attributes"},
    "_estimation.expectations": {"_GaussianEvidence": "_moved.Attributes"},
    "_numerics.kron": {"KronMap": "_moved.Attributes", "ProductOperators": "_moved.Attributes"},
    "_numerics.pooling": {"Averages": "_core.pooling.Averages", "Dataset": "_core.pooling.Dataset"},
    "_numerics.scheme": {"Scheme": "_core.scheme.Scheme"},
    "_numerics.sites": {"Site": "_core.local_bases.LocalBasis"},
    "_numerics.spectrum": {"Projection": "_core.sgs.Projection"},
    # Every version stores these with an experiment, an analysis or a fit test.
    "_estimation.goodness": {"GoodnessOfFit": "_uncertainty.goodness.GoodnessOfFit"},
    "_statistics.goodness": {"GoodnessOfFit": "_uncertainty.goodness.GoodnessOfFit"},
    "_experiments.fitter": {"BadInputError": "_qiskit.analysing.fitter.BadInputError"},
    "_experiments.analysing.fitter": {"BadInputError": "_qiskit.analysing.fitter.BadInputError"},
    "_experiments.analysing.direct": {"DirectAnalysis": "_qiskit.analysing.direct.DirectAnalysis"},
    "_experiments.analysing.marginal": {
        "MarginalAnalysis": "_qiskit.analysing.marginal.MarginalAnalysis"
    },
    "_experiments.analysing.mitigated": {
        "MitigatedAnalysis": "_qiskit.analysing.mitigated.MitigatedAnalysis"
    },
    "_experiments.mitigation": {
        "_FollowingCalibration": "_qiskit.running.mitigation._FollowingCalibration",
        "_StrictAnalysis": "_qiskit.analysing.mitigated.MitigatedAnalysis",
    },
    "_experiments.running.mitigation": {
        "_FollowingCalibration": "_qiskit.running.mitigation._FollowingCalibration"
    },
    "_experiments.routing": {"Routing": "_qiskit.running.routing.Routing"},
    "_experiments.running.routing": {"Routing": "_qiskit.running.routing.Routing"},
}


class Attributes:
    """Stands for a class that is gone, and holds what a pickle stored of it for a migration."""


class _MovedModule(ModuleType):
    """Imports a class from its new home only when it is asked for."""

    def __getattr__(self, name: str) -> Any:
        homes = _NEW_HOMES[self.__name__.removeprefix(f"{__package__}.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = homes[name].rpartition(".")
        return getattr(import_module(f".{module}", __package__), new_name)


def register_old_paths() -> None:
    """Make the old paths importable."""
    for path in _NEW_HOMES:
        sys.modules[f"{__package__}.{path}"] = _MovedModule(f"{__package__}.{path}")
