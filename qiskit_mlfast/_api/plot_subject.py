"""A fit and its target, as the plots read them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.quantum_info import Pauli
from scipy.special import ndtri

from .._core.kron import outer_sum, pauli_terms
from .._core.linalg.blas import Array, gram
from .._data.measurements import describe_size
from .._estimators.likelihood import UnsupportedError
from .._figures.merit import Merits
from .._figures.targets import Target
from .._uncertainty.uncertainty import IMPOSSIBLE_BARS, Fitted
from .summary import qualifications

_MOST_LABELS, _LEADING_STATES = 16, 8


def noise_bars(count: int) -> float:
    """The standard errors that noise alone exceeds in one plot of twenty, among `count` values."""
    return float(ndtri(1 - 0.025 / count))


@dataclass(frozen=True)
class Subject:
    """What there is to draw. A channel's matrices are scaled to trace 1."""

    fitted: Fitted
    target: Target | None

    @property
    def input_dims(self) -> tuple[int, ...]:
        return self.fitted.likelihood.input_dims

    @property
    def output_dims(self) -> tuple[int, ...]:
        return self.fitted.likelihood.output_dims

    @property
    def input_dim(self) -> int:
        return self.fitted.likelihood.input_dim

    @property
    def num_qubits(self) -> int:
        """Inputs plus outputs, or 0 if any is no qubit."""
        dims = self.input_dims + self.output_dims
        return len(dims) if set(dims) == {2} else 0

    @cached_property
    def matrix(self) -> Array:
        """The estimate."""
        return self.fitted.estimate.blocks[0] / self.input_dim

    @cached_property
    def ideal(self) -> Array | None:
        """The target's matrix."""
        return None if self.target is None else gram(self.target.factor)

    @cached_property
    def terms(self) -> Array:
        """mu's Pauli terms, NaN where unmeasured."""
        terms = pauli_terms(self.fitted.estimate.linear[0]) / self.input_dim
        return terms if self.unmeasured is None else np.where(self.unmeasured, np.nan, terms)

    @cached_property
    def unmeasured(self) -> Array | None:
        """A mask of the Pauli terms that the data leaves open, if there are any."""
        return self.fitted.likelihood.unmeasured_terms() if self.num_qubits else None

    def bar(self, label: str) -> float:
        """The standard error of one of the `terms`, or NaN."""
        try:
            return (
                self.fitted.uncertainty.variance(Pauli(label).to_matrix()) ** 0.5 / self.input_dim
            )
        except UnsupportedError:  # the data supports none, so none is drawn
            return np.nan

    def open_entries(self, states: Array) -> tuple[Array, Array] | tuple[None, None]:
        """Among these rows and columns, the real and imaginary parts with an unmeasured term."""
        if self.unmeasured is None:
            return None, None
        # X and Y flip their qubit, and an odd number of Ys makes a term imaginary.
        flips = outer_sum([np.array([0, 1, 1, 0]) << q for q in reversed(range(self.num_qubits))])
        odd = outer_sum([np.array([0, 0, 1, 0])] * self.num_qubits) % 2 == 1
        real, imaginary = (
            np.isin(states[:, None] ^ states, flips[self.unmeasured & kind]) for kind in (~odd, odd)
        )
        return real, imaginary

    def shown_states(self, always_few: bool = False) -> tuple[Array, list[str], str]:
        """The basis states to draw, their labels and a remark: the leading ones, if few matter."""
        weights = self.matrix.diagonal().real
        if self.ideal is not None:
            weights = weights + self.ideal.diagonal().real
        states, remark = np.arange(len(weights)), ""
        if len(weights) > _MOST_LABELS:
            leading = np.sort(np.argsort(-weights, kind="stable")[:_LEADING_STATES])
            if always_few or weights[leading].sum() > 0.6 * weights.sum():
                states, remark = leading, f"the {len(leading)} likeliest of {len(weights):,} states"
        style = f"0{self.num_qubits}b" if self.num_qubits else "d"
        return states, [format(state, style) for state in states], remark

    def headline(self) -> str:
        """The figure's title: what was fitted and how, and the fidelity if there is a target."""
        estimate = self.fitted.estimate
        rank = f" at rank {estimate.rank} over white noise" if estimate.rank else ""
        size, method = describe_size(self.input_dims, self.output_dims), estimate.method + rank
        title = ", ".join([size, f"method {method}", *qualifications(self.fitted).in_a_title()])
        if self.target is None:
            return title
        value, low, high, note = Merits(self.fitted, 0.95).fidelity(self.target)
        name = "process fidelity" if self.input_dims else "fidelity"
        if not note:
            error = (high - value) / noise_bars(1)
            doubt = "; impossible" if value - 1 > IMPOSSIBLE_BARS * error + 1e-9 else ""
            return f"{title}\nunbiased {name} {value:.4f} ± {error:.4f} (one standard error{doubt})"
        if np.isnan(value):
            return f"{title}, {name} open"
        if np.isnan(low):
            kind = "unbiased" if self.target.is_pure else "the estimate's"
            return f"{title}\n{kind} {name} {value:.4f} (no error bar)"
        return f"{title}\n{name} {low:.3f} to {high:.3f} (95% interval)"

    @property
    def matrix_name(self) -> str:
        return "Choi matrix at trace 1" if self.input_dims else "Density matrix"
