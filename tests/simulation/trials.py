"""What the cases of coverage share."""

import warnings
from contextlib import contextmanager

import qiskit_mlfast as mlf

TRIALS = 500


@contextmanager
def noting_warnings():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", mlf.TomographyWarning)
        yield seen
