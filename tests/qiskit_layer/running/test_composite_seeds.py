"""A stock composite warns exactly when its seed makes circuits share their random numbers."""

import warnings

import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2

import qiskit_mlfast as mlf
from tests.stock import finished, scrambler

SEEDED = {"backend": AerSimulator(), "seed_simulator": 1}


def seeded_ibm_sampler():
    sampler = SamplerV2(AerSimulator())
    sampler.options.simulator.seed_simulator = 0
    return sampler


@pytest.mark.parametrize(
    ("arguments", "options", "is_shared"),
    [
        (SEEDED, {}, True),
        ({"sampler": seeded_ibm_sampler()}, {}, True),
        (SEEDED | {"backend_run": True}, {"max_circuits": 1}, True),
        ({"sampler": AerSampler(seed=1)}, {"max_circuits": 1}, True),
        ({"backend": AerSimulator()}, {}, False),
        (SEEDED | {"backend_run": True}, {}, False),
        (SEEDED, {"separate_jobs": True}, False),
        ({"sampler": AerSampler(seed=1)}, {}, False),
    ],
)
def test_the_warning_comes_when_repeats_are_identical(arguments, options, is_shared):
    repeats = mlf.FastStateTomography(QuantumCircuit(1), basis_indices=[[1]] * 6)
    batch = BatchExperiment([repeats])
    batch.set_experiment_options(**options)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        data = finished(batch.run(analysis=None, shots=2000, **arguments))
    assert (len({entry["counts"]["0"] for entry in data.data()}) == 1) == is_shared
    assert sum("the same random numbers" in str(each.message) for each in seen) == is_shared


@pytest.mark.filterwarnings("ignore:Component 0")
@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
@pytest.mark.parametrize(
    "make",
    [
        lambda: mlf.FastDirectFidelity(scrambler(2), settings=10),
        lambda: mlf.FastProcessTomography(scrambler(1)),
        lambda: mlf.FastMarginalTomography(scrambler(2), groups="pairs"),
        lambda: mlf.FastMitigatedTomography(mlf.FastDirectFidelity(scrambler(2), settings=10)),
    ],
)
def test_every_experiment_warns_in_either_composite(composite, make):
    with pytest.warns(mlf.TomographyWarning, match="the same random numbers"):
        finished(composite([make()]).run(analysis=None, shots=100, **SEEDED))
