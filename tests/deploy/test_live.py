"""One running federation of four farms: an altered app, the public port and a killed node."""

import json

import httpx
import numpy as np
import pytest

from flwr_vertical_gmm import Policy
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.settings.layout import iso
from tests.deploy.parties import FARMS, Deployment, write_altered_app
from tests.harness import assert_same_mixture

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    deployment = Deployment(tmp_path_factory.mktemp("live"), 3600, Policy())
    with deployment.federation:
        deployment.federation.start_all()
        yield deployment


def test_none_of_an_altered_fab_runs_on_a_node(deployment, tmp_path):
    mark, answers = write_altered_app(tmp_path / "app", deployment.coordinator)
    state = deployment.flwr_run(tmp_path / "app")
    assert state.ending == "completed", state.details
    oversized, *others = json.loads(answers.read_text())
    assert "exceeds 28,000,000 bytes" in oversized["refusal"]
    # Only the installed client knows the nodes' names.
    assert len({each["sender"] for each in others} & set(FARMS)) == 3
    assert all("not in this release's format" in each["refusal"] for each in others)
    assert not mark.exists()
    assert not (tmp_path / "app" / "out").exists()
    for node in deployment.nodes.values():
        assert not list(node.path.rglob("*.py"))


def test_the_public_port_serves_only_authenticated_nodes(deployment):
    config, trust = deployment.coordinator.config, deployment.coordinator.authority
    headers = {"content-type": "application/protobuf"}
    with httpx.Client(verify=certificates.trusting(trust), headers=headers, trust_env=False) as web:
        own, public = f"https://127.0.0.1:{config.superlink_port}", f"https://{config.address}"
        assert web.post(f"{own}/v1/control/list-runs").status_code == 200
        assert web.post(f"{public}/v1/control/list-runs").status_code == 404
        assert web.post(f"{public}/v1/fleet/pull-messages").status_code == 401


def test_a_fit_carries_on_after_a_node_is_killed_and_restarted(deployment):
    # The very same job gets the same blur, so the two models must agree.
    with deployment.fitting() as fit:
        fit.finish()
    undisturbed = deployment.model("south").mixture
    assert not np.allclose(undisturbed.means, deployment.simulated().mixture.means, atol=1e-5)
    deployment.forget_models()

    victim = deployment.nodes["south"]
    with deployment.fitting() as fit:
        fit.wait_for("Round 2")
        shares = deployment.shares("south")
        assert shares and not any(path.stat().st_mode & 0o077 for path in shares)
        deployment.kill(victim)
        deployment.federation.start(victim)
        fit.finish()
    for name in FARMS:
        assert_same_mixture(deployment.model(name).mixture, undisturbed, 1e-6)
    assert not any(deployment.shares(name) for name in FARMS)

    deployment.run("forecast", "--from", iso(deployment.end), "--until", iso(deployment.end + 3600))
    for name in FARMS:
        assert deployment.issue_times(name) == [iso(deployment.end), iso(deployment.end + 3600)]
    status = deployment.run("status")
    assert "4 of 4 online" in status
    assert "Model: 4 farms" in status
    assert "the current model goes on serving" in deployment.run("refit", code=2)
