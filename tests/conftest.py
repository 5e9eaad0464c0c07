import os
from pathlib import Path

import pytest


@pytest.fixture
def hardware():
    """The folder of recorded device counts, which is not part of the repository."""
    folder = os.environ.get("MLFAST_HARDWARE_DATA")
    if not folder:
        pytest.skip("set MLFAST_HARDWARE_DATA to the folder of recorded device counts")
    return Path(folder)
