"""The analyst's first page, run as its reader would run it."""

import json
import re

import pandas as pd
import pytest

from tests.manual.pages import follow

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return follow("docs/analysis.md", tmp_path_factory)


def section(page, title):
    return page.text.split(f"\n## {title}\n")[1].split("\n## ")[0]


def gains(text):
    return [float(gain) for gain in re.findall(r"^ *synthetic_\d+ +\S+ +\S+ +(\S+) ±", text, re.M)]


def test_the_page_works_as_written(page):
    page.assert_it_works_as_written()


def test_nothing_warns_and_a_default_node_would_accept_each_job(page):
    for output in page.printed.values():
        assert not re.search("Warning|Suspicious:\n|would have refused", output), output


def test_the_gains_are_those_on_the_page(page):
    shown = gains(section(page, "Read the result"))
    # The secret noise gives a gain a standard deviation of up to 0.75 points. This is five such.
    assert len(shown) == 4
    assert gains(page.output_of("--out results")) == pytest.approx(shown, abs=3.75)
    assert "<svg" in (page.folder / "results/report.html").read_text(encoding="utf-8")


def test_joining_gets_no_credit_for_an_owners_other_farm(page):
    scores = json.loads((page.folder / "owned/farms/synthetic_04/scores.json").read_text())
    over_own, over_alone = (scores["overall"][k]["share"] for k in ("over_own_fleet", "over_alone"))
    # The first is 0.135 with a standard deviation of 0.006. Their difference, 0.11, hardly varies.
    assert 0.1 < over_own < over_alone - 0.1


def test_the_backtest_refits_one_component_with_a_helper(page):
    summary = json.loads((page.folder / "backtest/summary.json").read_text())
    assert summary["n_components"] == len(summary["helpers"]) == len(summary["refits"]) == 1


def test_the_export_has_the_methods_that_the_page_names(page):
    methods = set(pd.read_csv(page.folder / "backtest/farms/synthetic_04/baselines.csv")["method"])
    assert methods == {"joint", "own_fleet", "alone", "persistence"}
    assert all(f"`{method}`" in section(page, "Export") for method in methods)


def test_the_page_lists_each_file_of_a_farm(page):
    files = [path.name for path in (page.folder / "results/farms/synthetic_04").iterdir()]
    assert files
    assert [name for name in files if f"`{name}`" not in section(page, "Result files")] == []
