"""The researcher's first page, followed as its reader would."""

import re

import pandas as pd
import pytest

from tests.manual.pages import CHECKOUT, follow

pytestmark = pytest.mark.slow

CODE = CHECKOUT / "flwr_vertical_gmm/protocols/paper"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The reader works in a checkout. This folder stands in for one, so that none is written to."""
    folder = tmp_path_factory.mktemp("checkout")
    (folder / "experiments").symlink_to(CHECKOUT / "experiments")
    return follow("docs/paper.md", tmp_path_factory, folder=folder)


def test_it_works_as_written(page):
    page.assert_it_works_as_written()
    assert "<svg" in (page.folder / "runs/paper/report.html").read_text(encoding="utf-8")


def test_both_protocols_give_the_pooled_fit(page):
    (sweep,) = (page.folder / "multirun/equivalence").iterdir()
    rows = pd.read_csv(sweep / "gathered.csv", low_memory=False)
    parameters = rows[rows["quantity"].isin(["weights", "means", "covariances"])]
    largest = parameters.groupby("job")["value"].max()
    assert largest["paper"] < 1e-12 and largest["blind"] < 1e-6
    assert (sweep / "figure.png").exists()


def test_one_farm_finds_every_value_from_a_c_message(page):
    output = page.output_of("vgmm audit")
    assert re.search(r"One farm\s+invert a C message +11,928 +0\.00 \(0\.00\) +100 %", output)
    assert "Exit status 1" in output


def test_each_equations_step_is_in_the_file_named(page):
    lines = re.findall(r"^\|[^|]+\| `(\w+\.py)` \|([^|]+)\|", page.text, re.MULTILINE)
    assert len(lines) == 10
    for file, steps in lines:
        for step in re.findall(r"`(\w+)`", steps):
            assert f"@step\n    def {step}(" in (CODE / file).read_text(encoding="utf-8")
