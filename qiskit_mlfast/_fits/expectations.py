"""The paper's own problem: a state from expectation values with Gaussian noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.arguments import is_labelled
from .._estimation.bases import Basis, checked_basis, pauli_basis_for
from .._estimation.estimators import check_options, choose_method
from .._numerics.blas import Array
from .._reporting import concise_errors, name_some, warn
from .._statistics.gaussian import GaussianEvidence
from .._statistics.misfit import warn_of_gross_expectations
from .result import Fit

_DOUBTFUL_TRACE_ERROR = 0.5


@concise_errors()
def fit_expectations(
    values: Mapping[str, float] | ArrayLike,
    operators: Any = None,
    variances: Mapping[str, float] | ArrayLike | None = None,
    *,
    method: str = "auto",
) -> Fit:
    r"""Minimise :math:`\sum_i (m_i - \mathrm{Tr}\,\sigma_i \rho)^2 / v_i` over states.

    With equal variances the answer is the state nearest to
    :math:`\mu = \sum_i m_i \sigma_i / d`. The identity's value is 1 if it is left out.

    Args:
        values: ``{"XZ": 0.3, ...}`` or a pandas Series with such labels. Or an array of shape
            ``(4**n,)`` in ``pauli_basis(n)`` order, or ``(d*d,)`` in the order of ``operators``.
        operators: A Hermitian basis of shape ``(d*d, d, d)``, in any dimension, with
            :math:`\mathrm{Tr}\,\sigma_i \sigma_j = d\,\delta_{ij}`. By default, the Paulis.
        variances: The variance of each value, given like ``values``, or one number for all. The
            values are taken as independent. Error bars need this.
        method: As for `fit`, except ``"mle"``. ``"auto"`` is ``"weighted"`` if there are
            variances or some values are missing, and otherwise ``"sgs"``.

    Raises:
        ValueError: An argument has the wrong shape, or the basis is not Hermitian and orthogonal.
    """
    check_options(method)
    if method == "mle":
        raise ValueError("'mle' needs counts; for expectation values use method='weighted'")
    if operators is None:
        values, variances = _by_label(values, "values"), _by_label(variances, "variances")
    elif is_labelled(values) and is_labelled(variances):
        variances = variances.reindex(values.index)  # type: ignore[union-attr]
    basis = pauli_basis_for(values) if operators is None else checked_basis(operators)
    means = basis.arrange(values, "values")
    measured = ~np.isnan(means)
    if basis.identity is not None and not measured[basis.identity]:
        means[basis.identity], measured[basis.identity] = 1.0, True
    evidence = GaussianEvidence(
        basis, np.nan_to_num(means), measured, _checked_variances(variances, basis, measured)
    )
    if method == "auto" and variances is not None:
        method = "weighted"
    result = evidence.estimate(choose_method(method, evidence.missing, "weighted"))
    result.warn_unless_converged()
    if abs((trace := result.linear[0].trace().real) - 1) > _DOUBTFUL_TRACE_ERROR:
        warn(f"values give a matrix of trace {trace:.4g}, not 1; are they scaled as Tr(s_i rho)?")
    else:
        warn_of_gross_expectations(evidence, result)
    is_qubits = basis.dim.bit_count() == 1 and basis.dim > 1
    dims = (2,) * (basis.dim.bit_length() - 1) if is_qubits else (basis.dim,)
    return Fit(result, evidence, (), dims)


def _by_label(given: Any, argument: str) -> Any:
    """A pandas Series with labels as a mapping, and anything else as it is."""
    if not is_labelled(given) or given.ndim != 1:
        return given
    mapping = {
        label.to_label() if hasattr(label, "to_label") else label: value
        for label, value in given.items()
    }
    if len(mapping) < len(given):
        raise ValueError(f"{argument} names a Pauli twice; keep one")
    return mapping


def _checked_variances(given: Any, basis: Basis, measured: Array) -> Array | None:
    if given is None:
        return None
    is_scalar = np.isscalar(given) or getattr(given, "shape", None) == ()
    variances = basis.arrange(np.full(len(measured), given) if is_scalar else given, "variances")
    needed = measured.copy()
    if basis.identity is not None:
        needed[basis.identity] = False  # every state has trace 1
    if (bad := np.flatnonzero(needed & ~(variances > 0))).size:
        raise ValueError(
            "variances must be given and positive for every value, but not so for "
            f"{name_some(map(basis.name, bad.tolist()), len(bad))}; where no shot "
            "disagreed, 8 / shots**2 is a fair variance"
        )
    return np.where(needed, variances, 0.0)
