"""`vgmm node init` and `node.toml` for an owner of several farms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flwr_vertical_gmm import InputError
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.deploy.node.config import DataConfig, NodeConfig
from flwr_vertical_gmm.deploy.node.farm_source import sources_of
from flwr_vertical_gmm.deploy.node.folder import NodeFolder
from flwr_vertical_gmm.deploy.node.sql.settings import QueryConfig
from tests.deploy.node.farms import vgmm

FROZEN = Path(__file__).parents[1] / "fixtures" / "v2" / "node.toml"
TIMES = pd.Index([f"2024-01-01T{hour:02}:00Z" for hour in range(12)], name="time")
POWER = pd.DataFrame(
    {"hill": np.arange(12.0), "Te Āpiti": np.arange(12.0)[::-1], "a, b": np.arange(12.0) % 5}, TIMES
)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wide(table):
    table.assign(**{"wind speed (m/s)": 7.5}).to_csv("export.csv")
    return "export.csv"


def long(table):
    rows = table.reset_index().melt("time", var_name="farm", value_name="power_mw")
    rows.to_csv("export.csv", index=False)
    return "export.csv"


def a_file_each(table):
    Path("export").mkdir(exist_ok=True)
    for name in POWER:
        Path("export", f"{name}.csv").unlink(missing_ok=True)
    for name, column in table.items():
        column.rename("power_mw").to_csv(f"export/{name}.csv")
    return "export"


def init(*arguments, name="owner"):
    return vgmm("init", "node", "--name", name, "--unit", "MW", *arguments)


def farms():
    return NodeFolder.open(Path("node")).farms


def read(name):
    return sources_of(farms())[name].whole().farms[0]


@pytest.mark.parametrize("export", [wide, long, a_file_each])
def test_one_export_sets_up_every_farm_and_none_gets_a_sisters_series(export):
    said = init("--data", export(POWER)).output
    assert sorted(farms()) == sorted(POWER)
    assert "Farms: 3" in said and (export is not wide or "not from 'wind speed (m/s)'" in said)
    for name, column in POWER.items():
        assert read(name).power.tolist() == column.tolist()
    export(POWER[["hill"]])
    assert read("hill").power.tolist() == POWER.hill.tolist()
    with pytest.raises(InputError, match=r"no farm 'Te Āpiti'.*\[farms.\"Te Āpiti\".read\]"):
        read("Te Āpiti")


@pytest.mark.parametrize("export", [wide, long, a_file_each])
@pytest.mark.parametrize("bad", [np.nan, "#REF!", [*range(5), *["broken"] * 7]])
def test_one_farms_bad_values_cost_its_sister_nothing(export, bad):
    init("--data", export(POWER[["hill", "a, b"]]))
    export(POWER[["hill"]].assign(**{"a, b": bad}))
    assert read("hill").power.tolist() == POWER.hill.tolist()
    with pytest.raises(InputError):
        read("a, b")


@pytest.mark.parametrize("export", [wide, long])
def test_a_bad_cell_hides_no_farm_from_init(export):
    said = init("--data", export(POWER.assign(hill=[*range(11), "broken"]))).output
    assert sorted(farms()) == sorted(POWER)
    assert "Farm 'hill' cannot be read yet" in said


def test_some_farms_are_taken_with_their_capacities_options_and_weather():
    Path("mw.csv").write_text("farm,capacity_mw,from\nhill,20,\nhill,30,2024-01-01\nother,9,\n")
    runs = [f'"a, b",{TIMES[0]},{time},{k}\n' for k, time in enumerate(TIMES)]
    Path("runs.csv").write_text("farm,issue_time,target_time,speed\n" + "".join(runs))
    options = ["--capacities", "mw.csv", "--weather", "runs.csv", "--read", "hill:stamps=end"]
    said = init("--data", wide(POWER), "--farms", 'hill, "a, b"', *options, name="hill").output
    assert "no capacity for 'a, b'" in said and "no runs for 'hill'" in said
    hill, other = read("hill"), read("a, b")
    assert (hill.capacity, hill.capacity_changes) == (20, ((1_704_067_200, 30),))
    assert (hill.weather, other.capacity, len(other.weather.issue_times)) == (None, None, 12)
    assert hill.times[0] == other.times[0] - 3600
    outputs = [str(farm.output.relative_to(Path.cwd())) for farm in farms().values()]
    assert outputs == ["node/output", "node/output/farms/a%2C b"]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("hill", []), ("x", ["--power", "hill"]), ("x", ["--farm", "hill"])],
)
def test_what_meant_one_farm_still_does(name, arguments):
    init("--data", wide(POWER), *arguments, name=name)
    assert [farm.table for farm in farms().values()] == ["data"]
    assert read(name).power.tolist() == POWER.hill.tolist()


def test_turbines_become_farms_only_if_that_is_asked_for():
    export = wide(POWER.set_axis(["WTG01", "WTG02", "WTG03"], axis=1))
    assert "give --farms or --all-farms" in init("--data", export).output
    assert list(farms()) == ["owner"]
    Path("node").rename("first")
    init("--data", export, "--all-farms")
    assert list(farms()) == ["WTG01", "WTG02", "WTG03"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--farms", "hill,dale"], "no farm 'dale'. Give --farms some of: 'hill'"),
        (["--farms", " ,"], "--farms is empty"),
        (["--farms", "hill,HILL"], "have one name"),
        (["--farms", "hill", "--capacity", "3"], "--capacities in place of"),
        (["--farms", "hill", "--read", "dale:unit=kW"], "none of the farms"),
    ],
)
def test_a_faulty_init_leaves_nothing(arguments, words):
    assert words in str(init("--data", wide(POWER), *arguments).exception)
    assert not Path("node").exists()


def test_init_makes_no_keys_for_two_farms_of_one_series():
    refused = init("--data", wide(POWER), "--farms", "hill,x", "--read", "x:farm=hill")
    assert "read the same series" in str(refused.exception) and not list(Path("node").iterdir())


def test_a_lone_farm_that_the_data_or_the_capacities_lack_gets_the_remedy():
    Path("mw.csv").write_text("farm,capacity_mw\nhill,20\n")
    lone = ["--data", wide(POWER[["hill"]]), "--capacities", "mw.csv"]
    assert "--all-farms" in str(init(*lone).exception)
    assert "hill: 20 MW" in init(*lone, "--all-farms").output
    Path("node").rename("first")
    assert "finds no such farm" in init("--data", wide(POWER), "--capacity", "90").output


def test_check_says_what_each_farm_reads_and_finds_one_column_read_twice():
    own = ["--read", "x:farm=a, b", "--read", "y:power=hill"]
    vgmm("init", "node", "--name", "owner", "--data", wide(POWER), "--farms", "hill,x,y", *own)
    result = vgmm("check", "node")
    assert result.output.count("It reads") == result.output.count("It reads 'a, b'") == 1
    assert result.output.count("read in MW") == 1
    assert str(result.exception).count("same series") == 1
    assert "'hill' and 'y' read the same series" in str(result.exception)


def test_the_second_format_reads():
    config = NodeConfig.load(FROZEN)
    assert (config.owner, config.data.capacity_mw) == ("Ngā Hau Ltd", 60)
    assert list(config.farms) == ["south", "Te Āpiti"]
    south, apiti = config.farms.values()
    assert (south.read.farm, south.capacity_mw_from) == ("S1", {"2024-06-01": 50})
    assert (apiti.sql.parameters, apiti.stage, apiti.tracking) == ({"site": "TA"}, "arcsine", False)


def test_the_third_format_reads():
    config = NodeConfig.load(FROZEN.parents[1] / "v3" / "node.toml")
    assert (config.data.min_history, config.farms["south"].min_history) == (0.75, 0)
    assert NodeConfig.load(FROZEN).data.min_history == 0.75


@pytest.mark.parametrize("data", [None, DataConfig("x.csv")])
def test_any_name_survives_the_configuration(data):
    one = DataConfig("a", 1.5, read=ReadOptions(sum=False), capacity_mw_from={"2024-06-01": 2.5})
    other = DataConfig(sql=QueryConfig("SELECT 1", parameters={"n": 0}), tracking=False)
    config = NodeConfig(data=data, farms={'../a.b "c"]': one, "#": other})
    Path("node.toml").write_text(config.text())
    assert NodeConfig.load(Path("node.toml")) == config


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[farms.b]\nfile = "x"\ncapacity_mw = 0', r"under \[farms.b\], capacity_mw cannot be 0"),
        ('[farms.b]\nfile = "x"\nread.zone = "UTC"', "no key 'farms.b.read.zone'"),
        ('[farms."b c"]', 'farms."b c".file is missing'),
        ('[farms]\nfile = "x"', r"Write \[farms.NAME\]"),
        ('[[farms]]\nfile = "x"', r"Write \[farms.NAME\]"),
        ("[farms.Te Rere Hau]", "has spaces, dots or accents needs straight quotes"),
        ("[farms.b]\n[farms.b]", "there twice"),
        ('[farms.b]\nfile = "../export.csv"\nread.farm = "Hill"', r"\[farms.b\] read the same"),
        ('[farms." b"]\nfile = "x"', "cannot be named ' b'"),
        ('[farms.HILL]\nfile = "x"', r"\[data\] is the farm 'hill', and so is \[farms.HILL\]"),
    ],
)
def test_a_faulty_farm_is_named(text, words):
    init("--data", wide(POWER), name="hill")
    with Path("node/node.toml").open("a") as file:
        file.write(f"\n{text}\n")
    with pytest.raises(InputError, match=rf"node\.toml.*{words}"):
        farms()
