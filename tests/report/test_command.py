import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from flwr_vertical_gmm.cli.farm_table import print_farm_table
from flwr_vertical_gmm.cli.report import report
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.report.run import read_run
from tests.forecasting.plain_fit import make_farms


def vgmm_report(*arguments):
    app = typer.Typer()
    app.command()(report)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


@pytest.fixture
def own_files(run_folder, names, tmp_path):
    """The second farm's options, given the first of its rows that its export holds."""

    def options(first=0):
        farm, folder = make_farms(rows=1000)[1], run_folder / "farms" / file_name(names[1])
        times = pd.to_datetime(farm.times, unit="s", utc=True)
        export = pd.DataFrame({"time": times, "power_mw": farm.power})[first:]
        export.to_csv(tmp_path / "export.csv", index=False)
        files = ["--model", folder / "model.npz", "--forecast", folder / "forecast.csv"]
        return [*files, "--data", tmp_path / "export.csv", "--out", tmp_path / "page.html"]

    return options


def test_a_deployed_farm_finds_the_same_gains_from_its_own_files(own_files, run_folder, tmp_path):
    assert "beyond the margin of error" in vgmm_report(*own_files())
    page, card = (tmp_path / "page.html").read_text(encoding="utf-8"), read_run(run_folder)[1][1]
    for each in (card.overall, *card.horizons.values()):
        assert f">{each.over_alone}<" in page
    assert f">{card.overall.over_persistence}<" in page
    assert "alert" not in page


def test_data_that_lacks_the_training_period_is_refused(own_files):
    with pytest.raises(InputError, match="does not cover the model's training period"):
        vgmm_report(*own_files(first=700))


def test_a_page_is_replaced_only_when_asked(run_folder, tmp_path):
    page = tmp_path / "page.html"
    page.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        vgmm_report(run_folder, "--out", page)
    assert page.read_text() == "mine"
    assert "Synthetic fleet" in vgmm_report(run_folder, "--out", page, "--overwrite")
    assert 'id="traffic"' in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("arguments", [[], ["--model", "m.npz"], ["run", "--data", "d.csv"]])
def test_the_two_ways_are_not_mixed(arguments, tmp_path):
    with pytest.raises(InputError, match="Give either"):
        vgmm_report(*arguments, "--out", tmp_path / "page.html")


def test_the_closing_table_gives_each_gain_and_keeps_names_as_text(run_folder, capsys):
    print_farm_table(run_folder)
    printed = capsys.readouterr().out
    for card in read_run(run_folder)[1]:
        assert str(card.overall.over_alone) in printed
    assert "[red]" in printed
    assert "\x1b" not in printed
    assert "Synthetic fleet" in printed
