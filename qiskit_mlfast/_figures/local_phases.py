"""The best fidelity with a target that is followed by a Z rotation on each qubit.

With the phases t, the target's amplitude of the output |a> gains v_a = exp(i t . a). The fidelity
is F(t) = v^dagger M v, where M_ab = conj(psi_a) mu_ab psi_b is summed over a channel's inputs.
"""

from itertools import product

import numpy as np

from .._core.linalg.blas import Array
from .._estimators.likelihood import Likelihood
from .._uncertainty.uncertainty import Uncertainty
from .targets import Target

# F has degree one in each phase, so a grid of 8 steps starts within reach of every maximum. Beyond
# four qubits, as many random starts take its place.
_GRID_STEPS, _MOST_GRID_QUBITS, _RANDOM_STARTS = 8, 4, 256
# After a few sweeps the starts have gathered at the maxima, and only so many of the best go on.
_SWEEPS, _FIRST_SWEEPS, _FOLLOWED, _POLISHED = 12, 2, 256, 4


def _output_bits(dim: int) -> Array:
    """The bits (dim, qubits) of each basis state, qubit 0 first."""
    return np.arange(dim)[:, None] >> np.arange(dim.bit_length() - 1) & 1


def best_phases(overlaps: Array) -> Array:
    """The t that maximises v^dagger M v. Each start climbs one phase at a time, exactly."""
    bits = _output_bits(len(overlaps))
    count = bits.shape[1]
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (_RANDOM_STARTS, count))
    if count <= _MOST_GRID_QUBITS:
        phases = np.array(list(product(range(_GRID_STEPS), repeat=count))) * 2 * np.pi / _GRID_STEPS

    def best(number: int) -> Array:
        turns = np.exp(1j * (phases @ bits.T))
        return phases[np.argsort(np.vecdot(turns, turns @ overlaps.T).real)[-number:]]

    for sweep, qubit in product(range(_SWEEPS), range(count)):
        if (sweep, qubit) == (_FIRST_SWEEPS, 0):
            phases = best(_FOLLOWED)
        turns, is_one = np.exp(1j * (phases @ bits.T)), bits[:, qubit] == 1
        # Against this qubit's phase, F is a constant plus 2 Re(coupling exp(i change)).
        coupling = np.vecdot(
            turns[:, ~is_one], turns[:, is_one] @ overlaps[np.ix_(~is_one, is_one)].T
        )
        phases[:, qubit] -= np.angle(coupling)

    def loss(point: Array) -> tuple[float, Array]:
        turn = np.exp(1j * bits @ point)
        products = turn.conj() * (overlaps @ turn)
        return -products.sum().real, -2 * products.imag @ bits

    from scipy.optimize import minimize  # slow to load, and few reports need it

    polished = [minimize(loss, start, jac=True, tol=1e-10) for start in best(_POLISHED)]
    return min(polished, key=lambda result: result.fun).x


def _with_phases(target: Target, phases: Array) -> Target:
    """The target followed by these Z rotations, qubit 0 first."""
    turn = np.exp(1j * _output_bits(2 ** len(phases)) @ phases)
    return Target(target.factor * np.tile(turn, target.input_dim)[:, None], target.input_dim)


def turned_target(matrix: Array, target: Target) -> Target:
    """The target with the phases that bring it closest to this matrix."""
    vector, inputs = target.factor[:, 0], target.input_dim
    outputs = len(vector) // inputs
    overlaps = (vector.conj()[:, None] * matrix * vector).reshape(inputs, outputs, inputs, outputs)
    return _with_phases(target, best_phases(overlaps.sum(axis=(0, 2)) / inputs))


def determines_every_turn(likelihood: Likelihood, target: Target) -> bool:
    """Whether F(t) was measured for all phases t, as its maximum needs.

    The best phases would be a poor test: mu has zeros for what is unmeasured, which draws them to
    where those terms drop out. A term that any phases need is needed by almost all, so arbitrary
    ones tell.
    """
    if not likelihood.missing:
        return True
    phases = np.random.default_rng(0).uniform(0.3, 1.2, len(likelihood.output_dims))
    return likelihood.determines(_with_phases(target, phases).fidelity_observable())


def gain_by_chance(linear: Array, uncertainty: Uncertainty, turned: Target) -> float:
    """How much maximising on the same shots is expected to add to the fidelity.

    Along a direction of curvature h, a slope of variance s^2 gains s^2 / 2h on average. Where F is
    flat that overstates it, since a whole turn can gain no more than about 1.25 s.
    """
    observable = turned.fidelity_observable()
    bits = np.tile(_output_bits(len(linear) // turned.input_dim), (turned.input_dim, 1))
    weights = (observable * linear.T).real
    # The sum of weights_ab (a - b)_j (a - b)_k.
    curvature = 2 * ((bits.T * weights.sum(axis=1)) @ bits - bits.T @ weights @ bits)
    gain = 0.0
    bends, directions = np.linalg.eigh(curvature)
    for bend, direction in zip(bends, directions.T, strict=True):
        along = bits @ direction
        slope = 1j * (along[:, None] - along) * observable
        if np.abs(slope).max() > 1e-9:
            variance = uncertainty.variance(slope)
            gain += min(variance / max(2 * bend, 1e-300), 1.25 * variance**0.5)
    return gain
