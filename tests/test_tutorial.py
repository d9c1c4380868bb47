"""The tutorial's commands, run in one shell as a reader would run them."""

import json
import re
import socket
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from flwr_vertical_gmm.federation.runtime import launch

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```(bash|text)\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = [text for kind, text in BLOCKS if kind == "bash"]
NODES = {f"synthetic_0{k}": name for k, name in enumerate(["west", "moor", "hill", "east"], 1)}
ADDRESS, NEXT = "127.0.0.1:9092", "=== next block ==="


def free_pair_of_ports():
    """The coordinator also takes the port after its own."""
    for _ in range(100):
        port = launch.free_port()
        with suppress(OSError, OverflowError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port + 1))
            return port
    pytest.fail("No two adjacent ports are free.")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def printed(folder, tmp_path_factory):
    """What each block of commands printed, with a line for each command that failed."""
    home = tmp_path_factory.mktemp("home")
    script = f"echo '{NEXT}'\n".join(COMMANDS)
    assert set(re.findall(r"--address (\S+)", script)) == {ADDRESS}
    script = script.replace(ADDRESS, f"127.0.0.1:{free_pair_of_ports()}")
    start = """cd "$1" || exit\nset -o pipefail\ntrap 'echo "FAILED with $?"' ERR\n"""
    environment = launch.private_environment(home, {}) | {"COLUMNS": "100"}
    command = ["bash", "-c", start + script, "tutorial", str(folder)]
    with launch.running(command, environment, home / "log") as shell:
        shell.wait(timeout=600)
    outputs = (home / "log").read_text(encoding="utf-8").split(NEXT)
    return dict(zip(COMMANDS, outputs, strict=True))


def output_of(words, printed):
    (output,) = [output for commands, output in printed.items() if words in commands]
    return output


def wording(text):
    """Without the figures, which the forecasts' secret noise moves."""
    return " ".join(re.sub(r"[-+]?\d[\d.]*", "#", text).split())


def test_only_the_commands_marked_as_refused_fail(printed):
    for commands, output in printed.items():
        expected = ["2"] * commands.count("# refused")
        assert re.findall(r"FAILED with (\d+)", output) == expected, commands + output


def test_the_page_quotes_what_the_commands_print(printed):
    for kind, text in BLOCKS:
        if kind == "bash":
            output = printed[text]
        elif "►" not in text:  # A drawing.
            unseen = [line for line in text.splitlines() if wording(line) not in wording(output)]
            assert unseen == [], output


def test_the_data_raises_no_warning(printed):
    for command in ("vgmm read", "vgmm simulate", "vgmm audit", "vgmm node report"):
        assert not re.search("Warning|Suspicious:\n", output_of(command, printed))


def test_the_gains_are_those_on_the_page(printed, folder):
    row = r"^synthetic_\d+ +\S+ +\S+ +(\S+) ±"
    found, shown = (
        [float(gain) for gain in re.findall(row, text, re.MULTILINE)]
        for text in (output_of("vgmm simulate", printed), PAGE)
    )
    # The secret noise gives a gain a standard deviation of 0.6 points. This is five of those.
    assert len(shown) == 4 and found == pytest.approx(shown, abs=3)
    deployed = re.search(r"error by (\S+) %", output_of("vgmm node report", printed))[1]
    assert float(deployed) == pytest.approx(shown[-1], abs=3)
    for page in ("results/report.html", "east.html"):
        assert "<svg" in (folder / page).read_text(encoding="utf-8")


def test_the_audit_passes(printed):
    assert "PASSED" in output_of("vgmm audit", printed)


def test_each_node_gets_the_simulations_forecasts_but_for_noise(printed, folder):
    capacities = pd.read_csv(folder / "fleet/capacities.csv", index_col=0)["capacity_mw"]
    for farm, node in NODES.items():
        deployed, simulated = (
            pd.read_csv(folder / place / "forecast.csv", index_col=["issue_time", "horizon"])["q50"]
            for place in (f"{node}/output", f"results/farms/{farm}")
        )
        assert len(deployed) == 673 * 3
        deployed, simulated = deployed.unstack(), simulated[deployed.index].unstack()
        apart, an_hour_off = deployed - simulated, deployed - simulated.shift()
        # Each issue time has noise of its own, which averages away.
        assert apart.rolling(12).mean().abs().mean().mean() < 0.03 * capacities[farm]
        assert apart.abs().mean().mean() < 0.75 * an_hour_off.abs().mean().mean()


def test_the_refused_fits_leave_one_model_of_one_component(printed, folder):
    assert json.loads((folder / "hub/summary.json").read_text())["n_components"] == 1
    assert output_of("vgmm node check", printed).count("A fit of") == 1
    assert not list((folder / "hub").rglob("*.npz"))


def test_all_five_programs_stop(printed, folder):
    for name in ("hub", *NODES.values()):
        assert (folder / f"{name}.log").read_text().rstrip().endswith("Stopped.")
