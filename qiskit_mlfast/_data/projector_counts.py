"""A count for each projector, as photonics labs keep it: Poisson counts of unknown intensity.

The count behind the projector P_j, taken for the time t_j, has the mean

    intensity x t_j x Tr(P_j rho) + accidentals_j.

For a process, rho is the Choi matrix, and P_j is the transpose of the prepared state (x) the
measured projector.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import repeat
from math import prod
from typing import Any

import numpy as np

from .._core.frames import Frame, GappedFrame
from .._core.kron import place_values
from .._core.linalg.blas import Array
from .._core.local_bases import resolutions_of_identity
from .._core.terms import subsystems
from .labels import setting_name
from .limits import require_fittable, require_memory
from .native import Document
from .readings import Readings, occurrences
from .readout.calibration import Calibration
from .rows import Kets, Model, Row, Rows
from .tokens import circular_convention

Setting = tuple[tuple[str, ...], tuple[str, ...]]

# A search among the many states that fit a few projectors takes seconds at this dimension.
_LARGEST_OPEN_DIM = 128
# Inverting a set that is no grid takes rows x terms x the lesser of the two: about a hundredth of a
# second at the first number of steps, and ten seconds at the second.
_QUICK_DENSE_STEPS, _MOST_DENSE_STEPS = 10**7, 10**10
# 256 MiB for the map that fills the gaps of a grid.
_MOST_GAP_ENTRIES = 2**25
# Times that a counter logs differ by this share from those that were set.
_EVEN_TIMES = 0.02


def _written(tokens: Sequence[str], kets: Kets) -> str:
    return ("" if max(map(len, kets), default=1) == 1 else " ").join(tokens)


@dataclass(frozen=True, eq=False)
class ProjectorCounts:
    """Distinct settings, each the tokens prepared and those projected on, with qubit 0 last."""

    settings: list[Setting]
    kets: tuple[Kets, Kets]  # of the prepare tokens, and of the measure tokens
    counts: Array
    times: Array
    accidentals: Array
    shots_known: bool
    errors: Array | None = None  # of `counts`, for rates that state their noise
    per_basis: bool = False  # whether each basis has an intensity of its own
    readings: Readings | None = None  # if some projector was counted more than once

    def name(self, setting: int) -> str:
        return str(setting_name(*map(_written, self.settings[setting], self.kets)))

    def with_readings(self, readings: Readings) -> "ProjectorCounts":
        """With the records that were added up, and which of them may differ in brightness.

        A brighter repeat changes no ratio of the sums, provided that it has every projector, for
        the same share of its time. If each basis has its intensity, that goes for each basis.
        """
        setting_of = readings.setting_of
        group_of = self.basis_of if self.per_basis else np.zeros(len(self.times), np.intp)
        pairs = occurrences(setting_of) * len(group_of) + group_of[setting_of]
        alike = np.unique(pairs, return_inverse=True)[1]
        shares = readings.exposures / np.bincount(setting_of, readings.exposures)[setting_of]
        is_whole = np.bincount(alike)[alike] == np.bincount(group_of)[group_of[setting_of]]
        usual = (np.bincount(alike, shares) / np.bincount(alike))[alike]
        is_even = is_whole.all() and np.allclose(shares, usual, rtol=_EVEN_TIMES, atol=0)
        return replace(self, readings=replace(readings, lit_alike=alike if is_even else None))

    def _dims(self, side: int) -> tuple[int, ...]:
        """Qubit 0 first. A ket of 2^n amplitudes spans n qubits."""
        tokens = max((setting[side] for setting in self.settings), key=len)
        return tuple(d for token in tokens[::-1] for d in subsystems(len(self.kets[side][token])))

    @cached_property
    def input_dims(self) -> tuple[int, ...]:
        return self._dims(0)

    @cached_property
    def output_dims(self) -> tuple[int, ...]:
        return self._dims(1)

    @property
    def num_settings(self) -> int:
        return len(self.settings)

    @property
    def complete(self) -> bool:
        if self.num_settings < prod(self.input_dims + self.output_dims) ** 2:
            return False
        frame = self.frame[0]
        return frame.rank == frame.dim**2

    @property
    def shots(self) -> int | None:
        return round(self.counts.sum()) if self.shots_known else None

    @property
    def convention(self) -> str | None:
        return circular_convention(self.kets[0] | self.kets[1])

    def require_bits(self) -> None:
        raise ValueError(
            "readout= corrects the outcomes of one setting for each other, and a projector's "
            "count has no other outcome to be mistaken for; give a background as accidentals"
        )

    def corrected(self, calibration: Calibration | None) -> "ProjectorCounts":
        if calibration:
            self.require_bits()
        return self if self.errors is None else self._as_poisson(self.errors)

    def _as_poisson(self, errors: Array) -> "ProjectorCounts":
        """The counts whose Poisson noise gives each rate just its stated error.

        A value x with the error s is like x^2 / s^2 counts in x / s^2 of its time. One under five
        errors is given a background that lifts it there, so its noise is Gaussian as stated. An
        error of zero is that of no counts, in the usual time of the others.
        """
        noisy = errors > 0
        levels = np.where(noisy, np.maximum(self.counts, 5 * errors), np.maximum(self.counts, 0))
        gains = levels / np.where(noisy, errors, 1) ** 2
        gains[~noisy] = np.median(gains[noisy])
        background = (self.accidentals + levels - self.counts) * gains
        return ProjectorCounts(
            self.settings,
            self.kets,
            levels * gains,
            self.times * gains,
            background,
            True,
            None,
            self.per_basis,
            self.readings,
        )

    @cached_property
    def basis_of(self) -> Array:
        """For each setting, the number of its basis: one input's projectors that sum to I."""
        tokens = list(self.kets[1])
        family: dict[str, int] = {}
        for dim in {len(ket) for ket in self.kets[1].values()}:
            of_dim = [token for token in tokens if len(self.kets[1][token]) == dim]
            for basis in resolutions_of_identity(_projectors([self.kets[1][t] for t in of_dim])):
                family |= {of_dim[index]: tokens.index(of_dim[basis[0]]) for index in basis}
        sizes = Counter(family.values())
        keys = [(p, tuple(family.get(token, -1) for token in m)) for p, m in self.settings]
        found = Counter(keys)
        for (prepare, measure), key in zip(self.settings, keys, strict=True):
            if found[key] != prod(sizes[each] for each in key[1]):
                name = setting_name("".join(prepare), "".join(measure))
                raise ValueError(
                    "intensity='per_basis' takes each basis's brightness from the sum of its "
                    f"projectors, and some are absent from that of {name}; measure them, or use "
                    "intensity='shared'"
                )
        numbers = {key: number for number, key in enumerate(found)}
        return np.array([numbers[key] for key in keys])

    def basis_rates(self, counts: Array) -> Array:
        """For each setting, its basis's intensity over the mean of all the bases'."""
        sizes = np.bincount(self.basis_of)
        rates = np.bincount(self.basis_of, (counts - self.accidentals) / self.times) / sizes
        if not rates.min() > 0:
            raise ValueError("a basis has no counts beyond its accidentals; count for longer")
        return (rates / rates.mean())[self.basis_of]

    def _factors(self, setting: Setting) -> list[Array]:
        """The kets whose product is projected on; a Choi matrix transposes its input."""
        prepare, measure = setting
        return [self.kets[0][t].conj() for t in prepare] + [self.kets[1][t] for t in measure]

    @cached_property
    def frame(self) -> tuple[Frame, Array]:
        """The settings' operators, and the setting behind each.

        If the settings are every combination of the photons' tokens, or nearly, the operators stay
        a product over the photons, which is quick to invert. Otherwise each is a whole matrix (d,
        d).
        """
        dim, count = prod(self.input_dims + self.output_dims), len(self.settings)
        require_fittable(dim, "measure fewer photons")
        if dim > _LARGEST_OPEN_DIM and 2 * count < dim**2:
            raise ValueError(
                f"{count:,} projectors leave most of the {dim**2:,} terms of this matrix open, and "
                f"beyond the dimension {_LARGEST_OPEN_DIM} such a fit takes too long; measure a "
                "complete set, or keep fewer photons with qubits="
            )
        factors = list(map(self._factors, self.settings))
        dense_steps = count * dim**2 * min(count, dim**2)
        if len({tuple(map(len, of_setting)) for of_setting in factors}) == 1:
            tokens = np.array([(*prepare, *measure) for prepare, measure in self.settings])
            # For each photon: the first setting with each token, and each setting's token.
            distinct = [
                np.unique(column, return_index=True, return_inverse=True)[1:] for column in tokens.T
            ]
            sizes = [len(first) for first, _ in distinct]
            absent = prod(sizes) - count
            has_few_gaps = absent * max(count, absent**2 // 256) <= _MOST_GAP_ENTRIES
            if not absent or (has_few_gaps and dense_steps > _QUICK_DENSE_STEPS):
                kets = [[factors[row][i] for row in first] for i, (first, _) in enumerate(distinct)]
                positions = place_values(sizes) @ [digits for _, digits in distinct]
                grid = Frame(
                    list(map(_projectors, kets)), [(len(of_place[0]),) for of_place in kets]
                )
                frame = GappedFrame(grid, np.sort(positions)) if absent else grid
                return frame, np.argsort(positions)
        if dense_steps > _MOST_DENSE_STEPS:
            raise ValueError(
                f"{count:,} projectors of dimension {dim} that are far from a full grid would take "
                "minutes to invert; measure every combination of the tokens, or nearly"
            )
        require_memory(
            8 * 16 * count * dim**2,
            "a set of projectors that is no full grid",
            "measure every combination of the tokens",
        )
        products = [reduce(np.kron, of_setting) for of_setting in factors]
        frame = Frame([_projectors(products)], [(self.output_dims + self.input_dims)[::-1]])
        return frame, np.arange(count)

    def as_rows(self) -> Rows:
        return self._rows(self.readings if self._readings_add_up else None)

    @property
    def _readings_add_up(self) -> bool:
        """They may not if photons were left out, since each repeat is then scaled on its own."""
        if (readings := self.readings) is None:
            return False
        return np.allclose(np.bincount(readings.setting_of, readings.values), self.counts)

    def _rows(self, readings: Readings | None) -> Rows:
        """A row for each of these readings, or else for each setting."""
        count, variances = len(self.counts), None if self.errors is None else self.errors**2
        readings = readings or Readings(
            np.arange(count), self.counts, self.times, self.accidentals, variances, [""] * count
        )
        errors = (
            repeat(None) if readings.variances is None else np.sqrt(readings.variances).tolist()
        )
        numbers = (readings.setting_of, readings.values, readings.exposures, readings.backgrounds)
        rows = []
        for setting, clicks, time, accidentals, error, place in zip(
            *(each.tolist() for each in numbers), errors, readings.places, strict=False
        ):
            prepare, measure = map(_written, self.settings[setting], self.kets)
            details = {"time": time, "accidentals": accidentals, "stderr": error, "place": place}
            rows.append(Row(prepare, measure, clicks, **details))
        return Rows(
            rows,
            Model.PROJECTORS,
            shots_known=self.shots_known,
            kets=self.kets,
            per_basis=self.per_basis,
        )

    def to_dict(self) -> dict[Any, Any]:
        return {
            (r.prepare, r.measure) if r.prepare else r.measure: r.value
            for r in self._rows(None).rows
        }

    def document(self) -> Document:
        labels = {
            side: {token: [[z.real, z.imag] for z in ket.tolist()] for token, ket in kets.items()}
            for side, kets in zip(("prepare", "measure"), self.kets, strict=True)
        }
        records = (
            ({"prepare": row.prepare} if row.prepare else {})
            | {"measure": row.measure, "counts": row.value}
            | {"time": row.time, "accidentals": row.accidentals}
            | ({} if row.stderr is None else {"stderr": row.stderr})
            for row in self.as_rows().rows
        )
        header = {"shots_known": self.shots_known, "kets": labels}
        return header | ({"intensity": "per_basis"} if self.per_basis else {}), records

    def state(self) -> dict[str, Any]:
        arrays = self.counts, self.times, self.accidentals
        return {
            "projectors": (
                self.settings,
                self.kets,
                *arrays,
                self.shots_known,
                self.errors,
                self.per_basis,
            ),
            "readings": self.readings and self.readings.state(),
        }

    def summary(self) -> str:
        counts = "rates" if self.shots is None else f"{self.shots:,} counts"
        counts += " with errors" * (self.errors is not None)
        counts += ", an intensity for each basis" * self.per_basis
        remarks = [f"{self.num_settings:,} projectors", counts, self.convention]
        return ", ".join(filter(None, remarks))


def _traced_out(counts: ProjectorCounts, side: int, place: int) -> ProjectorCounts:
    """The counts without the photon at this place in the prepare (0) or measure (1) labels.

    Projectors that add up to the identity on that photon, and agree on all the others, together
    measure the others alone. Their counts are scaled to the shortest of their times, so the sum
    scatters no more than a Poisson count does.
    """
    tokens = list(dict.fromkeys(setting[side][place] for setting in counts.settings))
    states = _projectors([counts.kets[side][token] for token in tokens])
    row_of: dict[Setting, dict[int, int]] = {}
    for row, setting in enumerate(counts.settings):
        rest = list(setting)
        rest[side] = setting[side][:place] + setting[side][place + 1 :]
        row_of.setdefault((rest[0], rest[1]), {})[tokens.index(setting[side][place])] = row
    sums: dict[Setting, Array] = {}
    for basis in resolutions_of_identity(states):
        for others, found in row_of.items():
            if found.keys() >= set(basis):
                rows = [found[index] for index in basis]
                scales = (shortest := counts.times[rows].min()) / counts.times[rows]
                added = counts.counts[rows] @ scales, counts.accidentals[rows] @ scales
                exposure = shortest * len(basis) / states.shape[-1]
                variance = 0 if counts.errors is None else counts.errors[rows] ** 2 @ scales**2
                sums[others] = sums.get(others, 0) + np.array([*added, exposure, variance])
    if not sums:
        raise ValueError(
            "a photon that qubits= leaves out must go through a whole basis, such as H and V, "
            "while the others stay the same; fit all the photons, and take the partial trace"
        )
    totals, accidentals, times, variances = np.transpose(list(sums.values())).copy()
    errors = None if counts.errors is None else np.sqrt(variances)
    arrays = totals, times, accidentals
    return ProjectorCounts(list(sums), counts.kets, *arrays, counts.shots_known, errors)


def marginal_counts(counts: ProjectorCounts, kept: Sequence[int]) -> ProjectorCounts:
    """The counts of the `kept` photons, the first listed as photon 0."""
    width, inputs = len(counts.output_dims), len(counts.input_dims)
    if inputs not in (0, width):
        raise ValueError("qubits= reduces a process that prepares all the qubits that it measures")
    if {tuple(map(len, setting)) for setting in counts.settings} != {(inputs, width)}:
        raise ValueError(
            "a projector on an entangled state says nothing of one photon alone, so qubits= cannot "
            "reduce these counts; fit all the photons, and take the partial trace"
        )
    sides, per_basis = [0, 1] if inputs else [1], counts.per_basis
    if per_basis:  # a brighter basis is like one that was counted for longer
        counts = replace(counts, times=counts.times * counts.basis_rates(counts.counts))
    for photon in sorted(set(range(width)) - set(kept)):  # from the right, so places stay put
        for side in sides:
            counts = _traced_out(counts, side, width - 1 - photon)
    places = [sorted(kept, reverse=True).index(photon) for photon in kept[::-1]]
    settings = [
        (tuple(prepare[i] for i in places) if inputs else (), tuple(measure[i] for i in places))
        for prepare, measure in counts.settings
    ]
    return replace(counts, settings=settings, per_basis=per_basis)


def _projectors(kets: Sequence[Array]) -> Array:
    return np.einsum("ki,kj->kij", kets, np.conj(kets))
