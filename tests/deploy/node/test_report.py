"""`vgmm node report` reads a farm's data as its node does."""

import pandas as pd

from flwr_vertical_gmm.data.options import ReadOptions
from tests.deploy.node.farms import HOUR, NEXT, vgmm


def test_local_times_score_as_the_same_times_in_utc_do(farms):
    farms.forecast(NEXT, NEXT + 150 * HOUR)
    folder, page = farms.folder / "north", farms.folder / "page.html"
    local = vgmm("report", folder, "--out", page)
    assert local.exit_code == 0 and "north" in page.read_text()
    assert "--overwrite" in str(vgmm("report", folder, "--out", page).exception)

    table = pd.read_csv(folder / "output.csv", parse_dates=["time"])
    table.assign(time=table.time - pd.Timedelta(hours=10)).to_csv(folder / "utc.csv", index=False)
    farms.configure_data(file="utc.csv", read=ReadOptions(timezone="UTC"))
    assert vgmm("report", folder, "--out", page, "--overwrite").stdout == local.stdout


def test_a_node_without_forecasts_says_so(farms):
    assert "helper" in str(vgmm("report", farms.folder / "helper").exception)
    farms.farm().forecast_file.unlink()
    assert "no forecasts yet" in str(vgmm("report", farms.folder / "north").exception)
