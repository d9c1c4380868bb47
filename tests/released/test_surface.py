"""Every call that a release accepted is still accepted. The frozen lists never change."""

import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import flwr_vertical_gmm
from tests.released import surface


@pytest.fixture(params=sorted(Path(__file__).parent.glob("surface-*.json")), ids=lambda p: p.stem)
def release(request):
    return json.loads(request.param.read_text())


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


def test_names_keep_their_import_paths_and_parameters(release):
    broken = {}
    for path, released in release["names"].items():
        module, name = path.split(":")
        thing = reduce(getattr, name.split("."), import_module(surface.PACKAGE + module))
        if released is not None and (found := breaks(released, surface.described(thing))):
            broken[path] = found
    assert broken == {}


def test_names_stay_exported(release):
    exported = {path[1:].split(".")[0] for path in release["names"] if path.startswith(":")}
    assert exported - set(flwr_vertical_gmm.__all__) == set()


def test_commands_keep_their_flags(release):
    today = surface.commands()
    assert [
        f"{command} {flag}"
        for command, flags in release["commands"].items()
        for flag in flags.split()
        if flag not in today[command].split()
    ] == []
    assert release["commands"].keys() <= today.keys()


def test_settings_keep_their_keys(release):
    assert set(release["keys"]) - set(surface.keys()) == set()
