"""The first page for an owner who is deciding whether to join."""

import re
import tomllib

import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm.cli.main import app
from tests.manual.pages import follow

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return follow("docs/joining.md", tmp_path_factory)


def test_the_commands_work_as_written(page):
    page.assert_it_works_as_written()


def test_the_gains_are_those_on_the_page(page):
    row = r"^(synthetic_\d+) +\S+ +\S+ +(\S+) ±"
    found, shown = (
        {farm: float(gain) for farm, gain in re.findall(row, text, re.MULTILINE)}
        for text in (page.output_of("vgmm simulate"), page.text)
    )
    # The secret noise gives a gain a standard deviation of 0.6 points. This is five of those.
    assert len(shown) == 2 and {farm: found[farm] for farm in shown} == pytest.approx(shown, abs=3)


def test_the_audit_passes_a_job_that_default_nodes_accept(page):
    printed = page.output_of("vgmm audit")
    assert "PASSED" in printed and "would accept this job" in printed


def test_the_error_left_is_that_on_the_page(page):
    verdict = r"others to (\S+) of what it was, and to (\S+)"
    found, shown = (
        [float(each) for each in re.search(verdict, text).groups()]
        for text in (page.output_of("vgmm audit"), page.text)
    )
    # Five standard deviations of the mean and of the most exposed farm, from seven runs.
    assert found == [pytest.approx(shown[0], abs=0.04), pytest.approx(shown[1], abs=0.1)]


def test_only_collusion_and_marked_rows_recover_data(page):
    row = r"^  ([a-z].*?) +\d.*RECOVERS DATA"
    methods = re.findall(row, page.output_of("vgmm audit"), re.MULTILINE)
    assert methods[-1] == "read the payloads"
    assert set(methods[:-1]) <= {"read the marked rows", "the same, in every fit"}


def test_a_new_node_has_the_policy_on_the_page(page, tmp_path):
    data = page.folder / "fleet/farms/synthetic_01.csv"
    options = ["--name", "west", "--data", str(data), "--unit", "MW", "--capacity", "33"]
    made = CliRunner().invoke(app, ["node", "init", str(tmp_path / "west"), *options])
    assert made.exit_code == 0, made.output
    policy = tomllib.loads((tmp_path / "west/node.toml").read_text(encoding="utf-8"))["policy"]
    rows = re.findall(r"^\| `(\w+)` \| `(\S+)` \|", page.text, re.MULTILINE)
    shown = tomllib.loads("\n".join(f"{key} = {value}" for key, value in rows))
    assert len(shown) == 4 and shown == {key: policy[key] for key in shown}
