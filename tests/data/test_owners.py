import pandas as pd
import pytest

from flwr_vertical_gmm import DataSettings, InputError, Settings
from flwr_vertical_gmm.simulation import fleet

FARMS = [f"synthetic_0{number}" for number in range(1, 5)]
OWNED = dict(zip(FARMS, ["Acme, Inc.", FARMS[1], "Acme, Inc.", "Süd"], strict=True))
TABLE = pd.DataFrame({"Owner": OWNED.values(), "MW": 40, "Wind farm": FARMS}).drop(1)


@pytest.fixture
def owners(tmp_path):
    def read(text=None, given=None, farms=4, **data):
        if text is not None:
            (tmp_path / "o.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
            data["owners"] = str(tmp_path / "o.csv")
        return fleet.load(Settings(DataSettings(farms=farms, days=2, **data)), None, given).owners

    return read


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(index=False),
        TABLE.to_csv(sep=";").encode("utf-16"),
        TABLE.to_csv(sep="\t", index=False, lineterminator="\r\n").encode("cp1252"),
        TABLE.to_parquet(),
        "Farms and owners, 2024\n\n" + TABLE.to_csv(sep=";", index=False) + ";;\n# The end\n",
        TABLE.to_csv(index=False).replace("synthetic_", " Synthetic "),
        pd.concat([TABLE, TABLE]).to_csv(index=False),
    ],
    ids=range(7),
)
def test_the_table_reads_alike_however_it_was_saved(owners, text):
    assert list(owners(text).items()) == list(OWNED.items())


def test_a_workbook_and_a_mapping_give_the_same(owners, tmp_path):
    with pd.ExcelWriter(tmp_path / "o.xlsx") as book:
        TABLE[["MW"]].to_excel(book, sheet_name="Other")
        TABLE.to_excel(book, sheet_name="Owners", startrow=2)
    assert owners(owners=str(tmp_path / "o.xlsx")) == OWNED
    assert owners(given=OWNED) == owners(given=pd.Series(OWNED)) == OWNED


def test_the_table_may_list_farms_that_the_run_leaves_out(owners, tmp_path):
    first = {farm: OWNED[farm] for farm in FARMS[:2]}
    assert owners(TABLE.to_csv(), farms=2) == first
    times = pd.date_range("2024", periods=3, freq="h", tz="UTC", name="time")
    pd.DataFrame(1.5, times, FARMS).to_csv(tmp_path / "farms.csv")
    assert owners(TABLE.to_csv(), farms=2, source=str(tmp_path / "farms.csv")) == first


def test_the_table_may_lie_among_the_farms_files(owners, tmp_path):
    times = pd.date_range("2024", periods=3, freq="h", tz="UTC", name="time")
    for farm in FARMS:
        pd.Series(1.5, times, name="power").to_csv(tmp_path / f"{farm}.csv")
    assert owners(TABLE.to_csv(), source=str(tmp_path)) == OWNED


def test_an_owner_may_have_the_name_of_one_of_its_farms(owners):
    assert [*owners(given={FARMS[1]: FARMS[0]}).values()] == [FARMS[0], FARMS[0], *FARMS[2:]]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("synthetik_01,a", "line 2: the data has no farm 'synthetik_01'"),
        ("synthetic_01,a\nSynthetic 01,b", "line 3: 'Synthetic 01' has two owners, 'a', 'b'"),
        ("synthetic_01,a\nsynthetic_02,", "line 3: 'synthetic_02' has no owner"),
        ("synthetic_01,a\nsynthetic_02", "line 3: 'synthetic_02' has no owner"),
        (",a", "line 2: it names no farm"),
        ("synthetic_01,Acme\nsynthetic_02,ACME", "'ACME', 'Acme' are spelled nearly alike"),
        ("synthetic_01,Acme Inc\nsynthetic_02,Acme Inc.\u200b", "spelled nearly alike"),
        ("synthetic_01,\x1b[32mAcme", "holds a control character"),
        ("synthetic_01,Synthetic_02", "'Synthetic_02', 'synthetic_02' are spelled nearly alike"),
        ("synthetic_01,synthetic_02\nsynthetic_02,b", "has the name of a farm that belongs to 'b'"),
        ("synthetic_01,Acme, Inc.", "line 2: it has more cells"),
        ("\n".join(f"{farm},a" for farm in FARMS), "All 4 farms belong to 'a'"),
        ("", "no lines below the header"),
    ],
)
def test_a_doubtful_table_is_refused(owners, lines, words):
    with pytest.raises(InputError, match=words):
        owners(f"farm,owner\n{lines}\n")


@pytest.mark.parametrize(
    ("text", "given", "words"),
    [
        ("synthetic_01,a\n", None, "no line names the columns farm and owner"),
        (None, {"Acme": FARMS[:2]}, "The owner of 'Acme' is not a text"),
        (None, ["Acme"], "owners cannot be a list"),
        (None, {FARMS[0]: " "}, "has no owner"),
        (TABLE.to_csv(), OWNED, "given twice"),
    ],
)
def test_owners_in_another_form_are_refused(owners, text, given, words):
    with pytest.raises(InputError, match=words):
        owners(text, given)
