import threading
from contextlib import closing

import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.config import DataConfig
from flwr_vertical_gmm.deploy.node.link import Link
from tests.deploy.node.farms import Farms
from tests.deploy.node.superlink import SuperLink


@pytest.fixture
def federation(tmp_path):
    """Four parties' folders. Nothing is started."""
    rows = "".join(f"2024-01-01 {hour:02}:00,{hour}\n" for hour in range(24))
    (tmp_path / "north.csv").write_text("time,power_mw\n" + rows)
    data = DataConfig(str(tmp_path / "north.csv"), 30, read=ReadOptions(timezone="UTC+10"))
    return LocalFederation(tmp_path, {"north": data, "a": None, "b": None, "c": None}, Policy())


@pytest.fixture
def farms(tmp_path):
    return Farms(tmp_path)


@pytest.fixture
def superlink(federation):
    with SuperLink(federation.coordinator) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def link(federation):
    node = federation.nodes["a"]
    with closing(Link(node.address, node.authority, node.key)) as link:
        yield link
