"""Plain states for pickles, which name no private class and so outlive any layout."""

from typing import Any

from .._numerics.blas import Array
from .._numerics.pooling import Dataset
from .._numerics.scheme import Scheme, make_scheme
from .._numerics.sites import make_site
from .calibration import Calibration


def require_version(found: int, newest: int, what: str) -> None:
    if found > newest:
        raise ValueError(f"this {what} was saved by a later release; upgrade qiskit-mlfast")


def scheme_state(scheme: Scheme) -> list[list[tuple[Array, tuple[str, ...]]]]:
    return [
        [(site.effects, site.names) for site in side] for side in (scheme.prepared, scheme.measured)
    ]


def scheme_from(state: list) -> Scheme:
    return make_scheme(*(tuple(make_site(*site) for site in side) for side in state))


def dataset_state(dataset: Dataset) -> dict[str, Any]:
    names = ("settings", "counts", "shots", "crosstalk", "inverted")
    arrays = {name: getattr(dataset, name) for name in names}
    return {"scheme": scheme_state(dataset.scheme), **arrays}


def dataset_from(state: dict[str, Any]) -> Dataset:
    return Dataset(**{**state, "scheme": scheme_from(state["scheme"])})


def calibration_state(calibration: Calibration | None) -> tuple[Array, Array | None] | None:
    return (calibration.matrices, calibration.shots) if calibration else None


def calibration_from(state: tuple[Array, Array | None] | None) -> Calibration | None:
    return Calibration(*state) if state else None
