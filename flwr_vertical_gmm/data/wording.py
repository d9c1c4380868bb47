"""Naming a reading option in a message as its reader gives it: a flag, a key or an argument.

A front door chooses its wording once, with `worded`. Without that, it is Python's.
"""

import json
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from flwr_vertical_gmm.data.options import TYPES
from flwr_vertical_gmm.errors import InputError

T = TypeVar("T")
_SHORTHANDS = ("time", "power", "timezone", "unit")
_LONGEST_VALUE = 200


@dataclass(frozen=True)
class Wording:
    """`spell` takes an option's key, its value if any, and the farm or file that it is for."""

    spell: Callable[[str, str | None, str | None], str]


def _item(key: str, value: str | None, scope: str | None) -> str:
    return f"{scope + ':' if scope else ''}{key}={value or ''}"


def _flag(key: str, value: str | None, scope: str | None) -> str:
    if key in _SHORTHANDS and not scope:
        return f"--{key}" if value is None else f"--{key} {shlex.quote(value)}"
    return "--read " + shlex.quote(_item(key, value, scope))


def _literal(key: str, value: str) -> str:
    """The value as both TOML and Python write it, but for the case of true and false."""
    if TYPES[key] in (bool | None, int | None):
        return value
    return json.dumps([value] if TYPES[key] == list[str] else value, ensure_ascii=False)


def node_toml(table: str) -> Wording:
    """For the farm that `table` of node.toml describes, such as `data` or `farms.north`."""

    def spell(key: str, value: str | None, scope: str | None) -> str:
        entry = key if value is None else f"{key} = {_literal(key, value)}"
        side = f"{scope}_" if scope in ("weather", "forecast", "availability") else ""
        return f"{entry} under [{table}.{side}read]"

    return Wording(spell)


def _argument(key: str, value: str | None, scope: str | None) -> str:
    text = "..." if value is None else _literal(key, value)
    call = f"ReadOptions({key}={text.title() if TYPES[key] == bool | None else text})"
    return f"farm_options={{{scope!r}: {call}}}" if scope else call


def _setting(key: str, value: str | None, scope: str | None) -> str:
    return f"{_item(key, value, scope)!r} in data.read"


def _flag_or_key(key: str, value: str | None, scope: str | None) -> str:
    return f"{_flag(key, value, scope)} (on a node, {node_toml('data').spell(key, value, scope)})"


# For a file that a farm's stage reads, far from the front door that knows its user.
FLAG_OR_KEY = Wording(_flag_or_key)
FLAGS, PYTHON = Wording(_flag), Wording(_argument)
NO_OPTIONS = Wording(lambda key, value, scope: f"the reading option {key}")
_WORDING = ContextVar("wording", default=PYTHON)
_SCOPE = ContextVar[str | None]("scope", default=None)


def option(key: str, value: object = None, *, farm: str | None = None) -> str:
    """The option with this value, ready to paste; or with none, its name."""
    text = None if value is None else str(value)[:_LONGEST_VALUE]
    return _WORDING.get().spell(key, text, _SCOPE.get() or farm)


def side_file() -> str | None:
    """The name that `scoped` gave the file that is being read."""
    return _SCOPE.get()


@contextmanager
def worded(wording: Wording) -> Iterator[None]:
    """Name options in `wording` within the block. NO_OPTIONS is for a file that takes none."""
    with _set(_WORDING, wording):
        try:
            yield
        except InputError as error:
            if wording is NO_OPTIONS and re.search(r"the reading option \w", str(error)):
                raise InputError(
                    f"{error} Reading options do not reach this file, so change the file itself."
                ) from None
            raise


def from_settings() -> AbstractContextManager[None]:
    """For options that came as `data.read`: name them so, unless a front door has its own way."""
    chosen = _WORDING.get()
    return worded(Wording(_setting) if chosen is PYTHON else chosen)


@contextmanager
def scoped(name: str) -> Iterator[None]:
    """Name the options of the side file `name`, such as `capacities`, within the block."""
    with _set(_SCOPE, name):
        yield


@contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
