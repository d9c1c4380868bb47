import re
import runpy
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


def test_every_public_name_is_documented():
    assert [name for name in flwr_vertical_gmm.__all__ if f"`{name}`" not in PYTHON] == []


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(number):
        monkeypatch.chdir(tmp_path)
        Path("example.py").write_text(re.findall(r"```python\n(.*?)```", PYTHON, re.DOTALL)[number])
        return runpy.run_path("example.py", run_name="__main__")

    return run


def test_the_estimator_example_finds_both_clusters(example):
    assert sorted(example(0)["model"].means_.mean(axis=1).round()) == [0, 3]


def test_the_flower_app_example_forecasts_a_day(example, tmp_path):
    example(1)
    assert len((tmp_path / "west/forecast.csv").read_text().splitlines()) == 1 + 24 * 3
