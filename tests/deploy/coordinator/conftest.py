import shutil
from pathlib import Path

import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy.local.federation import LocalFederation

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def hub(tmp_path):
    """A coordinator's folder with two cards and the first release's summary. Nothing runs."""
    folder = LocalFederation(tmp_path, {"a": None, 'b "\\': None}, Policy()).coordinator
    shutil.copy(FIXTURES / "v1" / "summary.json", folder.path)
    return folder
