"""Time PennyLane on the arrays of a file, in its own environment. It prints the seconds as JSON."""

import json
import sys
import time

import numpy as np
import pennylane as qml

# It holds snapshots x qubits x terms numbers at once, so the terms go in a few at a time.
TERMS_AT_ONCE = 10


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main(path):
    arrays = np.load(path)
    wide = qml.ClassicalShadow(arrays["bits"], arrays["recipes"])
    small = qml.ClassicalShadow(arrays["small_bits"], arrays["small_recipes"])
    terms = [qml.pauli.string_to_pauli_word(label[::-1]) for label in arrays["labels"].tolist()]
    batches = [terms[k : k + TERMS_AT_ONCE] for k in range(0, len(terms), TERMS_AT_ONCE)]
    found = {
        "version": qml.__version__,
        "terms": sum(seconds(lambda batch=batch: wide.expval(batch, k=1)) for batch in batches),
        "entropy": min(seconds(lambda: small.entropy(range(6), base=2)) for _ in range(3)),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
