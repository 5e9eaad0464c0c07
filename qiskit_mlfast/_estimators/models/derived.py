"""Processes that are not measured themselves, but derived from the fits of others.

A lossy process is a part of an instrument, rescaled. A referenced gate is one run divided by
another, and several such gates may be averaged. In each, mu is a smooth function of the linear
estimates of some parts, and the function's derivative is all that the error bars need to know of
it.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._core.linalg.blas import Array, inner
from ..._core.terms import terms_of
from ..._core.transfer import (
    Correction,
    aligned_outputs,
    choi_matrix,
    terms_from_transfer,
    transfer_from_terms,
    transfer_matrix,
)
from ..._data.outcome_counts import OutcomeCounts
from ..._data.readout.calibration import Calibration
from ..completeness import Missing
from ..estimate import PROVEN, DenseEstimate, Estimate, Stopping
from ..estimators import direct_estimate
from ..likelihood import INCOMPLETE, Extent, Likelihood, Loss, UnsupportedError
from .multinomial import MultinomialLikelihood

# A reference must keep this much of every input, or undoing it would magnify noise beyond use.
_WEAKEST_RESPONSE = 0.1


def _combined(fits: Sequence[Estimate], linear: Array, blocks: list[Array]) -> Estimate:
    """An estimate that was made of several searches, whose gaps add up."""
    settled = any(fit.settled for fit in fits) and all(fit.converged for fit in fits)
    gap = sum(fit.gap for fit in fits)
    return DenseEstimate(fits[0].method, linear, blocks, gap, settled=settled)


class DerivedLikelihood(Likelihood):
    """mu = f(mu_1, mu_2, ...), where the mu_i are the linear estimates of the `parts`.

    The parts have independent shots, and may share a calibration.
    """

    parts: tuple[Likelihood, ...]
    runs: tuple[Likelihood, ...]  # the experiments behind them as they were run, with their rounds

    @abstractmethod
    def gradients(self, observable: Array) -> list[Array]:
        """For each part, the O_i with d Tr(observable mu) = sum_i Tr(O_i d mu_i)."""

    @abstractmethod
    def response(self, part: int, changes: Array) -> Array:
        """How mu's terms follow small changes of one part's terms: (rows, d^2) -> (rows, d^2)."""

    @abstractmethod
    def with_runs(self, runs: Sequence[Likelihood]) -> Likelihood:
        """The same function of other `runs`."""

    def reweighted(self, weights: Mapping[str, float]) -> Likelihood:
        return self.with_runs([run.reweighted(weights) for run in self.runs])

    def summed(self) -> Likelihood:
        return self.with_runs([run.summed() for run in self.runs])

    def with_losses(self) -> Likelihood:
        runs = [run.with_losses() for run in self.runs]
        return self if runs == list(self.runs) else self.with_runs(runs)

    def recalibrated(self, changes: Mapping[Calibration, Calibration]) -> Likelihood:
        return self.with_runs([run.recalibrated(changes) for run in self.runs])

    @cached_property
    def linear_estimates(self) -> list[Estimate]:
        return [part.estimate("linear") for part in self.parts]

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return tuple(dict.fromkeys(each for part in self.parts for each in part.calibrations))

    @property
    def extent(self) -> Extent:
        return self.runs[0].extent

    @property
    def missing(self) -> Missing | str | None:
        return self.parts[0].missing

    def unmeasured_terms(self) -> Array | None:
        return self.parts[0].unmeasured_terms()

    def determines(self, observable: Array) -> bool:
        if not self.missing:
            return True
        gradients = zip(self.parts, self.gradients(observable), strict=True)
        return all(part.determines(gradient) for part, gradient in gradients)

    @property
    def has_known_noise(self) -> bool:
        return all(part.has_known_noise for part in self.parts)

    def require_known_noise(self) -> None:
        for part in self.parts:
            part.require_known_noise()

    def loss(self) -> Loss:
        raise UnsupportedError("a derived process has no likelihood of its own", INCOMPLETE)


class LossyLikelihood(DerivedLikelihood):
    """The outcome counts of a post-selected process whose loss depends on its input.

    The kept shots are one component of an `instrument`. The dropped shots are the other, with
    outcomes spread evenly so that they tell nothing but their number. The first component, M, is
    then scaled to the trace of a channel: mu = M / T, with the transmission T = Tr M / d_in.
    Without `is_scaled`, mu is M itself.
    """

    measurements: OutcomeCounts

    def __init__(self, measurements: OutcomeCounts, is_scaled: bool = True) -> None:
        super().__init__(measurements, trace_preserving=False)
        self._is_scaled = is_scaled
        dataset, dropped = measurements.dataset, measurements.dropped
        assert dropped is not None
        kept = dataset.counts[0]
        spread = np.broadcast_to(dropped[:, None] / kept.shape[1], kept.shape)
        both = replace(dataset, counts=np.array([kept, spread]), shots=dataset.shots + dropped)
        self.all_shots = replace(
            measurements.with_counts(both),
            are_counts=measurements.shots_known,
            twirls=measurements.twirls,
        )
        self.instrument = MultinomialLikelihood(self.all_shots, True)
        self.parts, self.runs = (self.instrument,), (MultinomialLikelihood(measurements, True),)

    def choose_method(self, method: str) -> str:
        return self.instrument.choose_method(method)

    def _transmission(self, matrix: Array) -> float:
        return matrix.trace().real / self.input_dim if self._is_scaled else 1.0

    @property
    def _unscaled(self) -> Array:
        """The linear estimate of M."""
        return self.linear_estimates[0].linear[0]

    @cached_property
    def _linear(self) -> Array:
        return self._unscaled / self._transmission(self._unscaled)

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        linear = self._linear[None].copy()
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, False)
        best = self.instrument.estimate(method, stopping)
        kept = best.blocks[0]
        blocks = [kept / self._transmission(kept)]
        return DenseEstimate(method, linear, blocks, best.gap, settled=best.settled)

    def gradients(self, observable: Array) -> list[Array]:
        """(O - Tr(O mu) I / d_in) / T."""
        if not self._is_scaled:
            return [observable]
        shift = inner(observable, self._linear) / self.input_dim * np.eye(len(observable))
        return [(observable - shift) / self._transmission(self._unscaled)]

    @cached_property
    def _unscaled_terms(self) -> Array:
        return terms_of(self._unscaled[None], self.dims)[0]

    def response(self, part: int, changes: Array) -> Array:
        """d mu = (dM - M Tr dM / Tr M) / T, where a matrix's trace is its first term."""
        terms = self._unscaled_terms
        by_trace = changes[:, :1] * terms / terms[0] * self._is_scaled
        return (changes - by_trace) / self._transmission(self._unscaled)

    def with_runs(self, runs: Sequence[Likelihood]) -> Likelihood:
        return LossyLikelihood(cast(OutcomeCounts, runs[0].measurements), self._is_scaled)

    def with_losses(self) -> Likelihood:
        return LossyLikelihood(self.measurements, is_scaled=False)


class ReferencedLikelihood(DerivedLikelihood):
    """A gate without its preparation and readout errors, from a second run without the gate.

    With the transfer matrices G of the gate's run and E of the reference, the corrected one is
    E^(-1/2) G E^(-1/2), as `Correction` describes. Both runs must be complete. An error belongs
    to a qubit, so G and E have their outputs in the order of their inputs while they are divided.
    """

    def __init__(self, gate: Likelihood, reference: Likelihood) -> None:
        super().__init__(gate.measurements, gate.trace_preserving)
        self.parts = self.runs = (gate, reference)
        self.reference, self.convention = reference, gate.convention
        self._inputs = gate.input_dims[::-1]

    @cached_property
    def _rows(self) -> Array:
        idle = transfer_matrix(self.linear_estimates[1].linear[0], self._inputs)
        return aligned_outputs(idle, self._inputs)

    def _transfers(self, chois: Iterable[Array]) -> list[Array]:
        return [transfer_matrix(choi, self._inputs)[self._rows] for choi in chois]

    def _choi(self, transfer: Array) -> Array:
        """The inverse of `_transfers`, for one matrix."""
        return choi_matrix(transfer[self._rows.argsort()], self._inputs)

    @cached_property
    def _linear_transfers(self) -> list[Array]:
        """G and E, from the linear estimates."""
        return self._transfers(each.linear[0] for each in self.linear_estimates)

    @cached_property
    def _correction(self) -> Correction:
        return Correction(*self._linear_transfers)

    @cached_property
    def weakest_response(self) -> float:
        """The least share of any input that the reference keeps."""
        _, idle = self._linear_transfers
        return min(np.linalg.eigvals(idle).real.min(), np.linalg.svd(idle, compute_uv=False)[-1])

    def choose_method(self, method: str) -> str:
        for name, run in zip(("gate", "reference"), self.parts, strict=True):
            if run.missing:
                raise ValueError(
                    "a reference needs both runs whole, since the correction mixes all their "
                    f"terms, but in the {name} run {run.missing}"
                )
        method = self.parts[0].choose_method(method)
        if (weakest := self.weakest_response) < _WEAKEST_RESPONSE:
            raise ValueError(
                "the reference is too noisy to invert, or is no run without a gate: its transfer "
                f"matrix should be near the identity, but keeps only {weakest:.2g} of some input; "
                "check the run, or give it more shots"
            )
        return method

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        """A direct method corrects the two linear estimates, and any other the two fits."""
        linear = self._choi(self._correction.transfer)[None]
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        fits = [run.estimate(method, stopping.shared(2)) for run in self.parts]
        corrected = Correction(*self._transfers(each.blocks[0] for each in fits)).transfer
        fitted = self._choi(corrected)[None]
        blocks = direct_estimate("sgs", fitted, self.input_dim, self.trace_preserving).blocks
        return _combined(fits, linear, blocks)

    def one_sided_corrections(self) -> list[Array]:
        """The Choi matrices of G E^-1 and E^-1 G: all of E in the preparation, or the readout."""
        gate, idle = self._linear_transfers
        undo = np.linalg.inv(idle)
        return [self._choi(each) for each in (gate @ undo, undo @ gate)]

    def gradients(self, observable: Array) -> list[Array]:
        gradients = self._correction.gradients(*self._transfers([observable]))
        return [self._choi(gradient) for gradient in gradients]

    def response(self, part: int, changes: Array) -> Array:
        correction = self._correction
        follow = (correction.after_gate_change, correction.after_reference_change)[part]
        followed = follow(transfer_from_terms(changes, self._inputs)[..., self._rows, :])
        return terms_from_transfer(followed[..., self._rows.argsort(), :], self._inputs)

    def with_runs(self, runs: Sequence[Likelihood]) -> Likelihood:
        return ReferencedLikelihood(*runs)

    def state(self) -> dict[str, Any]:
        return self.parts[0].state() | {"reference": self.parts[1].state()}


class AveragedLikelihood(DerivedLikelihood):
    """Runs of one gate, each corrected by its own reference: mu = sum_i w_i mu_i.

    The weights go by the runs' shots. Some of them may share a reference.
    """

    def __init__(self, gates: Sequence[ReferencedLikelihood], weights: Sequence[float]) -> None:
        super().__init__(gates[0].measurements, gates[0].trace_preserving)
        self.gates, self.weights = gates, (np.array(weights) / sum(weights)).tolist()
        self.names = [f"source {number + 1}" for number in range(len(gates))]
        self.reference, self.convention = gates[0].reference, gates[0].convention
        # For each distinct run: the gates that use it, and as which of their two parts.
        self._uses: dict[Likelihood, list[tuple[int, int]]] = {}
        for index, gate in enumerate(gates):
            for role, run in enumerate(gate.parts):
                self._uses.setdefault(run, []).append((index, role))
        self.parts = self.runs = tuple(self._uses)

    @property
    def extent(self) -> Extent:
        shots = [gate.extent.shots for gate in self.gates]
        total = None if None in shots else sum(filter(None, shots))
        return self.gates[0].extent._replace(shots=total)

    def average(self, matrices: Iterable[Array]) -> Array:
        return np.tensordot(self.weights, np.array(list(matrices)), 1)

    def choose_method(self, method: str) -> str:
        chosen, *_ = (gate.choose_method(method) for gate in self.gates)  # each may refuse
        return chosen

    def estimate(self, method: str, stopping: Stopping = PROVEN) -> Estimate:
        """A direct method projects the average, and any other averages the gates' fits."""
        if method in ("linear", "sgs"):
            linear = self.average(gate.estimate("linear").linear for gate in self.gates)
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        fits = [gate.estimate(method, stopping.shared(len(self.gates))) for gate in self.gates]
        linear, blocks = (
            self.average(each) for each in zip(*((f.linear, f.blocks) for f in fits), strict=True)
        )
        return _combined(fits, linear, list(blocks))

    def one_sided_corrections(self) -> list[Array]:
        return list(self.average(np.array(gate.one_sided_corrections()) for gate in self.gates))

    def gradients(self, observable: Array) -> list[Array]:
        of_gates = [gate.gradients(observable) for gate in self.gates]
        return [
            np.sum([self.weights[index] * of_gates[index][role] for index, role in uses], axis=0)
            for uses in self._uses.values()
        ]

    def response(self, part: int, changes: Array) -> Array:
        uses = self._uses[self.parts[part]]
        return np.sum(
            [self.weights[i] * self.gates[i].response(role, changes) for i, role in uses], axis=0
        )

    def with_runs(self, runs: Sequence[Likelihood]) -> "AveragedLikelihood":
        new = dict(zip(self.runs, runs, strict=True))
        gates = [ReferencedLikelihood(*map(new.__getitem__, gate.runs)) for gate in self.gates]
        return AveragedLikelihood(gates, self.weights)

    def reweighted(self, weights: Mapping[str, float]) -> Likelihood:
        gates = self.with_runs([run.reweighted(weights) for run in self.runs]).gates
        factors = [weights.get(name, 1.0) for name in self.names]
        return AveragedLikelihood(gates, np.multiply(self.weights, factors).tolist())

    def state(self) -> dict[str, Any]:
        numbers = {run: number for number, run in enumerate(self.runs)}
        pairs = [[numbers[run] for run in gate.runs] for gate in self.gates]
        return {"averaged": ([run.state() for run in self.runs], pairs, self.weights)}
