import numpy as np
import pytest

from flwr_vertical_gmm import Mixture
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation.node.model_check import require_sound
from flwr_vertical_gmm.mixture.moments import estimate
from tests.harness import clustered

ROWS, OWN = clustered(500, 5), np.array([1, 2])
SHARES = np.random.default_rng(0).dirichlet([1, 1], 500)
DEALT = estimate(ROWS[:, OWN], np.ones((500, 1)), 1e-3)


def test_any_m_step_passes():
    assert require_sound(estimate(ROWS, SHARES, 1e-3), np.zeros(5), OWN, DEALT) is None


@pytest.mark.parametrize(
    ("field", "place", "value"),
    [
        ("means", (0, 1), 9.0),
        ("means", (0, 4), np.nan),
        ("weights", 0, 0.9),
        ("covariances", (1, 2, 2), 9.0),
        ("covariances", (0, [0, 4], [4, 0]), 1000.0),  # Between other farms, and impossible.
        ("blurs", 4, -1.0),
    ],
)
def test_a_model_that_is_impossible_or_misstates_the_own_columns_is_refused(field, place, value):
    fields = {**vars(estimate(ROWS, SHARES, 1e-3)), "blurs": np.zeros(5)}
    fields[field][place] = value
    blurs = fields.pop("blurs")
    with pytest.raises(RefusalError, match="does not agree with its own columns"):
        require_sound(Mixture(**fields), blurs, OWN, DEALT)
