"""Which run can stand as the reference of another."""

from typing import Any

from .._numerics.scheme import Scheme
from .contents import Contents
from .records import Origin
from .tomography_data import Measurements, describe_size

NO_REFERENCE = (
    "no reference run is recorded with this data; pass the same experiment without its gate as "
    "reference=, or run FastMitigatedTomography(experiment, reference=True)"
)


def require_matching(gate: Scheme, reference: Scheme) -> None:
    sizes = [describe_size(each.input_dims, each.output_dims) for each in (gate, reference)]
    if gate.input_dims != gate.output_dims or set(gate.input_dims) != {2}:
        raise ValueError(
            f"a reference corrects a process that prepares and measures the same qubits, and this "
            f"is a {sizes[0]}; leave it out, and use readout= for the measurement's errors"
        )
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the reference is a {sizes[1]}, but the data is a {sizes[0]}; run the same experiment "
            "without the gate"
        )


def matching_reference(reference: Measurements, scheme: Scheme, origin: Origin) -> Contents:
    """The bare counts of `reference`, if it is of the size and qubits of the gate's run."""
    if not isinstance(reference, Contents):
        raise ValueError("the reference must hold the outcomes of Pauli settings, as the gate does")
    require_matching(scheme, reference.dataset.scheme)
    own, other = origin.physical_qubits, reference.origin.physical_qubits
    if own and other and own != other:
        raise ValueError(
            f"the reference was measured on the qubits {other}, but the gate on {own}; run both "
            "on the same physical qubits"
        )
    return Contents(
        reference.dataset, reference.shots_known, Origin(inverted=reference.origin.inverted)
    )


def refuse_corrections(readout: Any, reference: Any) -> None:
    """For projector counts and expectation values."""
    for name, given in [("readout", readout), ("reference", reference)]:
        if given is not None and given is not False:
            raise ValueError(
                f"{name}= corrects the outcomes of Pauli settings, and this data holds projector "
                "counts or expectation values; leave it out"
            )
