"""The quick commands of CONTRIBUTING.md, run in the checkout."""

import re

import pytest

from tests.manual.pages import CHECKOUT, follow

pytestmark = pytest.mark.slow


def sources():
    """The code, which a formatter would rewrite, and what lies at the top, but for caches."""
    code = [*CHECKOUT.glob("flwr_vertical_gmm/**/*.py"), *CHECKOUT.glob("tests/**/*.py")]
    return {(path, hash(path.read_bytes())) for path in code} | set(CHECKOUT.glob("[!.]*"))


@pytest.fixture(scope="module")
def before():
    return sources()


@pytest.fixture(scope="module")
def page(before, tmp_path_factory):
    return follow("CONTRIBUTING.md", tmp_path_factory, folder=CHECKOUT)


def test_it_works_as_written(page):
    page.assert_it_works_as_written()


def test_it_leaves_the_checkout_as_it_was(before, page):
    assert sources() ^ before == set()


def test_the_search_finds_one_file_and_its_tests_pass(page):
    assert page.output_of("grep").split() == ["flwr_vertical_gmm/mixture/conditional.py"]
    assert re.search(r"\b\d+ passed", page.output_of("tests/mixture"))


def test_the_commands_that_are_not_run_name_real_scripts_and_markers(page):
    scripts, markers = re.findall(r"\.ci/[\w.]*\w", page.text), ("slow", "faults")
    assert scripts
    assert [each for each in scripts if not (CHECKOUT / each).exists()] == []
    project = (CHECKOUT / "pyproject.toml").read_text("utf-8")
    assert all(each in page.text and f'"{each}: ' in project for each in markers)
