import os
from pathlib import Path

import pytest

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds `nz/` and `exports/`."""
    if not (folder := os.environ.get("VGMM_TEST_DATA")):
        pytest.skip("VGMM_TEST_DATA does not name the folder of real data")
    return Path(folder)
