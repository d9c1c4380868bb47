import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.forecasting.contributions import contributions
from flwr_vertical_gmm.forecasting.scoring.scorecard import Gain
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.blind.leaning import Exposure
from flwr_vertical_gmm.report import findings, write_report
from flwr_vertical_gmm.report.page import read_run, render

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# The report allows no script, so a page around it looks inside.
PROBE = """<!doctype html><meta charset="utf-8"><body><script>
function inspect(frame) {
  const page = frame.contentDocument, all = (query) => [...page.querySelectorAll(query)];
  document.body.textContent = JSON.stringify({
    sections: all("section").map((each) => each.id),
    names: all("#gain tbody th").map((each) => each.textContent),
    gains: all("#gain td.strong").map((each) => each.textContent),
    drawn: all("img").map((each) => each.naturalWidth > 0 && each.width > 200),
    scripts: all("script").length,
    overflows: [1200, 400].map((width) => {
      frame.width = width;
      return page.documentElement.scrollWidth - page.documentElement.clientWidth;
    }),
  });
}
</script><iframe onload="inspect(this)" width="1200" height="800" srcdoc="%s"></iframe>"""


@pytest.fixture(scope="module")
def page(run_folder, tmp_path_factory):
    copy = shutil.copytree(run_folder, tmp_path_factory.mktemp("page") / "run")
    return write_report(copy).read_text(encoding="utf-8")


def test_the_page_is_self_contained_and_says_what_is_synthetic_or_unconverged(page):
    assert set(re.findall(r'\b(?:src|href)="(\w+)', page)) == {"data"}
    assert "url(" not in page
    assert "Synthetic fleet: Joining cuts" in page
    assert "had not converged after 2 iterations" in page
    assert "2.5 MB" in page


@pytest.mark.slow
def test_chromium_draws_every_chart_and_shows_names_as_text(page, run_folder, names, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    assert browser, "This test needs Chromium on the PATH."
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE % html.escape(page), encoding="utf-8")
    command = [browser, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (os.name == "posix" and os.geteuid() == 0)
    done = subprocess.run(
        [*command, "--dump-dom", probe.as_uri()], capture_output=True, check=True, timeout=120
    )
    found = json.loads(
        html.unescape(re.search(r"<body>(.*)</body>", done.stdout.decode(), re.S)[1])
    )
    assert found == {
        "sections": [
            "gain",
            "help",
            "exposure",
            "fans",
            "reliability",
            "skill",
            "scores",
            "convergence",
            "traffic",
        ],
        "names": list(names),
        "gains": [str(card.overall.over_alone) for card in read_run(run_folder)[1]],
        "drawn": [True] * 5,
        "scripts": 0,
        "overflows": [0, 0],
    }


def test_the_matrix_and_each_farms_rows_and_notes_are_shown(page, run_folder):
    found = contributions(FarmModel.load(next(run_folder.glob("farms/*/model.npz"))))
    upwind, downwind = read_run(run_folder)[1]
    assert found.received[1] > 5 * found.received[0]
    assert f'<td class="strong">{100 * found.received[1]:.1f}</td>' in page
    assert f"<td>{upwind.training_rows}</td>" in page
    assert "&lt;b&gt;It grew." in render([replace(downwind, notes=["<b>It grew."])])


def test_each_owner_is_shown_what_its_neighbours_learn_with_names_as_text(page, run_folder):
    section = page[page.index('<section id="exposure">') :].partition("</section>")[0]
    assert section.count("<tr>") == 3 + 2 * 2
    told = Exposure(neighbour="<i>West", unguarded=0.21, added=0.125, guarded=0.4, over_time=0.36)
    shown = render(read_run(run_folder)[1][:1], exposures={"North": [told]})
    cells = re.findall(r"<t[hd][^>]*>(.*)</t[hd]>", shown.partition('id="exposure"')[2])[5:10]
    assert cells == ["<bdi>&lt;i&gt;West</bdi>", "0.21", "0.125", "0.40", "0.36"]


def test_a_farm_with_no_outcomes_is_listed_as_such(run_folder):
    scored, other = read_run(run_folder)[1]
    empty = replace(other, period=None, overall=None, horizons={}, excerpt=None)
    assert "No forecast has an outcome</td>" in render([scored, empty])
    assert "nothing to score" in render([empty])


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        (
            [0.05, 0.01],
            "cuts forecast error by 3.0 % on average. Of 2 farms, 1 clearly gains and none",
        ),
        (
            [-0.05, -0.03],
            "raises forecast error by 4.0 % on average. Of 2 farms, none clearly gains and 2",
        ),
        ([0.01, -0.01], "Of 2 farms, none clearly gains or loses."),
        ([0.01], "by 1.0 %, which is within the margin"),
        ([None], "nothing to improve"),
    ],
)
def test_the_headline_owns_up_to_losses_and_doubt(run_folder, shares, words):
    card = read_run(run_folder)[1][0]
    overalls = [replace(card.overall, over_own_fleet=Gain(share, 0.02)) for share in shares]
    assert words in findings.headline([replace(card, overall=each) for each in overalls], None)


def test_a_table_shows_a_spread_of_many_horizons(run_folder):
    card = replace(read_run(run_folder)[1][0], horizons=dict.fromkeys(range(1, 24)))
    assert findings.shown_horizons([card]) == [1, 8, 15, 23]
    assert list(map(findings.lead_time, (300, 4200, 5400, 10_800))) == [
        "5 min",
        "70 min",
        "1.5 h",
        "3 h",
    ]


def test_a_run_that_lacks_a_farms_scores_or_its_summary_is_refused(run_folder, tmp_path):
    copy = shutil.copytree(run_folder, tmp_path / "run")
    next(copy.glob("farms/*/scores.json")).unlink()
    with pytest.raises(InputError, match="holds no scores of the farm"):
        write_report(copy)
    (copy / "summary.json").write_text("{}")
    with pytest.raises(InputError, match="not a whole summary"):
        write_report(copy)
    with pytest.raises(InputError, match="Give a folder that vgmm simulate has written"):
        write_report(tmp_path)
