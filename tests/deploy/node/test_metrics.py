"""The health and metrics port, which nodes and the coordinator share."""

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.deploy import metrics
from flwr_vertical_gmm.deploy.metrics import Metric, Observation
from flwr_vertical_gmm.federation.runtime import launch


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def test_health_and_metrics_follow_the_party():
    name, port, problems = 'a "b"\n} 1', launch.free_port(), []
    figures = [
        Metric("age_seconds", "Age.", 1.5),
        Metric("unknown", "Not known yet.", None),
        Metric("failures", "Failures.", 2, "counter", {"node": name}),
        Metric("failures", "Failures.", 0, "counter", {"node": "c"}),
    ]
    with (
        metrics.serving(str(port), lambda: Observation(problems, figures)),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as web,
    ):
        assert web.get("/health").json() == {"healthy": True, "problems": []}
        problems.append("It is late.")
        assert web.get("/health").status_code == 503
        assert samples(web.get("/metrics").text) == {
            ("vgmm_healthy",): 0,
            ("vgmm_age_seconds",): 1.5,
            ("vgmm_failures_total", name): 2,
            ("vgmm_failures_total", "c"): 0,
        }
        assert web.get("/").status_code == 404
        with pytest.raises(InputError, match="another port"), metrics.serving(str(port), list):
            pass


def test_the_port_is_on_loopback_unless_a_host_is_named():
    assert metrics.listen_address("9464") == ("127.0.0.1", 9464)
    assert metrics.listen_address("0.0.0.0:9464") == ("0.0.0.0", 9464)
    assert metrics.listen_address("[::1]:9464") == ("::1", 9464)
    for text in ("", ":9464", "0", "70000", "http://a:1", "a"):
        with pytest.raises(InputError, match="Give a port"):
            metrics.listen_address(text)
