"""The paper's own problem: a state from expectation values with Gaussian noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._data.arguments import is_labelled
from .._data.expectation_values import ExpectationValues
from .._data.operator_bases import checked_basis, pauli_basis_for
from .._data.run import CorrectedRun
from .._io.aliases import ObservableLike
from .._reporting import concise_errors
from .fitting import FitOptions, fit_run
from .result import Fit


@concise_errors()
def fit_expectations(
    values: Mapping[str, float] | ArrayLike,
    operators: Sequence[ObservableLike] | ArrayLike | None = None,
    variances: Mapping[str, float] | ArrayLike | None = None,
    *,
    method: str = "auto",
    certify: bool = True,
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
        certify: As for `fit`.

    Raises:
        ValueError: An argument has the wrong shape, or the basis is not Hermitian and orthogonal.

    Example:
        >>> fit = mlf.fit_expectations({"X": 0.6, "Y": 0.0, "Z": 0.79}, variances=1e-4)
        >>> print(fit.unbiased_fidelity("0"))
        0.895+/-0.005
    """
    options = FitOptions(method, certify=certify)
    if operators is None:
        values, variances = _by_label(values, "values"), _by_label(variances, "variances")
    elif is_labelled(values) and is_labelled(variances):
        variances = variances.reindex(values.index)  # type: ignore[union-attr]
    basis = pauli_basis_for(values) if operators is None else checked_basis(operators)
    return Fit(fit_run(CorrectedRun(ExpectationValues.checked(basis, values, variances)), options))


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
