from dataclasses import replace

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from flwr_vertical_gmm.cli.report import report
from flwr_vertical_gmm.cli.simulate import print_farm_table
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm, synthetic_weather
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.writing import clean_table, write_weather
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.forecasting.scoring.scorecard import Scorecard
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.report.page import read_run
from flwr_vertical_gmm.settings.layout import LayoutSettings, iso
from tests.forecasting.plain_fit import answer, blurred, fit, make_farms, save_results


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
    assert "<script>" not in page
    assert "Its gain comes from" in page
    assert "100.0 %" in page
    assert page.count("Fan chart of") == 1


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


def test_a_node_toml_beside_the_files_says_how_the_data_is_read(run_folder, names, tmp_path):
    """The export is in local time, and read as UTC it would show a heavy loss."""
    farm, name = make_farms(rows=1000)[1], "downwind"
    times = pd.to_datetime(farm.times + 10 * 3600, unit="s")
    pd.DataFrame({"time": times, "power_mw": farm.power}).to_csv(tmp_path / "a.csv", index=False)
    data = DataConfig("elsewhere.csv", read=ReadOptions(timezone="UTC+10"))
    node = NodeFolder.create(tmp_path / "node", name, None, NodeConfig(data=data))
    folder = run_folder / "farms" / file_name(names[1])
    model = FarmModel.load(folder / "model.npz")
    parts = (model.parts[0], model.parts[1]._replace(name=name))
    replace(model, name=name, parts=parts).save(node.model_file)
    files = ["--model", node.model_file, "--forecast", folder / "forecast.csv"]
    said = vgmm_report(*files, "--data", tmp_path / "a.csv", "--out", tmp_path / "page.html")
    assert "node.toml" in said
    gain = read_run(run_folder)[1][1].overall.over_persistence
    assert f">{gain}<" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_model_fitted_with_weather_is_not_scored_without_it(tmp_path):
    farm = replace(synthetic_farm(0, 14, 0), weather=synthetic_weather(0, 14, 0, 3600))
    forecasters, end = [Forecaster(farm)], iso(farm.times[250])
    models = fit(forecasters, LayoutSettings(start=iso(farm.times[0]), end=end), components=1)
    answers = blurred(answer(forecasters, models, farm.times[250:]))
    save_results(tmp_path, forecasters[0], models[0], answers)
    models[0].save(tmp_path / "model.npz")
    (tmp_path / "a.csv").write_text("".join(clean_table([farm])))
    write_weather(tmp_path / "runs.csv", farm.weather)
    files = ["--model", tmp_path / "model.npz", "--forecast", tmp_path / "forecast.csv"]
    files += ["--data", tmp_path / "a.csv", "--out", tmp_path / "page.html"]
    with pytest.raises(InputError, match="fitted with weather"):
        vgmm_report(*files)
    vgmm_report(*files, "--weather", tmp_path / "runs.csv", "--weather-delay", "1h")
    gain = Scorecard.load(tmp_path / "scores.json").overall.over_alone
    assert f">{gain}<" in (tmp_path / "page.html").read_text(encoding="utf-8")
