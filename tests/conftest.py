import os
from pathlib import Path

import pytest

from epitracr.runtime import tune_process

tune_process()


@pytest.fixture(scope="session")
def test_data():
    """The folder of real scans and recorded traffic, which is not part of the repository."""
    folder = os.environ.get("EPITRACR_TEST_DATA")
    if not folder:
        pytest.skip("EPITRACR_TEST_DATA does not name a folder of real scans and recordings")
    return Path(folder).resolve()
