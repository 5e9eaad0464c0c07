import gc
import os
from pathlib import Path

import pytest

import qiskit_mlfast as mlf
from qiskit_mlfast._io import jobs


def pytest_collection_finish():
    """The imported packages hold a million objects, which need not be searched for garbage."""
    gc.freeze()
    gc.set_threshold(10_000)


def folder_in(variable):
    """Other people's measurements are not part of the repository."""
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to the folder that docs/validation.md describes")
    return Path(os.environ[variable])


@pytest.fixture
def hardware():
    return folder_in("MLFAST_HARDWARE_DATA")


@pytest.fixture
def lab():
    return folder_in("MLFAST_LAB_DATA")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(jobs, "RETRY_PAUSES", (0, 0, 0))


@pytest.fixture
def read(tmp_path):
    """Load a file with the given content."""

    def read(content, **options):
        path = tmp_path / "counts.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mlf.load(path, **options)

    return read
