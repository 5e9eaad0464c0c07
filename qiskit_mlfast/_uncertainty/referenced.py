"""A gate without its preparation and readout errors, from a run of the experiment without it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import chain

import numpy as np

from .._core.linalg.blas import Array
from .._core.transfer import (
    Correction,
    choi_matrix,
    terms_from_transfer,
    transfer_from_terms,
    transfer_matrix,
)
from .._data.readout.calibration import Calibration
from .._estimators.estimators import CONVERGED_GAP, Estimate, direct_estimate
from .._estimators.solvers.objectives import Loss as Likelihood
from .evidence import INCOMPLETE, Evidence, UnsupportedError
from .goodness import GoodnessOfFit
from .noise import part_variances, term_variances

# A reference must keep this much of every input, or undoing it would magnify noise beyond use.
_WEAKEST_RESPONSE = 0.1


class ReferencedEvidence(Evidence):
    """Two complete runs, read through one calibration if any. Both bring their noise.

    The corrected transfer matrix is E^(-1/2) G E^(-1/2), as `Correction` describes.
    """

    reference: Evidence
    missing = None

    def __init__(self, gate: Evidence, reference: Evidence) -> None:
        super().__init__(gate.measurements, gate.trace_preserving)
        self.gate, self.reference = gate, reference
        self.convention, self.misfit_causes = gate.convention, gate.misfit_causes
        self._inputs = gate.measurements.input_dims[::-1]

    @property
    def calibration(self) -> Calibration | None:
        return self.gate.calibration

    def unmeasured_terms(self) -> None:
        return None

    @property
    def has_known_noise(self) -> bool:
        return self.gate.has_known_noise and self.reference.has_known_noise

    def require_known_noise(self) -> None:
        self.gate.require_known_noise()
        self.reference.require_known_noise()

    @property
    def rounds(self) -> list[str]:
        return list(dict.fromkeys([*self.gate.rounds, *self.reference.rounds]))

    @property
    def drifts(self) -> bool:
        return self.gate.drifts or self.reference.drifts

    @property
    def widening(self) -> str | None:
        return self.gate.widening or self.reference.widening

    def reweighted(self, weights: Mapping[str, float]) -> Evidence:
        return ReferencedEvidence(self.gate.reweighted(weights), self.reference.reweighted(weights))

    def alternatives(self) -> list[Array]:
        """The gate if the reference's error is all in the preparation, or all in the readout."""
        gate, idle = (transfer_matrix(e.linear[0], self._inputs) for e in self._linear_estimates)
        undo = np.linalg.inv(idle)
        return [choi_matrix(each, self._inputs) for each in (gate @ undo, undo @ gate)]

    @cached_property
    def _linear_estimates(self) -> tuple[Estimate, Estimate]:
        return self.gate.estimate("linear"), self.reference.estimate("linear")

    def choose_method(self, method: str) -> str:
        for name, run in [("gate", self.gate), ("reference", self.reference)]:
            if run.missing:
                raise ValueError(
                    "a reference needs both runs whole, since the correction mixes all their "
                    f"terms, but in the {name} run {run.missing}"
                )
        method = self.gate.choose_method(method)
        transfer = transfer_matrix(self._linear_estimates[1].linear[0], self._inputs)
        weakest = min(
            np.linalg.eigvals(transfer).real.min(), np.linalg.svd(transfer, compute_uv=False)[-1]
        )
        if weakest < _WEAKEST_RESPONSE:
            raise ValueError(
                "the reference is too noisy to invert, or is no run without a gate: its transfer "
                f"matrix should be near the identity, but keeps only {weakest:.2g} of some input; "
                "check the run, or give it more shots"
            )
        return method

    def _correction_of(self, chois: Iterable[Array]) -> Correction:
        return Correction(*(transfer_matrix(choi, self._inputs) for choi in chois))

    @cached_property
    def _correction(self) -> Correction:
        return self._correction_of(each.linear[0] for each in self._linear_estimates)

    def estimate(self, method: str, tolerance: float | None = None) -> Estimate:
        """A direct method corrects the two linear estimates, and any other the two fits."""
        linear = choi_matrix(self._correction.transfer, self._inputs)[None]
        if method in ("linear", "sgs"):
            return direct_estimate(method, linear, self.input_dim, self.trace_preserving)
        share = (tolerance or CONVERGED_GAP) / 2  # the two gaps add up
        fits = [run.estimate(method, share) for run in (self.gate, self.reference)]
        corrected = self._correction_of(each.blocks[0] for each in fits).transfer
        fitted = choi_matrix(corrected, self._inputs)[None]
        blocks = direct_estimate("sgs", fitted, self.input_dim, self.trace_preserving).blocks
        return Estimate(method, linear, blocks, sum(each.gap for each in fits))

    def likelihood(self) -> Likelihood:
        raise UnsupportedError("a corrected gate has no likelihood of its own", INCOMPLETE)

    def gross_misfit(self, estimate: Estimate) -> float | None:
        runs = zip((self.gate, self.reference), self._linear_estimates, strict=True)
        return max(filter(None, (run.gross_misfit(linear) for run, linear in runs)), default=None)

    def _observables(self, observable: Array) -> list[Array]:
        """For each run, the observable that changes as `observable` does on the corrected gate."""
        gradients = self._correction.gradients(transfer_matrix(observable, self._inputs))
        return [choi_matrix(gradient, self._inputs) for gradient in gradients]

    def count_variance(self, observable: Array) -> float:
        of_gate, of_reference = self._observables(observable)
        return self.gate.count_variance(of_gate) + self.reference.count_variance(of_reference)

    def calibration_slopes(self, observable: Array) -> Array:
        """The calibration's error moves both runs, and mostly cancels."""
        of_gate, of_reference = self._observables(observable)
        return self.gate.calibration_slopes(of_gate) + self.reference.calibration_slopes(
            of_reference
        )

    def _through(self, of_gate: Iterator[Array], of_reference: Iterator[Array]) -> list[Iterator]:
        """Each run's directions of noise, as the corrected gate feels them."""

        def felt(change: Callable[[Array], Array], terms: Array) -> Array:
            transfer = change(transfer_from_terms(terms, self._inputs))
            return terms_from_transfer(transfer, self._inputs)

        return [
            map(partial(felt, self._correction.after_gate_change), of_gate),
            map(partial(felt, self._correction.after_reference_change), of_reference),
        ]

    def count_noise(self) -> Iterator[Array]:
        return chain(*self._through(self.gate.count_noise(), self.reference.count_noise()))

    def calibration_noise(self) -> Iterator[Array]:
        both = self._through(self.gate.calibration_noise(), self.reference.calibration_noise())
        return map(np.add, *both)

    def entry_variances(self) -> tuple[Array, Array]:
        noise = chain(self.count_noise(), self.calibration_noise())
        return self.gate.with_entry_floors(part_variances(noise, self.dims))

    def term_variances(self) -> Array:
        return term_variances(chain(self.count_noise(), self.calibration_noise()))

    def goodness_of_fit(self) -> GoodnessOfFit:
        first, second = self.gate.goodness_of_fit(), self.reference.goodness_of_fit()
        pvalue = min(1.0, 2 * first.pvalue, 2 * second.pvalue)
        misfit = ((first.misfit**2 + second.misfit**2) / 2) ** 0.5
        return GoodnessOfFit(pvalue, first.statistic + second.statistic, misfit)

    def resampled(self, rng: np.random.Generator) -> Evidence:
        return ReferencedEvidence(self.gate.resampled(rng), self.reference.resampled(rng))

    def recalibrated(self, calibration: Calibration) -> Evidence:
        runs = self.gate, self.reference
        return ReferencedEvidence(*(run.recalibrated(calibration) for run in runs))
