"""Which run can stand as the reference of another."""

from .._numerics.scheme import Scheme
from .records import Origin
from .tomography_data import Contents, describe_size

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


def matching_reference(reference: Contents, scheme: Scheme, origin: Origin) -> Contents:
    """The bare counts of `reference`, if it is of the size and qubits of the gate's run."""
    require_matching(scheme, reference.dataset.scheme)
    own, other = origin.physical_qubits, reference.origin.physical_qubits
    if own and other and own != other:
        raise ValueError(
            f"the reference was measured on the qubits {other}, but the gate on {own}; run both "
            "on the same physical qubits"
        )
    return Contents(reference.dataset, reference.shots_known)
