"""What a report and a printed fit say of mixed targets, loss, misfits, axes and bias."""

import json

import numpy as np
import pandas as pd
import pytest
from qiskit.quantum_info import Choi, Operator

import qiskit_mlfast as mlf
from qiskit_mlfast._cli.main import main
from qiskit_mlfast._uncertainty.axis_error import tilt_effects
from tests.simulation import comparing as cases
from tests.simulation.maps import map_result
from tests.simulation.truths import Sample, Truth, ghz

RNG = np.random.default_rng


def test_a_perfect_mixed_state_has_the_overlap_one():
    truth = Truth.random(5, noise=0.5)
    report = mlf.fit(truth.sample(200).data()).report(truth.matrix)
    assert report.value["fidelity"] < 0.9 and "read low" in report.note["fidelity"]
    assert cases.covers(report[-2:], [0, 1]) == [True, True]
    assert report.high["overlap"] - report.low["overlap"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [("random state", 2, 200, False), ("random unitary", 1, 1000, True)]
)
def test_the_distance_from_a_mixed_target_is_covered(case):
    assert min(cases.mixed_case((0, case), 150)[:2]) >= 0.9


def test_only_a_unitary_target_has_an_average_gate_fidelity():
    truth = Truth.random(1, True, 0.2)
    report = mlf.fit(truth.sample().data()).report(Choi(truth.matrix))
    assert np.isnan(report.value["average_gate_fidelity"])
    assert report.value["overlap"] == pytest.approx(1, abs=0.01)


def test_a_lost_shot_counts_as_an_error():
    source, truth = cases.leaky_gate(0.2, 10**5, RNG(0))
    report = mlf.fit(source, trace_preserving=False, select={2: 0}).report("cz")
    value, low, high, note = report.loc["process_fidelity_with_loss"]
    assert abs(value - truth) < high - low < 0.004 and not note
    assert value == pytest.approx(report.value["process_fidelity"] * 0.95, abs=0.001)
    assert report.note[:3].str.contains("conditional").all() and not report.note["kept"]
    idle = Truth(Operator(np.eye(4)), 0.0).sample(10**5).data()
    data = mlf.load(source, select={2: 0})
    referenced = mlf.fit(data, trace_preserving=False, reference=idle).report("cz")
    assert referenced.value["process_fidelity_with_loss"] == pytest.approx(truth, abs=0.004)


def drifted(size, shots):
    """Qubit 0 flips in this share of the shots, but only where qubit 1 is measured in X."""
    truth = Truth.random(2, noise="device")
    chances, is_x = truth.probabilities.copy(), truth.settings[:, 0] == 1
    chances[is_x] += size * (chances[is_x][:, [1, 0, 3, 2]] - chances[is_x])
    return Sample(truth, RNG(0).multinomial(shots, chances)).data(), truth.target


@pytest.mark.parametrize("method", ["sgs", "mle", "linear"])
def test_a_misfit_that_matters_is_noted_unless_the_axes_allow_for_it(method):
    data, target = drifted(0.04, 10**6)
    fit = mlf.fit(data, method)
    with pytest.warns(mlf.TomographyWarning, match="fails the fit test"):
        assert fit.report(target).note.str.contains("shot noise only").all()
    assert "note" not in fit.report(target, axis_error=0.1)
    with pytest.warns(mlf.TomographyWarning, match=r"\(0, 1\): the data fails"):
        mlf.fit_many(data, [(0, 1), (0,)], method=method).report()


def test_a_small_misfit_is_not_spoken_of():
    data, target = drifted(0.04, 15_000)
    fit = mlf.fit(data)
    assert fit.goodness_of_fit().pvalue < 1e-3 and "note" not in fit.report(target)


def test_the_tilts_have_the_moments_of_a_simulation():
    truth, rng, angle = Truth.random(2, noise=0.1), RNG(0), 0.05
    observable = Truth.random(2, seed=5).matrix + truth.matrix
    moved = [
        np.vdot(observable, cases.tilted(truth.matrix, angle, rng) - truth.matrix).real
        for _ in range(1500)
    ]
    (variance,), (shift,) = tilt_effects(observable[None], truth.matrix[None], angle)
    assert np.var(moved) == pytest.approx(variance, rel=0.1)
    assert np.mean(moved) == pytest.approx(-shift, abs=3 * (variance / 1500) ** 0.5)


@pytest.mark.parametrize("is_process", [False, True])
def test_axis_error_widens_every_row(is_process):
    truth = Truth.random(2 - is_process, is_process, 0.2)
    fit, mixed = mlf.fit(truth.sample().data()), Choi(truth.matrix) if is_process else truth.matrix
    for target, rows in [(truth.target, slice(None)), (mixed, slice(-2, None))]:
        extras = {"observables": ["XY"], "up_to_z": True} if target is truth.target else {}
        plain, wide = (fit.report(target, axis_error=each, **extras)[rows] for each in (0, 0.05))
        assert (wide.value == plain.value).all()
        assert (wide.high - wide.low > plain.high - plain.low).all()
    with pytest.raises(ValueError, match="in radians"):
        fit.report(axis_error=2)


def test_stacks_and_the_command_take_axis_error(tmp_path, capsys):
    data = mlf.load(map_result(3))
    table = mlf.fit_many(data, "pairs").report("0+", axis_error=0.1)
    alone = mlf.fit(data, qubits=[0, 2]).report("0+", axis_error=0.1)
    pd.testing.assert_frame_equal(table.xs((0, 2), level="key"), alone)
    data.save(path := str(tmp_path / "counts.json"))
    main(["fit", path, "--qubits", "0,2", "--target", "0+", "--axis-error", "0.1", "--json"])
    printed = json.loads(capsys.readouterr().out)["report"]["fidelity"]
    assert printed["low"] == pytest.approx(alone.low["fidelity"])


def test_a_printed_fit_gives_a_bias_that_matters(tmp_path, capsys):
    truth = Truth(cases.CZ, 0.005)
    data = truth.sample(1000).data()
    fit = mlf.fit(data)
    stated = float(repr(fit).split("reads about ")[1].split()[0])
    assert stated == pytest.approx(fit.unbiased_fidelity("cz").n - fit.fidelity("cz"), rel=0.25)
    data.save(path := str(tmp_path / "counts.json"))
    main(["fit", path])
    for text in (repr(fit), fit._repr_html_(), capsys.readouterr().out):
        assert all(word in text for word in (f"about {stated} low", "report", "mle"))
    with pytest.warns(mlf.TomographyWarning, match="is biased"):
        fit.bootstrap(lambda choi: choi.data[0, 15].real, 20, seed=0)
    assert "reads about" not in repr(mlf.fit(data, "mle"))


def test_a_bias_that_does_not_matter_is_left_unsaid():
    fit = mlf.fit(Truth(ghz(3), 0.0).sample(10**6).data())
    assert "reads about" not in repr(fit)
    assert fit.bootstrap(lambda state: state.purity().real, 20, seed=0).std() < 1e-3
