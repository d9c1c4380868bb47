"""Reading a configuration that a person may have edited, and making the folder around it."""

import os
import shutil
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_origin, get_type_hints

import tomli_w
from filelock import FileLock, Timeout

from flwr_vertical_gmm.data.files.decoding import as_utf8
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import make_folder
from flwr_vertical_gmm.formats import VERSION_KEY, as_dataclass, require_version

T = TypeVar("T")
_LARGEST_FILE = 1 << 20
# `is_held` takes a free lock for a moment, which must not turn a starting process away.
_LOOK_SECONDS = 0.2


def read_toml(path: Path, kind: type[T], maker: str, latest: int) -> T:
    """The file as the dataclass `kind`. `maker` is the command that writes version `latest`."""
    if not path.is_file():
        raise InputError(f"There is no {path}. Give the folder that `{maker}` made.")
    try:
        fields = tomllib.loads(toml_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_remedy(str(error))}") from None
    version = fields.pop(VERSION_KEY, None)
    if type(version) is not int or version < 1:
        raise InputError(f"{path} lacks its {VERSION_KEY}. Restore it: it is {latest}.")
    require_version(path, version, latest)
    try:
        _require_known(fields, kind, "")
        return as_dataclass(kind, fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _remedy(complaint: str) -> str:
    """tomllib tells its faults apart by their words alone."""
    if complaint.startswith("Cannot declare"):
        return "That table is there twice. Give a copy its own name in each heading, or delete it."
    if complaint.startswith("Expected ']'"):
        return (
            "A heading ends with ], and a name in it that has spaces, dots or accents needs "
            'straight quotes, as in [farms."South Hill"].'
        )
    return (
        "Text needs straight quotes, a path with backslashes single ones, and a number a decimal "
        "point."
    )


def toml_text(path: Path) -> str:
    """Windows editors may have saved it with a byte order mark, or in UTF-16."""
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE)
    guesses: list[str] = []
    try:
        text = as_utf8(str(path), content, None, guesses).decode()
    except InputError:
        text = None
    if text is None or guesses:
        raise InputError(f"{path} is not text in UTF-8. Save it with that encoding.")
    return text


def _require_known(fields: dict[str, Any], kind: type, prefix: str) -> None:
    """A misspelt limit must not quietly leave the default in force."""
    known = get_type_hints(kind)
    for key, value in fields.items():
        if key not in known:
            choices = ", ".join(prefix + each for each in get_close_matches(key, known) or known)
            raise InputError(f"there is no key {prefix + key!r}. Choose from: {choices}.")
        options = getattr(known[key], "__args__", (known[key],))
        if isinstance(value, bool) and bool not in options:
            raise InputError(f"{prefix + key} is no switch. Give it a value, or leave it out.")
        inner = next((each for each in options if is_dataclass(each)), None)
        if isinstance(inner, type) and get_origin(known[key]) is dict:
            for name, each in _table(value, f"{prefix}{key}", f"{prefix}{key}.NAME").items():
                _require_table(each, inner, f"{prefix}{key}.{toml_key(name)}")
        elif isinstance(inner, type):
            _require_known(_table(value, prefix + key, prefix + key), inner, f"{prefix}{key}.")


def _require_table(value: Any, kind: type, name: str) -> None:
    """One of several tables of a kind. An error says which."""
    _require_known(_table(value, name, f"{name.partition('.')[0]}.NAME"), kind, f"{name}.")
    try:
        as_dataclass(kind, value)
    except InputError as error:
        raise InputError(f"under [{name}], {error}") from None


def _table(value: Any, name: str, heading: str) -> dict[str, Any]:
    if not isinstance(value, dict):  # It is not quoted, since it may be a database's URL.
        raise InputError(f"{name} is a table of keys. Write [{heading}].")
    return value


def toml_key(name: str) -> str:
    """In quotes, unless it can do without."""
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


@contextmanager
def new_private_folder(folder: Path) -> Iterator[None]:
    """Make `folder` for its owner alone. If the block fails, it is left empty."""
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} is not empty, and may hold keys. Give a new folder.")
    make_folder(folder, private=True)
    folder.chmod(0o700)
    try:
        yield
    except BaseException:
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        raise


def require_private(*paths: Path) -> None:
    for path in paths:
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise InputError(f"Other users have access to {path}. Run chmod go= on it.")


@contextmanager
def alone(lock: Path, problem: str) -> Iterator[None]:
    """Hold `lock` for the block, or stop with `problem`."""
    held = FileLock(lock, timeout=_LOOK_SECONDS)
    try:
        held.acquire()
    except Timeout:
        raise InputError(problem) from None
    try:
        yield
    finally:
        held.release()


def is_held(lock: Path) -> bool:
    """Whether some process is `alone` with `lock`."""
    try:
        with FileLock(lock, timeout=0):
            return False
    except Timeout:
        return True
