"""Folders, keys and models that release 0.1.0 made carry on unchanged."""

import numpy as np

from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.forecasting.forecast_file import read_forecast
from tests.deploy.node.farms import HOUR, NAMES, NEXT, RELEASED, vgmm


def test_they_go_on_with_the_forecasts_that_the_release_gave(farms):
    farms.forecast(NEXT, NEXT + 2 * HOUR)
    found = read_forecast(farms.farm().forecast_file)
    expected = read_forecast(RELEASED / "north-three-hours-on.csv")
    assert found.target_times.tolist() == expected.target_times.tolist()
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6, atol=1e-6)
    for name in NAMES:
        for file in ("node.toml", "identity.json", "supernode.key", "output/model.npz"):
            assert (farms.folder / name / file).read_bytes() == (
                RELEASED / name / file
            ).read_bytes()


def test_they_take_part_in_a_new_fit(farms):
    before = farms.node().model().fingerprint
    farms.fit()
    assert len({farms.node(name).model().fingerprint for name in NAMES} - {before}) == 1
    farms.forecast(noise=0.1)
    assert read_forecast(farms.farm().forecast_file).issue_times[-1] == NEXT


def test_they_share_no_more_and_read_no_otherwise_than_their_owner_chose(farms):
    data = farms.node().config.data
    assert not data.share_implied
    assert data.read.parts is None


def test_their_ledger_starts_from_the_model_that_they_hold(farms):
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    text = vgmm("check", farms.folder / "north").output
    assert "A fit of 2 components on 836 rows" in text and "Left:" in text
    assert "This node trusts the coordinator" in text
