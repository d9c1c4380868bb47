"""Every call that release 0.1.0 accepted is still accepted. The frozen list never changes."""

import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import flwr_vertical_gmm
from tests.released import surface

RELEASED = json.loads((Path(__file__).parent / "surface-0.1.0.json").read_text())


def breaks(released, today):
    """The parameters that keep an old call from working, in the notation of `surface`."""
    old, new = ({each.strip("*="): each for each in text.split()} for text in (released, today))
    places = [name for name, each in new.items() if not each.startswith("*")]
    return [
        name
        for place, (name, each) in enumerate(old.items())
        if name not in new
        or (each.endswith("=") and not new[name].endswith("="))
        or (not each.startswith("*") and places[place : place + 1] != [name])
    ] + [name for name, each in new.items() if name not in old and not each.endswith("=")]


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        ("a b= *c=", []),
        ("a= b= d= c= *e=", []),
        ("a d= b= *c=", ["b"]),
        ("a *b= *c=", ["b"]),
        ("a b *c=", ["b"]),
        ("a b=", ["c"]),
        ("a b= *c= *d", ["d"]),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(today, broken):
    assert breaks("a b= *c=", today) == broken


def test_names_keep_their_import_paths_and_parameters():
    broken = {}
    for path, released in RELEASED["names"].items():
        module, name = path.split(":")
        thing = reduce(getattr, name.split("."), import_module(surface.PACKAGE + module))
        if released is not None and (found := breaks(released, surface.described(thing))):
            broken[path] = found
    assert broken == {}


def test_names_stay_exported():
    exported = {path[1:].split(".")[0] for path in RELEASED["names"] if path.startswith(":")}
    assert exported - set(flwr_vertical_gmm.__all__) == set()


def test_commands_keep_their_flags():
    today = surface.commands()
    assert [
        f"{command} {flag}"
        for command, flags in RELEASED["commands"].items()
        for flag in flags.split()
        if flag not in today[command].split()
    ] == []
    assert RELEASED["commands"].keys() <= today.keys()


def test_settings_keep_their_keys():
    assert set(RELEASED["keys"]) - set(surface.keys()) == set()
