"""Comparing a JSON document with the one that an earlier release wrote."""

import json

from tests.released.deployment import RELEASED


def printed(name):
    return json.loads((RELEASED / "printed" / name).read_text())


def assert_has_all_of(found, stored, path=""):
    """Every key that a program could read in `stored` is in `found`, with a value of its kind."""
    assert type(found) is type(stored), path
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in found, f"{path}/{key}"
            assert_has_all_of(found[key], value, f"{path}/{key}")
    elif isinstance(stored, list) and stored and found:
        assert_has_all_of(found[0], stored[0], f"{path}/0")
