import json
import os

import pytest

import qiskit_mlfast as mlf
from tests import oracle
from tests.cases import COUNTS, PROCESS, QUBIT


@pytest.mark.parametrize(
    "data",
    [
        mlf.load(COUNTS, qubits=[2, 0]),
        mlf.load(PROCESS),
        mlf.load(oracle.probabilities(oracle.noisy_state(2)[1])),
        mlf.load(oracle.probabilities(oracle.noisy_state(2)[1]), shots=100),
        mlf.load([{"X": {"0": 0.5, "1": 0.5}}] * 2),
    ],
)
def test_saving_loses_nothing(tmp_path, data):
    path, again = tmp_path / "counts.json", tmp_path / "again.json"
    data.save(path)
    restored = mlf.load(path)
    restored.save(again)
    assert json.loads(path.read_text())["version"] == 3
    assert (restored.to_dict(), restored.shots) == (data.to_dict(), data.shots)
    assert again.read_text() == path.read_text()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "counts.json"
    mlf.load(QUBIT).save(path)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        mlf.load(COUNTS).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert mlf.load(path).to_dict() == QUBIT
