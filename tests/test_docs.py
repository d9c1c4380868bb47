import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import flwr_vertical_gmm

CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
PYTHON = (CHECKOUT / "docs/python.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []


def test_the_reference_lists_every_public_name_once():
    text = (CHECKOUT / "docs/reference.md").read_text()
    listed = re.findall(r"^::: flwr_vertical_gmm\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(flwr_vertical_gmm.__all__)


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference/index.html").read_text()
    names = flwr_vertical_gmm.__all__
    assert [name for name in names if f'id="flwr_vertical_gmm.{name}"' not in reference] == []
    # The theme fetches a script for any block of the class mermaid.
    outside = r"""<(?:script|link|img)\b[^>]*="(?:https?:)?//[^"]*|class="mermaid"""
    pages = list(tmp_path.rglob("index.html"))
    assert len(pages) == len(PAGES)
    assert [found for page in pages for found in re.findall(outside, page.read_text())] == []


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs the one program on the Python page that holds some words."""

    def run(words):
        programs = re.findall(r"```python\n(.*?)```", PYTHON, re.DOTALL)
        (program,) = [each for each in programs if words in each]
        monkeypatch.chdir(tmp_path)
        Path("example.py").write_text(program)
        return runpy.run_path("example.py", run_name="__main__")

    return run


def test_in_the_backtest_example_all_but_the_first_farm_gain(example):
    gains = example("backtest(")["result"].scores.set_index("farm")["gain"]
    assert abs(gains.pop("west")) < 0.05
    # The guard's noise is secret, so no seed fixes it. The least gain is 0.51, give or take 0.02.
    assert gains.gt(0.4).tolist() == [True] * 3


@pytest.mark.slow
def test_without_the_guard_the_backtest_example_halves_the_loss(example):
    left = example("backtest(")
    left["settings"].data.min_error_left = 0
    capacities = dict.fromkeys(left["names"], 50)
    lifted = flwr_vertical_gmm.backtest(left["farms"], left["settings"], capacities=capacities)
    assert lifted.scores.query("gain > 0.5")["farm"].tolist() == ["hill", "lake", "east"]


def test_the_estimator_example_finds_both_clusters(example):
    assert sorted(example("condition(")["model"].means_.mean(axis=1).round()) == [0, 3]


@pytest.mark.slow
def test_the_search_example_chooses_two_components(example):
    assert example("GridSearchCV(")["search"].best_params_ == {"mixture__n_components": 2}


def test_the_flower_app_example_forecasts_a_day(example, tmp_path):
    example("ServerApp(")
    assert len((tmp_path / "west/forecast.csv").read_text().splitlines()) == 1 + 24 * 3


def test_in_the_owners_example_one_node_forecasts_two_farms(example, tmp_path):
    outcome = example("farms or None")["strategy"].outcome
    assert outcome.owners == {"north": "acme", "south": "acme", "east": "blue", "west": "coast"}
    assert outcome.helpers == ["auditor"]
    north, south = (
        (tmp_path / "acme/farms" / farm / "forecast.csv").read_text().splitlines()
        for farm in ("north", "south")
    )
    assert len(north) == len(south) == 1 + 24
    assert north[1] != south[1]
