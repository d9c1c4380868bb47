"""The manual's links, its site, and the programs on the Python page."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import flwr_vertical_gmm
from docs import site_hooks
from tests.manual.pages import CHECKOUT

DOCS = sorted((CHECKOUT / "docs").glob("*.md"))
PAGES = [CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *DOCS]
PYTHON = (CHECKOUT / "docs/python.md").read_text("utf-8")


def prose(page):
    """Without its blocks of code, where a comment looks like a heading."""
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them of the headings. The site's build checks its own."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    titles = (re.sub(r"\]\([^)]*\)", "", each).lower() for each in headings)
    return {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles}


def broken_links(page):
    def leads_somewhere(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    return [link for link in links if not leads_somewhere(link)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    (tmp_path / "b.md").write_text("## A node's `key`\n```bash\n# comment\n```\n")
    good, bad = ["#top", "b.md", "b.md#a-nodes-key"], ["#end", "c.md", "b.md#comment"]
    (tmp_path / "a.md").write_text("# Top\n" + " ".join(f"[x]({each})" for each in good + bad))
    assert broken_links(tmp_path / "a.md") == bad


def test_the_architecture_names_only_files_that_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", prose(CHECKOUT / "docs/architecture.md"))
    roots = CHECKOUT, CHECKOUT / "flwr_vertical_gmm"
    assert paths
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []


def test_the_readme_gives_every_page_to_a_reader():
    _, *sections = site_hooks.navigation(PAGES[0].read_text("utf-8"))
    entries = [entry for section in sections for pages in section.values() for entry in pages]
    listed = [page for entry in entries for page in entry.values()]
    assert sorted(listed) == sorted(["contributing.md", *(page.name for page in DOCS)])


def test_the_navigation_has_a_section_for_each_reader_and_no_page_twice():
    readme = (
        "| Fleet | 5 % | as [measured](docs/audit.md) |\n\n"
        "| Reader | First | Then |\n| --- | --- | --- |\n"
        "| An owner | [Join?](docs/joining.md) | [Audit](docs/audit.md), [Run](docs/node.md) |\n"
        "| An operator | [Nodes](docs/node.md) | [Audit](docs/audit.md) |\n"
        "| A contributor | [Contributing](CONTRIBUTING.md) | [Python](docs/python.md) |\n"
    )
    assert site_hooks.navigation(readme) == [
        {"Home": "index.md"},
        {"An owner": [{"Join?": "joining.md"}, {"Audit": "audit.md"}]},
        {"An operator": [{"Nodes": "node.md"}]},
        {"A contributor": [{"Contributing": "contributing.md"}, {"Python": "python.md"}]},
    ]


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "reference/index.html").read_text()
    names = flwr_vertical_gmm.__all__
    assert [name for name in names if f'id="flwr_vertical_gmm.{name}"' not in reference] == []
    assert [
        name for name in names if f'href="#flwr_vertical_gmm.{name}"><code>' not in reference
    ] == []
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


def test_in_the_flower_app_example_one_node_forecasts_two_farms(example, tmp_path):
    example("ServerApp(")
    model = flwr_vertical_gmm.FarmModel.load("acme/farms/south/model.npz")
    assert model.owners == {"north": "acme", "south": "acme", "east": "blue", "west": "coast"}
    assert "helper" in model.membership.nodes
    forecasts = [path.read_text().splitlines() for path in tmp_path.rglob("forecast.csv")]
    assert [len(lines) for lines in forecasts] == [1 + 24] * 4
    assert len({lines[1] for lines in forecasts}) == 4
