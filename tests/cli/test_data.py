import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from flwr_vertical_gmm.cli.main import main
from flwr_vertical_gmm.data.datasets import new_zealand
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_farm
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.notices import Suspicion

PERIODS = ",".join(f"TP{number}" for number in range(1, 51))
HEADER = f"Site_Code,POC_Code,Nwk_Code,Gen_Code,Fuel_Code,Tech_Code,Trading_Date,{PERIODS}\n"


def made_up(day):
    plants = [("A", "West_Wind", "Wind"), ("B", "West_Wind", "Wind"), ("C", "dam", "Hydro")]
    rows = (f"S,{poc},N,{name},{fuel},{fuel},{day}{',500' * 48},,\n" for poc, name, fuel in plants)
    return (HEADER + "".join(rows)).encode()


@pytest.fixture
def server(monkeypatch):
    """Serves `files` on loopback, after answering with each of `failures`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            body = server.files.get(self.path[1:], b"")
            failure = server.failures.pop(0) if server.failures else None
            self.send_response(failure if isinstance(failure, int) else 200 if body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:10] if failure == "cut" else body)

        def log_message(self, *_):
            pass

    monkeypatch.setattr(new_zealand, "_PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {"202301_Generation_MD.csv": made_up("2023-01-31")}
        server.failures, server.requests = [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def vgmm_data(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["vgmm", "data", *arguments, "--out", str(tmp_path)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def nz(vgmm_data):
    def run(source, first="2023-01", last=None):
        return vgmm_data("nz", "--from", first, "--to", last or first, "--source", str(source))

    return run


@pytest.mark.parametrize(("month", "periods"), [("2023-04", 1442), ("2023-09", 1438)])
def test_real_months_equal_the_reference(real_data, server, nz, tmp_path, month, periods):
    server.files = {path.name: path.read_bytes() for path in (real_data / "nz/monthly").iterdir()}
    assert nz(server.url, month)[0] == 0
    for name, length in (("half_hourly.csv.gz", periods), ("hourly.csv", periods // 2)):
        built, reference = (
            pd.read_csv(folder / name, index_col=0) for folder in (tmp_path, real_data / "nz")
        )
        expected = reference.loc[built.index.str.replace(":00Z", "Z")].dropna(axis=1, how="all")
        assert (len(built), list(built)) == (length, list(expected))
        assert (built.to_numpy() == expected.to_numpy()).all()
    assert (tmp_path / "capacities.csv").read_text() == (
        real_data / "nz/capacities.csv"
    ).read_text()


def test_retries_then_caches_and_attributes(server, nz, tmp_path):
    server.failures = [503, "cut"]
    code, text = nz(server.url)
    assert (code, server.requests) == (0, 3)
    assert "[1/1] 2023-01 downloaded" in text
    assert "CC BY 4.0" in (tmp_path / "ATTRIBUTION.txt").read_text()
    (farm,) = load_fleet(tmp_path / "hourly.csv", tmp_path / "capacities.csv").farms
    assert (farm.name, farm.capacity, farm.power.tolist()) == ("west_wind", 142.6, [2.0] * 24)
    assert "from the cache" in nz(server.url)[1]
    assert server.requests == 3


def test_a_damaged_cache_is_fetched_again(server, nz, tmp_path):
    (tmp_path / "monthly").mkdir()
    (tmp_path / "monthly/202301_Generation_MD.csv").write_bytes(made_up("2023-01-31")[:-40])
    assert (nz(server.url)[0], server.requests) == (0, 1)


@pytest.mark.parametrize(
    ("failures", "body", "requests", "message"),
    [
        ([503] * 9, b"x", 3, "answered 503"),
        ([], b"", 1, "may not be published"),
        ([], b"<html>Sign in</html>", 1, "no usable Generation_MD file"),
        ([], made_up("2023-02-01"), 1, "not the whole Generation_MD file of 2023-01"),
    ],
)
def test_a_failure_leaves_no_file(server, nz, tmp_path, failures, body, requests, message):
    server.failures, server.files["202301_Generation_MD.csv"] = failures, body
    code, text = nz(server.url)
    assert (code, server.requests) == (2, requests)
    assert message in text
    assert not list(tmp_path.rglob("*.*"))


def test_a_folder_of_files_joins_its_months(nz, tmp_path):
    (tmp_path / "202301_Generation_MD.csv").write_bytes(made_up("2023-01-31"))
    assert "202302_Generation_MD.csv: there is no such file" in nz(tmp_path, last="2023-02")[1]
    (tmp_path / "202302_Generation_MD.csv").write_bytes(made_up("2023-02-01"))
    assert nz(tmp_path, last="2023-02")[0] == 0
    assert load_fleet(tmp_path / "hourly.csv").farms[0].power.tolist() == [2.0] * 48


@pytest.mark.parametrize(
    ("first", "last", "message"),
    [
        ("2023-1", None, "Write a month"),
        ("2023-02", "2023-01", "Swap"),
        ("2023-01", "9023-01", "Give"),
    ],
)
def test_bad_months(nz, tmp_path, first, last, message):
    code, text = nz(tmp_path, first, last)
    assert code == 2
    assert message in text


def test_the_synthetic_files_hold_the_simulations_fleet(vgmm_data, tmp_path):
    code, text = vgmm_data("synthetic", "--farms", "3", "--days", "60", "--seed", "5")
    assert code == 0 and "These farms are synthetic" in text
    made = [synthetic_farm(index, 60, 5) for index in range(3)]
    for source in ("hourly.csv", "farms"):
        fleet = load_fleet(tmp_path / source, tmp_path / "capacities.csv")
        assert [each for each in fleet.notices if isinstance(each, Suspicion)] == []
        for farm, expected in zip(fleet.farms, made, strict=True):
            assert (farm.name, farm.capacity) == (expected.name, expected.capacity)
            assert (farm.times == expected.times).all() and (farm.power == expected.power).all()


def test_synthetic_files_replace_nothing(vgmm_data, tmp_path):
    (tmp_path / "capacities.csv").write_text("mine")
    code, text = vgmm_data("synthetic", "--days", "2")
    assert code == 2 and "Give --out another folder" in " ".join(text.split())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("option", ["--farms=1", "--days=0", "--days=999999", "--seed=-1"])
def test_a_bad_synthetic_fleet_is_refused(vgmm_data, tmp_path, option):
    assert vgmm_data("synthetic", option)[0] == 2
    assert not list(tmp_path.iterdir())
