"""A fit of two components in real processes, among nodes that do not trust the coordinator."""

import json
import re
from dataclasses import replace

import pytest

from flwr_vertical_gmm import Policy
from tests.deploy.parties import Deployment

POLICY = replace(Policy.accepting("blind"), trust_coordinator=False)


@pytest.mark.slow
def test_it_outlives_a_killed_node_and_gives_the_trusted_fits_model(tmp_path):
    deployment = Deployment(tmp_path, 3600, POLICY)
    with deployment.federation as federation:
        federation.start_all()
        with deployment.fitting("--max-iter", 1, "--timeout", 15) as fit:
            fit.wait_for("Round 4")
            deployment.kill(node := deployment.nodes["south"])
            federation.start(node)
            said = fit.finish()
        deployment.assert_the_simulations_model(max_iter=1)
        assert not any(deployment.shares(name) for name in deployment.nodes)
    assert said.index("exchanges in each round") < said.index("Round 1")
    assert re.search(r"Round 5: EM with J = 2, \d+ exchanges so far", said)
    summary = json.loads((deployment.coordinator.path / "summary.json").read_text())
    assert (summary["on_shares"], summary["log_likelihood"]) == (True, None)
