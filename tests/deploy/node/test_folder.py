"""What a node's owner creates and edits: its configuration, its keys and its card."""

import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from filelock import FileLock
from typer.testing import CliRunner

from flwr_vertical_gmm import InputError, Policy
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy import certificates
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.node import check, service
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.membership import fingerprint_of
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig, TableConfig
from flwr_vertical_gmm.federation.runtime import launch
from flwr_vertical_gmm.secure.identity import Card
from tests.deploy.node.farms import vgmm

FROZEN = Path(__file__).parents[1] / "fixtures" / "v1"
TEXT = (FROZEN / "node.toml").read_text()


def loaded(tmp_path, content):
    path = tmp_path / "node.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return NodeConfig.load(path)


def checked(node):
    lines = []
    check.check(NodeFolder.open(node.path), lines.append, lines.append)
    return "\n".join(lines)


def test_the_first_format_still_reads():
    read = ReadOptions(timezone="Pacific/Auckland", stamps="end", missing=["-9999"])
    data = DataConfig("/srv/scada/output.csv", 90, None, read)
    assert NodeConfig.load(FROZEN / "node.toml") == NodeConfig("flower.example.com:9092", data=data)
    card = NodeCard.load(FROZEN / "card.json")
    assert card.card == Card.load(FROZEN / "card.json")
    assert card.card.fingerprint == "1239 e724 bfdf 6b66 d038 b482 2820 2e16"


def test_any_text_and_every_limit_survive_the_configuration(tmp_path):
    read = ReadOptions(power='a "b"\n[policy]\nmin_rows = 0', extras=["{farm} ws"], sum=False)
    data = DataConfig("C:\\new\\it's #1.csv", 1.5, "file:x.csv", read, {"2024-06-01": 2.5})
    numbers = {
        key: limit + 1 for key, limit in vars(Policy()).items() if type(limit) in (int, float)
    }
    others = {"min_threshold": 2, "min_component_rows": 8, "backfill_days": float("inf")}
    others |= {"trust_coordinator": False, "pinned": {"layout.horizons": [1, 3]}}
    others |= {"blur": 0.3, "min_error_left": 0.5, "repeatable": True, "max_forecast_numbers": 21}
    policy = Policy(("blind", "paper"), **numbers | others)
    unchanged = [key for key, usual in vars(Policy()).items() if getattr(policy, key) == usual]
    assert unchanged == ["max_forecast_numbers"]  # It is read, and no longer written.
    config = NodeConfig("[::1]:1", "x", "y", "z", data, policy)
    assert loaded(tmp_path, config.text()) == config
    assert loaded(tmp_path, replace(config, data=None).text()).data is None
    query = QueryConfig('SELECT "a"\n[policy]', "file:x", {"site": "a", "n": 0, "on": False})
    config = NodeConfig(data=DataConfig(sql=query), forecast_sql=TableConfig("t"), overdue_after=5)
    assert loaded(tmp_path, config.text()) == config


def test_each_example_in_the_configuration_works_once_its_comment_sign_is_gone(tmp_path):
    text = NodeConfig(data=DataConfig("x")).text().replace('file = "x"', "")
    text = re.sub(r"# availability = .*", "", text)  # A query is given in its place.
    config = loaded(tmp_path, re.sub(r"^# (\[[\w.]+\]$|[\w.\"-]+ = )", r"\1", text, flags=re.M))
    assert config.forecast_sql and config.data.sql and config.data.capacity_mw_from
    assert config.farms and config.owner
    assert (
        config.data.weather_read.timezone and config.policy.min_threshold and config.policy.pinned
    )


def test_each_limit_has_its_comment_and_stands_without_docstrings_too(tmp_path, monkeypatch):
    entries = NodeConfig().text().partition("[policy]\n")[2].strip().split("\n\n")
    assert len(entries) == len(vars(Policy())) - 1
    assert all(re.match(r"# [^=]+\n", each) for each in entries)
    monkeypatch.setattr(Policy, "__doc__", None)
    config = NodeConfig(policy=Policy(min_rows=7))
    assert loaded(tmp_path, config.text()) == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_on_windows_is_the_same(tmp_path, encoding):
    assert loaded(tmp_path, TEXT.replace("\n", "\r\n").encode(encoding)) == loaded(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("min_rows =", "min_row =", "no key 'policy.min_row'. Choose from: policy.min_rows"),
        ("[policy]", "", "no key 'data.read.protocols'"),
        ("min_rows = 200", "min_rows = -1", "policy.min_rows cannot be -1"),
        ("min_rows = 200", "min_rows = false", "policy.min_rows is no switch"),
        ("noise = 0.1", "noise = nan", "min_forecast_noise cannot be nan"),
        ("noise = 0.1", "noise = 0,1", "not valid TOML.*line"),
        ('"blind"', '"blond"', "blond"),
        ("= 90.0", '= "90 MW"', "data.capacity_mw cannot be '90 MW'"),
        ("= 90.0", "= 0", "capacity_mw cannot be 0"),
        ('"end"', '"middle"', "stamps cannot be 'middle'"),
        ("/srv/scada/output.csv", "C:\\new\\table.csv", "single quotes"),
        ('file = "/srv/scada/output.csv"', "", "data.file is missing"),
        ('# stage = "quantile"', 'stage = "lstm"', "stage cannot be 'lstm'"),
        ("= 90.0", '= 90.0\nweather_delay = "soon"', "weather_delay: 'soon' is not a duration"),
        ("[policy]", '[data.sql]\nquery = "SELECT 1"\n[policy]', "Keep one"),
        (":9092", "", "Write HOST:PORT"),
        ("format_version = 1", "format_version = 4", "later release"),
        ("format_version = 1", "", "lacks its format_version"),
    ],
)
def test_a_faulty_configuration_is_named(tmp_path, old, new, words):
    assert old in TEXT
    with pytest.raises(InputError, match=rf"node\.toml.*{words}"):
        loaded(tmp_path, TEXT.replace(old, new))


def test_check_reads_the_data_in_its_stated_zone(federation, superlink):
    text = checked(federation.nodes["north"])
    assert "24 values, one every 3600 s, from 2023-12-31T14:00:00Z" in text
    assert f"{federation.nodes['b'].card.card.fingerprint}  b" in text
    assert "right certificate" in text
    assert f"Federation: {fingerprint_of(federation.nodes['b'])}." in text


def test_check_shows_the_weather_and_the_dated_capacities(farms, tmp_path):
    rows = "".join(f"2024-02-01 06:00,2024-02-01 {hour:02}:00,{hour}\n" for hour in range(7, 20))
    (tmp_path / "north" / "runs.csv").write_text("issue_time,target_time,speed\n" + rows)
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    farms.configure_data(
        weather="runs.csv",
        weather_delay="6h",
        weather_read=ReadOptions(timezone="UTC+1"),
        capacity_mw_from={"2024-02-01": 90},
    )
    text = checked(farms.node())
    assert "Weather: 1 runs, the newest issued at 2024-02-01T05:00:00Z" in text
    assert "No weather run reaches the present" in text and "is not shared" in text
    assert ", 90 from 2024-0" in text
    assert farms.source().whole().farms[0].weather.delay == 6 * 3600
    farms.configure_data(stage="none")
    assert "The stage none makes no use of weather" in checked(farms.node())
    farms.configure_data(weather_read=ReadOptions())
    assert "under [data.weather_read]" in checked(farms.node())


def test_init_writes_each_option_and_a_new_nodes_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vgmm("init", "a", "--name", "a", "--data", "a.csv")
    data = NodeFolder.open(Path("a")).config.data
    assert (data.read.parts, data.share_implied, data.tracking) == ("most", True, True)
    options = ["--query", "SELECT 1", "--database", "file:url", "--forecast-table", "s.t"]
    options += ["--weather", "w", "--weather-delay", "6h", "--read", "weather:timezone=UTC"]
    options += ["--no-share-implied", "--no-tracking", "--read", "parts=all"]
    vgmm("init", "b", "--name", "b", *options)
    url = f"file:{tmp_path / 'url'}"
    data = DataConfig(
        read=ReadOptions(parts="all"),
        weather=str(tmp_path / "w"),
        weather_delay="6h",
        weather_read=ReadOptions(timezone="UTC"),
        tracking=False,
        sql=QueryConfig("SELECT 1", url),
    )
    expected = NodeConfig(
        data=data, policy=Policy(trust_coordinator=False), forecast_sql=TableConfig("s.t", url)
    )
    assert NodeFolder.open(Path("b")).config == expected


def test_check_names_every_problem_at_once(federation, superlink):
    node = federation.nodes["north"]
    (node.path / "node.toml").write_text(node.config.text().replace("\ntimezone", "\n#"))
    (node.roster / "a.json").unlink()
    (node.path / "supernode.key").chmod(0o644)
    node.authority.write_bytes(certificates.issue(Address("localhost", 1)).authority)
    with pytest.raises(InputError) as error:
        checked(node)
    for words in ("chmod", "3 of the 4 cards", "under [data.read]", "does not match"):
        assert words in str(error.value)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "Give a farm --data"),
        (["--helper", "--capacity", "3"], "no option for data"),
        (["--data", "x", "--read", "south:unit=kW"], "one farm"),
        (["--helper", "--name", "a\nb"], "cannot be named"),
        (["--helper", "--certificate", __file__], "not a certificate"),
    ],
)
def test_a_faulty_init_leaves_nothing(federation, tmp_path, arguments, words):
    usual = ["--name", "x", "--coordinator", "localhost:9092"]
    usual += ["--certificate", str(federation.coordinator.authority)]
    result = CliRunner().invoke(app, ["node", "init", str(tmp_path / "x"), *usual, *arguments])
    assert isinstance(result.exception, InputError)
    assert words in str(result.exception)
    assert not (tmp_path / "x").exists()


def test_abandoned_shares_are_deleted_and_live_ones_kept(tmp_path):
    for purpose in ("fit", "forecast"):
        (tmp_path / "state" / purpose).mkdir(parents=True)
        (tmp_path / "state" / purpose / "journal").touch()
    os.utime(tmp_path / "state" / "fit", (0, 0))
    service.erase_abandoned(tmp_path)
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["forecast"]


@pytest.mark.parametrize("flag", [[], ["--no-trust-coordinator"], ["--trust-coordinator"]])
def test_a_new_node_trusts_the_coordinator_only_if_told_to_and_says_so(farms, flag):
    trusts = flag == ["--trust-coordinator"]
    words = "trusts the coordinator" if trusts else "does not trust the coordinator"
    assert words in vgmm("init", farms.folder / "x", "--name", "x", "--helper", *flag).output
    assert farms.node("x").config.policy == Policy(trust_coordinator=trusts)
    assert words in vgmm("check", farms.folder / "x").output


def test_check_names_a_damaged_ledger_and_the_remedy_mends_it(farms):
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    before = checked(farms.node())
    (farms.folder / "north" / "ledger").write_bytes(b"?")
    with pytest.raises(InputError, match="vgmm node restored"):
        checked(farms.node())
    assert vgmm("rebuild-ledger", farms.folder / "north").exit_code == 0
    assert checked(farms.node()) == before
    (farms.folder / "north" / "ledger").write_bytes(b"?")
    assert vgmm("restored", farms.folder / "north").exit_code == 0
    assert "Ledger:" in checked(farms.node())


def test_check_reads_a_bought_forecast_and_its_remedy_works(farms):
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    farms.configure_data(stage="file:vendor.csv")
    with pytest.raises(InputError, match=r"vendor\.csv: there is no such file"):
        checked(farms.node())
    (farms.folder / "north/vendor.csv").write_text(
        "issue_time,lead,point\n2024-02-01 06:00,1,2.5\n"
    )
    with pytest.raises(InputError, match=r'timezone = "ZONE" under \[data.forecast_read\]'):
        checked(farms.node())
    farms.configure_data(forecast_read=ReadOptions(timezone="UTC+1"))
    text = checked(farms.node())
    assert "the newest was issued at 2024-02-01T05:00:00Z" in text and "read as hours" in text


def test_the_manuals_backup_is_restored_with_its_ledger(farms, tmp_path_factory):
    north, archive = farms.folder / "north", tmp_path_factory.mktemp("backup") / "north.tar.gz"
    farms.configure(coordinator=f"127.0.0.1:{launch.free_port()}")
    farms.forecast()
    before = farms.node().client().ledger_report()
    subprocess.run(["tar", "-czf", archive, "north"], cwd=farms.folder, check=True)
    shutil.rmtree(north)
    subprocess.run(["tar", "-xzpf", archive], cwd=farms.folder, check=True)
    with FileLock(farms.node().lock):
        assert "Stop it first" in str(vgmm("restored", north).exception)
    assert "count as used up" in vgmm("restored", north).output
    after = farms.node().client().ledger_report()
    assert (after[0], after[-1]) == (before[0], before[-1])
    assert vgmm("check", north).exit_code == 0
