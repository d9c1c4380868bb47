"""What the owners create and edit: configurations, cards and certificates."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm import FarmData, InputError, Policy
from flwr_vertical_gmm.data.datasets.synthetic import synthetic_weather
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.address import Address
from flwr_vertical_gmm.deploy.coordinator import status
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.records import LastFit, Served
from flwr_vertical_gmm.deploy.local.farm_files import exported
from flwr_vertical_gmm.deploy.local.federation import LocalFederation
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.farm_source import sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder

FROZEN = Path(__file__).parent / "fixtures" / "v1"


@pytest.fixture
def federation(tmp_path):
    """Four parties' folders. Nothing is started."""
    rows = "".join(f"2024-01-01 {hour:02}:00,{hour}\n" for hour in range(24))
    (tmp_path / "north.csv").write_text("time,power_mw\n" + rows)
    data = DataConfig(str(tmp_path / "north.csv"), 30, read=ReadOptions(timezone="UTC+10"))
    return LocalFederation(tmp_path, {"north": data, "a": None, "b": None, "c": None}, Policy())


def test_a_coordinator_on_the_superlink_of_others_still_reads():
    config = CoordinatorFolder(FROZEN.with_name("v2")).config
    assert (config.address, config.control_address) == (
        "flower.example.com:8000",
        ("10.0.0.5", 8000),
    )


def test_the_first_format_still_reads():
    assert CoordinatorFolder(FROZEN).config.superlink_port == 9093
    assert Served.load(FROZEN) == Served(
        1_704_067_200, {"Te Āpiti": "It is offline."}, 1_704_067_200
    )
    assert LastFit.load(FROZEN).settings.layout.step == 3600
    assert status.model_line(CoordinatorFolder(FROZEN)).startswith("Model: 3 farms, 760 rows")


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


@pytest.mark.parametrize("name", ["north", "power", 'a, "b" {farm}', "2"])
def test_a_local_farm_reads_exactly_what_was_exported(federation, tmp_path, name):
    generator = np.random.default_rng(0)
    power, wind = generator.uniform(0, 5000, 50), generator.uniform(0, 25, 50)
    power[[0, 7]], wind[9] = np.nan, np.nan
    times, extras = (
        1_700_000_400 + 600 * np.arange(50),
        {"Wind, m/s": wind, "3": wind + 1, "power": wind + 2},
    )
    changes, weather = ((int(times[30]), 7000.0),), synthetic_weather(0, 2, 0, 1800)
    farm = FarmData(name, times, power, 600, 5100, "kW", extras, wind > 20, True, changes, weather)
    config = NodeConfig("localhost:1", farms={name: exported(farm, tmp_path / "own.csv", None)})
    node = NodeFolder.create(tmp_path / "own", name, federation.coordinator.authority, config)
    (read,) = sources_of(NodeFolder.open(node.path).farms)[name].whole().farms
    assert (read.name, read.unit, read.step, read.capacity) == (name, "kW", 600, 5100)
    assert (read.capacity_changes, read.partial_intervals) == (changes, True)
    assert (read.weather.delay, read.share_implied) == (1800, True)
    np.testing.assert_equal(dict(read.weather.columns), dict(weather.columns))
    kept = np.isin(times, read.times)
    assert not np.isfinite(power[~kept]).any()
    np.testing.assert_array_equal(read.power, power[kept])
    np.testing.assert_array_equal(read.excluded, farm.excluded[kept])
    np.testing.assert_array_equal(list(read.extras.values()), [e[kept] for e in extras.values()])


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 1}'])
def test_a_damaged_record_is_named(tmp_path, content):
    shutil.copytree(FROZEN, tmp_path / "c")
    for name, record in (("served.json", Served), ("summary.json", LastFit)):
        (tmp_path / "c" / name).write_text(content)
        with pytest.raises(InputError, match=name):
            record.load(tmp_path / "c")
