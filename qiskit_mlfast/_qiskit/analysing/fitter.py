"""The estimators behind qiskit-experiments' fitter interface."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit_experiments.exceptions import AnalysisError
from qiskit_experiments.library.tomography import TomographyAnalysis
from qiskit_experiments.library.tomography.basis import LocalMeasurementBasis, LocalPreparationBasis

from ..._api.fitting import FitOptions
from ..._core.linalg.blas import Array
from ..._core.pooling import Dataset
from ..._core.scheme import make_scheme
from ..._data.labels import setting_name
from ..._data.outcome_counts import OutcomeCounts
from ..._data.outcomes import checked_shots
from ..._data.readout.calibration import Recorded
from ..._data.run import Run
from ..._foreign import stock
from ..._io.jobs.bases import basis_calibration
from ..._reporting import shorten_messages
from .components import FITTER_NAME, Side, fit_groups, read_basis, split_groups


class BadInputError(AnalysisError, ValueError):
    """A fitter runs inside analyses and on its own, so its error is of both kinds."""


@contextmanager
def as_analysis_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        shorten_messages(error)
        raise BadInputError(str(error)) from error


@dataclass(frozen=True, kw_only=True)
class FastFitter:
    """A fitter for the ``fitter`` option of any tomography analysis.

    It returns physical matrices, so the option ``rescale_positive=False`` has nothing left to skip;
    ``method="linear"`` gives the unprojected estimate.

    Args:
        method: As for `fit`.
        trace_preserving: As for `fit`. Conditional components sum to a trace-preserving map.
        rank: As for `fit`. The result is a matrix all the same; `fit` can do without one.
        certify: As for `fit`.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_experiments.library import StateTomography
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> experiment = StateTomography(bell)
        >>> experiment.analysis.set_options(fitter=mlf.FastFitter(method="mle"))
        >>> data = experiment.run(AerSimulator()).block_for_results()
        >>> data.analysis_results("state", dataframe=True).fitter_metadata.iloc[0]["method"]
        'mle'
    """

    __module__ = "qiskit_mlfast"

    method: str = "auto"
    trace_preserving: bool = True
    rank: int | str | None = None
    certify: bool = True

    def __post_init__(self) -> None:
        fit_options(self)

    def __call__(
        self,
        outcome_data: Array,
        shot_data: Array | None,
        measurement_data: Array,
        preparation_data: Array,
        measurement_basis: LocalMeasurementBasis | None = None,
        preparation_basis: LocalPreparationBasis | None = None,
        measurement_qubits: Sequence[int] | None = None,
        preparation_qubits: Sequence[int] | None = None,
        conditional_measurement_indices: Sequence[int] | None = None,
        conditional_preparation_indices: Sequence[int] | None = None,
        **fitter_options: Any,
    ) -> tuple[Array | list[Array], dict[str, Any]]:
        """Fit the arrays that ``linear_inversion`` takes, and answer in its form.

        ``fitter_options`` override this fitter's own arguments. A basis defaults to the Pauli one.
        """
        with as_analysis_error():
            options = fit_options(with_options(self, fitter_options))
            inputs, axes = (
                _indices(preparation_data, "preparation"),
                _indices(measurement_data, "measurement"),
            )
            prepare = read_basis(
                "preparation",
                inputs,
                preparation_basis,
                preparation_qubits,
                conditional_preparation_indices,
            )
            measure = read_basis(
                "measurement",
                axes,
                measurement_basis,
                measurement_qubits,
                conditional_measurement_indices,
            )
            counts = _checked_counts(outcome_data, shot_data, inputs, axes, prepare, measure)
            qubits = range(axes.shape[1]) if measurement_qubits is None else measurement_qubits
            run = Run(counts, recorded=Recorded(basis_calibration(measurement_basis, qubits)))
            fits, metadata = fit_groups(split_groups(run, prepare, measure), options)
        components = [
            pair for fit in fits for pair in zip(fit.group.conditions, fit.blocks(), strict=True)
        ]
        components.sort(key=lambda pair: circuit_outcome(pair[0]))
        for key in components[0][0]:
            metadata[key] = [condition[key] for condition, _ in components]
        blocks = [block for _, block in components]
        return (blocks[0] if len(blocks) == 1 else blocks), metadata

    def __json_encode__(self) -> dict[str, Any]:
        rank = self.rank if self.rank is None or self.rank == "auto" else int(self.rank)
        return {
            "method": self.method,
            "trace_preserving": bool(self.trace_preserving),
            "rank": rank,
        } | ({} if self.certify else {"certify": False})

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> FastFitter:
        return cls(**value)


def _indices(given: object, kind: str) -> Array:
    """The fitter's basis indices (settings, qubits), turned so that qubit 0 is last."""
    indices = np.asarray(given)
    if indices.ndim != 2 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(f"{kind}_data must be integers of shape (settings, qubits)")
    return indices.astype(np.intp, copy=False)[:, ::-1]


def _checked_counts(
    outcome_data: ArrayLike,
    shot_data: ArrayLike | None,
    inputs: Array,
    axes: Array,
    prepare: Side,
    measure: Side,
) -> OutcomeCounts:
    scheme, counts = make_scheme(prepare.sites, measure.sites), np.asarray(outcome_data)
    expected = len(axes), scheme.num_outcomes
    if counts.shape[1:] != expected or not counts.size or len(inputs) != len(axes):
        raise ValueError(
            f"outcome_data must have the shape (components, {expected[0]}, {expected[1]}), with a "
            f"row for each setting of measurement_data and preparation_data, not {counts.shape}"
        )
    settings = np.concatenate([inputs, axes], axis=1)
    shots = checked_shots(counts, lambda row: setting_name(*scheme.labels(settings[row])))
    if shot_data is not None and not _agree(shots, np.asarray(shot_data)):
        raise ValueError("shot_data must be the total of each setting's counts; or pass None")
    return OutcomeCounts(Dataset(scheme, settings, counts, shots))


def _agree(shots: Array, stated: Array) -> bool:
    if stated.shape not in ((), shots.shape):
        return False
    return not np.count_nonzero(stated != shots) or bool(np.abs(stated / shots - 1).max() < 1e-6)


def fit_options(fitter: FastFitter) -> FitOptions:
    return FitOptions(fitter.method, fitter.trace_preserving, fitter.rank, fitter.certify)


def circuit_outcome(condition: dict[str, Any]) -> int:
    """The key by which stock orders components first."""
    return condition.get("conditional_circuit_outcome", 0)


def with_options(fitter: FastFitter, options: dict[str, Any]) -> FastFitter:
    if unknown := options.keys() - {"method", "trace_preserving", "rank", "certify"}:
        raise ValueError(
            f"fitter_options has {', '.join(sorted(unknown))}, but FastFitter takes only method, "
            "trace_preserving, rank and certify"
        )
    return replace(fitter, **options) if options else fitter


def register() -> None:
    """Make ``fitter="mlfast"`` name a `FastFitter` in the analyses of qiskit-experiments.

    Example:
        >>> from qiskit_experiments.library.tomography import StateTomographyAnalysis
        >>> mlf.register()
        >>> StateTomographyAnalysis().set_options(fitter="mlfast")
    """
    stock.builtin_fitters(TomographyAnalysis)[FITTER_NAME] = FastFitter()
