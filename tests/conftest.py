import os
from pathlib import Path

import pytest

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
# The tests run side by side, and their matrices are small. More threads only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of test names: an archive holds its time, and all workers must agree."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds `nz/` and `exports/`."""
    if not (folder := os.environ.get("VGMM_TEST_DATA")):
        pytest.skip("VGMM_TEST_DATA does not name the folder of real data")
    return Path(folder)
