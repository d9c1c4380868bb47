import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import ReadOptions, parse_read_options
from flwr_vertical_gmm.data.wording import (
    FLAGS,
    NO_OPTIONS,
    from_settings,
    node_toml,
    option,
    worded,
)
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    CLEAN,
    VIENNA,
    remedies,
    timed,
    told,
    valued,
)

STATED = [
    ("timezone", "UTC+01:00"),
    ("sum", "true"),
    ("step", "300"),
    ("missing", 'it\'s "off" $(now)'),
    ("decimal", ","),
]


@pytest.mark.parametrize(("key", "value"), STATED)
def test_each_wording_can_be_pasted(key, value):
    meant = parse_read_options([f"{key}={value}"])[0]
    assert eval(option(key, value)) == meant
    assert eval(f"dict({option(key, value, farm='a b')})") == {"farm_options": {"a b": meant}}
    with worded(node_toml("data")):
        line = option(key, value).removesuffix(" under [data.read]")
    assert ReadOptions(**tomllib.loads(line)) == meant
    with worded(FLAGS):
        flag, item = shlex.split(option(key, value, farm="a b"))
    assert (flag, parse_read_options([item])[1]) == ("--read", {"a b": meant})


def test_no_message_spells_a_flag_itself():
    package = Path(limits.__file__).parent
    flag = re.compile(r"--(?:read|time|power|unit|farm)")
    found = [path.name for path in package.rglob("*.py") if flag.search(path.read_text())]
    assert found == ["wording.py"]


def test_a_file_that_takes_no_options_says_so(write):
    with pytest.raises(InputError, match="change the file itself"), worded(NO_OPTIONS):
        load_fleet(write(valued("1,234", "12")))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (valued("1", "2", "about 3"), []),
        (valued("1", "2", "inf"), []),
        (valued("1", "-9999", "3"), []),
        (valued("1", "-999,9", "3,5"), []),
        (valued("1", "1e20", "3"), []),
        (valued("1,234", "12"), []),
        (timed("01/02/2024 00:00", "01/02/2024 01:00"), []),
        (timed("2024-07-01 00:00 CET", "2024-07-01 01:00 CET"), []),
        (timed(*(f"2024-10-27 0{h}:00" for h in (3, 2, 0, 4, 2, 1))), [VIENNA]),
        (timed(*(np.datetime64("2024-01-01T00:00") + np.r_[0:1200:60, 1200:2400:15])), []),
        (CLEAN.replace("north", "\u00f8\u00e6").encode("cp1252"), ["encoding=klingon"]),
    ],
)
def test_every_remedy_in_a_refusal_works(read, refusal, text, options):
    found = remedies(refusal(text, *options))
    assert found
    for remedy in found:
        fleet = read(text, *options, remedy)
        assert np.isfinite(fleet.farms[0].power).any()
        assert not told(fleet, "had no effect")


def test_options_from_settings_are_named_as_settings_unless_they_were_flags():
    with from_settings():
        assert option("sum", "true", farm="a") == "'a:sum=true' in data.read"
    with worded(FLAGS), from_settings():
        assert option("sum", "true") == "--read sum=true"
