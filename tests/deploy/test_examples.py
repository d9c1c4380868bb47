"""The systemd units and the Compose file that the manual offers."""

import re
from pathlib import Path

import pytest
import yaml

EXAMPLES = Path(__file__).parents[2] / "docs/deployment"


def values(unit, key):
    return " ".join(re.findall(rf"^{key}=(.*)", unit, re.MULTILINE)).split()


@pytest.mark.parametrize("party", ["node", "coordinator"])
def test_a_unit_follows_the_clock_and_its_first_step_has_a_folder(party):
    unit = (EXAMPLES / f"vgmm-{party}.service").read_text()
    assert "time-sync.target" in set(values(unit, "After")) - set(values(unit, "Wants"))
    (user,), (name,) = values(unit, "User"), values(unit, "StateDirectory")
    made = unit.index(f"install -d -o {user} -g {user} -m 700 /var/lib/{name}\n")
    assert unit.index("useradd") < made < unit.index(f"{party} init /var/lib/{name}/")


def test_every_service_has_a_memory_limit_and_a_network_that_outlasts_restarts():
    assert all(values(unit.read_text(), "MemoryMax") for unit in EXAMPLES.glob("*.service"))
    services = yaml.safe_load((EXAMPLES / "compose.yaml").read_text())["services"]
    assert all("mem_limit" in each for each in services.values())
    (shared,) = {services[name].get("network_mode") for name in ("coordinator", "forecast")}
    holder = services[shared.removeprefix("service:")]
    assert holder["entrypoint"] == ["sleep", "infinity"] and holder["ports"]
    assert re.search(
        r"pip install.*\[sql\].*psycopg", services["node"]["build"]["dockerfile_inline"]
    )
