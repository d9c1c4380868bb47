"""What the owners create and edit: configurations, cards and certificates."""

import json
import os
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from flwr_vertical_gmm import FarmData, InputError, Policy
from flwr_vertical_gmm.cli.main import app
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy import certificates, gateway, node_check, node_service, status
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.cards import NodeCard
from flwr_vertical_gmm.deploy.coordinator_folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.local_federation import LocalFederation, exported
from flwr_vertical_gmm.deploy.node_config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node_folder import NodeFolder
from flwr_vertical_gmm.deploy.records import LastFit, Served
from flwr_vertical_gmm.secure.identity import Card

FROZEN = Path(__file__).parent / "fixtures" / "v1"
TEXT = (FROZEN / "node.toml").read_text()


@pytest.fixture
def federation(tmp_path):
    """Four parties' folders. Nothing is started."""
    rows = "".join(f"2024-01-01 {hour:02}:00,{hour}\n" for hour in range(24))
    (tmp_path / "north.csv").write_text("time,power_mw\n" + rows)
    data = DataConfig(str(tmp_path / "north.csv"), 30, read=ReadOptions(timezone="UTC+10"))
    return LocalFederation(tmp_path, {"north": data, "a": None, "b": None, "c": None}, Policy())


def loaded(tmp_path, content):
    path = tmp_path / "node.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return NodeConfig.load(path)


def checked(node):
    lines = []
    node_check.check(NodeFolder.open(node.path), lines.append, lines.append)
    return "\n".join(lines)


def test_the_first_format_still_reads():
    read = ReadOptions(timezone="Pacific/Auckland", stamps="end", missing=["-9999"])
    data = DataConfig("/srv/scada/output.csv", 90, None, read)
    assert NodeConfig.load(FROZEN / "node.toml") == NodeConfig("flower.example.com:9092", data=data)
    assert CoordinatorFolder(FROZEN).config.superlink_port == 9093
    card = NodeCard.load(FROZEN / "card.json")
    assert card.card == Card.load(FROZEN / "card.json")
    assert card.card.fingerprint == "1239 e724 bfdf 6b66 d038 b482 2820 2e16"
    assert Served.load(FROZEN) == Served(1_704_067_200, {"Te Āpiti": "It is offline."})
    assert LastFit.load(FROZEN).settings.layout.step == 3600
    assert status.model_line(CoordinatorFolder(FROZEN)).startswith("Model: 3 farms, 760 rows")


def test_any_text_and_every_limit_survive_the_configuration(tmp_path):
    read = ReadOptions(power='a "b"\n[policy]\nmin_rows = 0', extras=["{farm} ws"], sum=False)
    data = DataConfig("C:\\new\\it's #1.csv", 1.5, "file:x.csv", read)
    policy = Policy(("blind", "paper"), 2, 0.5, 7, 8, 9)
    assert all(getattr(policy, each.name) != each.default for each in fields(Policy))
    config = NodeConfig("[::1]:1", "x", "y", "z", data, policy)
    assert loaded(tmp_path, config.text()) == config
    assert loaded(tmp_path, replace(config, data=None).text()).data is None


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
        (":9092", "", "Write HOST:PORT"),
        ("format_version = 1", "format_version = 2", "later release"),
        ("format_version = 1", "", "lacks its format_version"),
    ],
)
def test_a_faulty_configuration_is_named(tmp_path, old, new, words):
    assert old in TEXT
    with pytest.raises(InputError, match=rf"node\.toml.*{words}"):
        loaded(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("text", ["https://a:1", "a:0", "a:65536", "0.0.0.0:9", "-a:1", "[1.2]:3"])
def test_an_unusable_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.of(text)


def test_keys_are_private_and_never_replaced(federation):
    node, coordinator = federation.nodes["north"], federation.coordinator
    keys = [node.path / "identity.json", node.path / "supernode.key", coordinator.key]
    assert not any(path.stat().st_mode & 0o077 for path in [node.path, coordinator.path, *keys])
    before = [path.read_bytes() for path in keys]
    with pytest.raises(InputError, match="not empty"):
        NodeFolder.create(node.path, "north", coordinator.authority, node.config)
    with pytest.raises(InputError, match="not empty"):
        CoordinatorFolder.create(coordinator.path, Address("localhost", 9092))
    assert [path.read_bytes() for path in keys] == before


def test_check_reads_the_data_in_its_stated_zone(federation):
    with gateway.serving(federation.coordinator):
        text = checked(federation.nodes["north"])
    assert "24 values, one every 3600 s, from 2023-12-31T14:00:00Z" in text
    assert f"{federation.nodes['b'].card.card.fingerprint}  b" in text
    assert "right certificate" in text
    assert "cannot be reached" in checked(federation.nodes["a"])


def test_check_names_every_problem_at_once(federation, tmp_path):
    node = federation.nodes["north"]
    (node.path / "node.toml").write_text(node.config.text().replace("\ntimezone", "\n#"))
    (node.roster / "a.json").unlink()
    (node.path / "supernode.key").chmod(0o644)
    node.authority.write_bytes(certificates.issue(Address("localhost", 1)).authority)
    with gateway.serving(federation.coordinator), pytest.raises(InputError) as error:
        checked(node)
    for words in ("chmod", "3 of the 4 cards", "zone", "does not match"):
        assert words in str(error.value)


def test_cards_are_admitted_all_or_none(federation, tmp_path):
    coordinator, north = federation.coordinator, federation.nodes["north"]

    def card(folder, name):
        node = NodeFolder.create(tmp_path / folder, name, coordinator.authority, north.config)
        return node.card.path_in(node.roster)

    new, twin = card("new", "../new"), card("twin", "North")
    with pytest.raises(InputError, match="name or a key of 'north'"):
        coordinator.admit([new, twin])
    assert len(coordinator.cards()) == 4
    coordinator.admit([new, new, north.card.path_in(north.roster)])
    assert sorted(each.card.name for each in coordinator.cards()) == ["../new", *"abc", "north"]
    written = json.loads(twin.read_text())
    for change in ({"supernode_key": north.card.supernode_key}, {"name": "South"}):
        twin.write_text(json.dumps(written | change))
        with pytest.raises(InputError, match=r"not the card that '\w+' signed"):
            coordinator.admit([twin])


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


@pytest.mark.parametrize("name", ["north", "power", 'a, "b" {farm}', "2"])
def test_a_local_farm_reads_exactly_what_was_exported(federation, tmp_path, name):
    generator = np.random.default_rng(0)
    power, wind = generator.uniform(0, 5000, 50), generator.uniform(0, 25, 50)
    power[[0, 7]], wind[9] = np.nan, np.nan
    times, extras = (
        1_700_000_400 + 600 * np.arange(50),
        {"Wind, m/s": wind, "3": wind + 1, "power": wind + 2},
    )
    farm = FarmData(name, times, power, 600, 5100, "kW", extras, wind > 20)
    config = NodeConfig("localhost:1", data=exported(farm, tmp_path / "own.csv", None))
    node = NodeFolder.create(tmp_path / "own", name, federation.coordinator.authority, config)
    (read,) = node.read(NodeFolder.open(node.path).config.data).farms
    assert (read.name, read.unit, read.step, read.capacity) == (name, "kW", 600, 5100)
    kept = np.isin(times, read.times)
    assert not np.isfinite(power[~kept]).any()
    np.testing.assert_array_equal(read.power, power[kept])
    np.testing.assert_array_equal(read.excluded, farm.excluded[kept])
    np.testing.assert_array_equal(list(read.extras.values()), [e[kept] for e in extras.values()])


def test_abandoned_shares_are_deleted_and_live_ones_kept(tmp_path):
    for purpose in ("fit", "forecast"):
        (tmp_path / "state" / purpose).mkdir(parents=True)
        (tmp_path / "state" / purpose / "journal").touch()
    os.utime(tmp_path / "state" / "fit", (0, 0))
    node_service.erase_abandoned(tmp_path)
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["forecast"]


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 1}'])
def test_a_damaged_record_is_named(tmp_path, content):
    shutil.copytree(FROZEN, tmp_path / "c")
    for name, record in (("served.json", Served), ("summary.json", LastFit)):
        (tmp_path / "c" / name).write_text(content)
        with pytest.raises(InputError, match=name):
            record.load(tmp_path / "c")
