"""What the API reference shows is what the code has.

An entry starts with a call, and names its methods and fields with a leading dot. An argument is
either bare and in its place, or has its default. `...` stands for a value that is not shown.
"""

import ast
import inspect
import re
from dataclasses import is_dataclass

import pytest

import flwr_vertical_gmm
from tests.manual.pages import CHECKOUT

PAGE = (CHECKOUT / "docs/reference.md").read_text("utf-8")
ENTRIES = re.findall(r"^- `((\w+)\([^`]*)`(.*(?:\n  .*)*)", PAGE, re.MULTILINE)


def assert_call_fits(text, function):
    call = ast.parse(text, mode="eval").body
    given = [each.id for each in call.args]
    named = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
    parameters = [e for e in inspect.signature(function).parameters.values() if e.name != "self"]
    inspect.Signature(parameters).bind(*given, **named)
    if parameters and parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
        assert given == [each.name for each in parameters[: len(given)]], text
    defaults = {each.name: each.default for each in parameters}
    for name, field in (function.__dataclass_fields__ if is_dataclass(function) else {}).items():
        if callable(field.default_factory):
            defaults[name] = field.default_factory()
    shown = {name: value for name, value in named.items() if value is not ...}
    assert shown == {name: defaults[name] for name in shown}, text


def assert_member_exists(text, kind):
    name, called, _ = text.partition("(")
    if called:
        assert_call_fits(text, getattr(kind, name))
        return
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    assigned = {e.attr for e in nodes if isinstance(e, ast.Attribute) and type(e.ctx) is ast.Store}
    assert name in {*dir(kind), *inspect.get_annotations(kind), *assigned}


def test_it_lists_every_public_name_once():
    assert sorted(name for _, name, _ in ENTRIES) == flwr_vertical_gmm.__all__


@pytest.mark.parametrize(("call", "name", "words"), ENTRIES, ids=[each[1] for each in ENTRIES])
def test_an_entry_shows_real_arguments_defaults_and_members(call, name, words):
    thing = getattr(flwr_vertical_gmm, name)
    assert_call_fits(call, thing)
    assert words.strip()
    for member in re.findall(r"`\.(\w[^`]*)`", words):
        assert_member_exists(member, thing)


@pytest.mark.parametrize(
    "member",
    [
        "median()",
        "modes",
        "sample()",
        "sample(size)",
        "sample(count, seed=1)",
        "sample(count, state=None)",
        "condition(values, given, targets)",
    ],
)
def test_an_outdated_entry_is_noticed(member):
    with pytest.raises((AssertionError, AttributeError, TypeError)):
        assert_member_exists(member, flwr_vertical_gmm.Mixture)
