"""The error bar that a run will have, before any shot is taken.

The device is modelled by its readout errors, with its gate errors as white noise. The counts that
this model expects go through the same variance code as measured ones do. With N shots a circuit,
and M for each state of the calibration, the variance of the fidelity is then

    a / N + b / N^2 + c / M + d / M^2 + the variance from the draw of the settings.

The second and fourth terms are the allowance for rare outcomes. Two evaluations give all four.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from .._core.linalg.blas import Array, gram
from .._core.marginals import qubit_duals
from .._core.pauli_weights import on_each_qubit, outcome_chances, shadow_scores
from .._core.pooling import UNSEEN_SHOTS, Dataset, student_factor
from .._core.scheme import Scheme, make_scheme
from .._core.stabilizers import StabilizerGroup
from .._core.terms import from_terms
from .._data.arguments import Group
from .._data.fidelity_design import Design, axes_of, pauli_bits
from .._data.labels import PAULI_BASIS
from .._data.outcome_counts import OutcomeCounts, scheme_with_readout
from .._data.readout.calibration import Calibration
from .._estimators.models import likelihood_of
from .._figures.pure_targets import PureTarget, as_vector, target_of
from .._figures.targets import Target
from .._uncertainty.models import uncertainty_of
from .._uncertainty.readout_variance import calibration_variance
from .._uncertainty.stacked_variance import StackedBlocks, StackedNoise

# The shots at which the variance code is evaluated.
_FEW, _MANY = 100.0, 1e6
# Of a marginal experiment's groups, so many with the worst readout stand for all; and of a design's
# uniform settings, so many are scored.
_MOST_GROUPS, _MOST_SCORED = 200, 4
_LARGEST_DENSE_DESIGN = 10  # qubits


class Device(NamedTuple):
    """What a forecast knows of the measured qubits, qubit 0 first, and of the run's corrections."""

    misreadings: Array  # the chance of each
    losses: Array  # each one's share of -log(what its gates leave of a pure state)
    other_loss: float = 0.0  # the same for all the qubits that are not measured
    is_calibrated: bool = False
    measures_twice: bool = False
    has_reference: bool = False

    @property
    def kept(self) -> float:
        """The weight of the target, beside white noise."""
        return float(np.exp(-self.losses.sum() - self.other_loss))

    @property
    def matrices(self) -> Array:
        return np.eye(2) + self.misreadings[:, None, None] * np.array([[-1, 1], [1, -1]])

    def calibration(self, shots: float) -> Calibration | None:
        """The one that is expected, with so many shots of each state."""
        if not self.is_calibrated:
            return None
        matrices = self.matrices
        twice = matrices[:, 1] ** 2 if self.measures_twice else None
        shots_by_column = np.full((len(matrices), 2), shots)
        return Calibration(matrices, shots_by_column, ones_twice=twice).of_readout_alone()


class Forecast(NamedTuple):
    """The variance of a fidelity, or of each of several, of which the widest counts."""

    of_counts: Array  # a and b: (2, figures)
    of_calibration: Array  # c and d
    of_draws: float = 0.0

    @classmethod
    def of(cls, variances: Callable[[float], Sequence[Any]], of_draws: float = 0.0) -> "Forecast":
        """From a function that gives both shares, for equal shots N and M."""
        few, many = (np.reshape(variances(shots), (2, -1)) * shots for shots in (_FEW, _MANY))
        second = (few - many) / (1 / _FEW - 1 / _MANY)
        of_counts, of_calibration = np.stack([many - second / _MANY, second], axis=1).clip(0)
        return cls(of_counts, of_calibration, of_draws)

    def error(self, shots: Any, calibration_shots: Any, rounds: int = 1) -> Any:
        """The standard error that will be reported, for numbers or arrays of shots."""
        given = np.array(np.broadcast_arrays(shots, np.maximum(calibration_shots, 1)), float)
        of_circuit, of_state = np.power.outer(given, [-1, -2])
        variances = of_circuit @ self.of_counts + of_state @ self.of_calibration
        return np.sqrt(variances.max(axis=-1) * _widening(rounds) ** 2 + self.of_draws)


def _widening(rounds: int) -> float:
    """The mean of the larger of shot noise and the rounds' scatter with Student's factor."""
    if rounds < 2:
        return 1.0
    scatters = chdtri(rounds - 1, (np.arange(50) + 0.5) / 50) / (rounds - 1)
    return float(np.sqrt(np.maximum(scatters * student_factor(rounds - 1, 0.95), 1)).mean())


def _read_through(scheme: Scheme, device: Device) -> Scheme:
    has_bits = all(site.num_outcomes == 2 for site in scheme.measured)
    return scheme_with_readout(scheme, device.matrices) if has_bits else scheme


def tomography_forecast(
    scheme: Scheme, settings: Array, target: Target, device: Device
) -> Forecast:
    """For circuits with these `settings` (circuits, sites), which may repeat."""
    settings, repeats = np.unique(settings, axis=0, return_counts=True)
    inputs, observable = scheme.input_dim, target.fidelity_observable()
    white = np.eye(scheme.dim) * inputs / scheme.dim
    matrices = [device.kept * target.matrix + (1 - device.kept) * white]
    if device.has_reference:
        matrices.append(gram(np.eye(inputs).reshape(-1, 1) + 0j))
    as_read = Dataset(_read_through(scheme, device), settings, np.zeros(0), repeats)
    tables = [as_read.probabilities(each)[None] * repeats[:, None] for each in matrices]

    def variances(shots: float) -> tuple[float, float]:
        calibration = device.calibration(shots)
        gate, *reference = (
            OutcomeCounts(
                Dataset(scheme, settings, table * shots, repeats * shots), True, calibration
            )
            for table in tables
        )
        uncertainty = uncertainty_of(likelihood := likelihood_of(gate, True, *reference))
        if reference:
            likelihood.choose_method("linear")  # for its refusals
        return uncertainty.count_variance(observable), uncertainty.calibration_variance(observable)

    return Forecast.of(variances)


def _ideal_states(target: PureTarget | None, groups: Array) -> Array:
    """Each group's state (groups, d, d). If the whole is not known, they count as fully mixed."""
    count, size = groups.shape
    if target is None:
        return np.broadcast_to(np.eye(2**size) / 2**size, (count, 2**size, 2**size))
    if not isinstance(target, StabilizerGroup):
        width = len(target).bit_length() - 1
        tensors = (
            np.moveaxis(target.reshape([2] * width), width - 1 - g[::-1], range(size))
            for g in groups
        )
        return np.array([gram(tensor.reshape(2**size, -1)) for tensor in tensors])
    letters = np.indices([4] * size).reshape(size, -1)[::-1].T  # of each Pauli, qubit 0 first
    bits = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], bool)[letters]
    paulis = np.zeros((count, len(bits), target.num_qubits, 2), bool)
    for of_group, group in zip(paulis, groups, strict=True):
        of_group[:, group] = bits
    terms = target.expectations(paulis.reshape(-1, target.num_qubits, 2)).reshape(count, -1)
    return from_terms(terms, (2,) * size)


def _variances_of_groups(
    groups: Array, axes: Array, target: PureTarget | None, device: Device
) -> Callable[[float], Array]:
    """For groups (count, size). A group's fidelity is with its ideal state's leading vector."""
    count, size = groups.shape
    ideal, scheme = _ideal_states(target, groups), make_scheme((), (PAULI_BASIS,) * size)
    observables = gram(np.linalg.eigh(ideal)[1][..., -1:] + 0j)
    kept = np.exp(-device.losses[groups].sum(axis=1))[:, None, None]
    states = kept * ideal + (1 - kept) * np.eye(2**size) / 2**size
    every_setting = np.indices([3] * size).reshape(size, -1).T
    perfect = Dataset(scheme, every_setting, np.zeros(0), np.zeros(0))
    tables = np.array(
        [
            perfect.probabilities(state)
            @ Calibration(device.matrices[group]).whole_matrix().T
            * np.bincount(axes[:, group] @ 3 ** np.arange(size), minlength=3**size)[:, None]
            for state, group in zip(states, groups, strict=True)
        ]
    )

    def variances(shots: float) -> Array:
        readout, blocks = device.calibration(shots), StackedBlocks(None, None, 0.95)
        matrices = (
            readout.matrices if readout else np.broadcast_to(np.eye(2), device.matrices.shape)
        )
        duals = qubit_duals(matrices)[groups]
        of_counts = total = StackedNoise(tables * shots, duals, None, blocks).variances(observables)
        if readout:
            noisy = matrices[groups], readout.columns[groups], np.full((count, size, 2), shots)
            total = StackedNoise(tables * shots, duals, noisy, blocks).variances(observables)
        return np.array([of_counts, total - of_counts])

    return variances


def marginal_forecast(
    groups: Sequence[Group], axes: Array, target: PureTarget | None, device: Device
) -> Forecast:
    """For circuits with these `axes` (circuits, qubits), of a state that is ideally `target`."""
    errors = device.misreadings + device.losses
    by_size: dict[int, list[Group]] = {}
    for group in groups:
        by_size.setdefault(len(group), []).append(group)
    functions = []
    for of_size in map(np.array, by_size.values()):
        worst = of_size[np.argsort(-errors[of_size].sum(axis=1), kind="stable")[:_MOST_GROUPS]]
        functions.append(_variances_of_groups(worst, axes, target, device))
    return Forecast.of(lambda shots: list(np.hstack([each(shots) for each in functions])))


class _Scores(NamedTuple):
    """Of one part of a direct fidelity: the scores of the shots of some settings."""

    variance: float  # of its share of the fidelity, for one shot a circuit
    reach: float  # the most by which one shot could move that
    exposures: Array  # its share of the fidelity, times the fraction that each qubit's sign is in
    draw_variance: float = 0.0


def _pauli_scores(design: Design, device: Device) -> _Scores:
    """A readout shrinks a parity by 1 - 2e for each of its qubits, unless that is undone."""
    acts, ideals = pauli_bits(design.draws).any(axis=2), np.abs(design.expectations)
    gains = np.exp(acts @ np.log(1 - 2 * device.misreadings))
    undone, weight = gains if device.is_calibrated else 1.0, (1 - design.share) / len(ideals)
    repeats = sum(each != design.stratum for each in design.circuits) / len(ideals) or 1
    read, scales = device.kept * ideals * gains, weight / ideals / undone
    spread = 0.0 if design.is_exhaustive else float(np.var(read * scales) * len(ideals))
    variance = float((scales**2 * (1 - read**2)).sum() / repeats)
    return _Scores(variance, 2 * scales.max() / repeats, (read * scales) @ acts, spread)


def _stratum_scores(design: Design, device: Device) -> _Scores:
    """A shot counts if no qubit is misread. Undoing the readout gives the others a weight too."""
    errors, circuits = device.misreadings, design.circuits.count(design.stratum)
    population = device.kept + (1 - device.kept) * len(design.outcomes) * 0.5**design.num_qubits
    mean = square = population * np.prod(1 - errors)
    if device.is_calibrated:
        mean = population
        square = population * np.prod(((1 - errors) ** 3 + errors**3) / (1 - 2 * errors) ** 2)
    variance = design.share**2 * (square - mean**2) / circuits
    return _Scores(variance, design.share / circuits, np.full(len(errors), design.share * mean / 2))


def _shadow_scores(design: Design, device: Device) -> _Scores:
    """For uniform settings, of which a few are scored in full."""
    assert design.vector is not None
    variances, count = [], len(design.draws)
    for label in design.draws[:_MOST_SCORED]:
        chances = outcome_chances(design.vector, axes_of(label))
        scores = shadow_scores(chances)
        if device.is_calibrated:
            scores = on_each_qubit(np.linalg.inv(device.matrices), scores)
        read = on_each_qubit(
            device.matrices, device.kept * chances + (1 - device.kept) / len(chances)
        )
        variances.append(read @ scores**2 - (read @ scores) ** 2)
    exposures = np.full(design.num_qubits, 0.75 * device.kept)
    return _Scores(float(np.mean(variances)) / count, 1 / count, exposures)


def design_forecast(design: Design, device: Device) -> Forecast:
    """For settings that were drawn for a target: a sum over shots, unless none is left out."""
    width = design.num_qubits
    if width <= _LARGEST_DENSE_DESIGN and (whole := target_of(design)) is not None:
        settings = np.array([axes_of(label)[::-1] for label in design.circuits])
        target = Target(as_vector(whole)[:, None], 1)
        return tomography_forecast(
            make_scheme((), (PAULI_BASIS,) * width), settings, target, device
        )
    parts = [_stratum_scores(design, device)] if design.stratum else []
    if design.draws:
        parts.append((_pauli_scores if design.vector is None else _shadow_scores)(design, device))
    exposures = sum(part.exposures for part in parts) / (1 - 2 * device.misreadings)
    slopes = exposures[:, None, None] * np.array([[0, 0], [1, -1]])

    def variances(shots: float) -> tuple[float, float]:
        unseen = UNSEEN_SHOTS * (max(part.reach for part in parts) / shots) ** 2
        calibration = device.calibration(shots)
        of_calibration = calibration_variance({calibration: slopes}) if calibration else 0.0
        return sum(part.variance for part in parts) / shots + unseen, of_calibration

    # The design's own figure is for a fidelity of one half, where a state's terms are most uneven.
    unevenness = design.draw_variance * (4 * device.kept * (1 - device.kept)) ** 2
    return Forecast.of(variances, unevenness + sum(part.draw_variance for part in parts))
