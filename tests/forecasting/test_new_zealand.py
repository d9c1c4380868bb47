import numpy as np
import pytest

from flwr_vertical_gmm import DataSettings, Settings, simulate
from flwr_vertical_gmm.report.page import read_run


@pytest.mark.slow
def test_the_defaults_meet_their_targets_through_the_blind_protocol(real_data, tmp_path):
    files = (str(real_data / "nz" / name) for name in ("hourly.csv", "capacities.csv"))
    simulate(Settings(DataSettings(*files, test_from="2024-01-01")), tmp_path)
    cards = read_run(tmp_path)[1]
    for horizon, most_of_persistence in ((1, 0.87), (3, 0.89)):
        found = [card.horizons[horizon] for card in cards]
        joint, alone, persistence = np.array(
            [[each.joint.pinball, each.alone.pinball, each.persistence.pinball] for each in found]
        ).T
        assert joint.mean() <= 0.97 * alone.mean()
        assert (joint <= 1.005 * alone).all()
        assert joint.mean() <= most_of_persistence * persistence.mean()
        assert 0.88 <= np.mean([each.joint.coverage for each in found]) <= 0.92
