"""Stored files. Each states its format's version, and is written whole or not at all."""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from zipfile import BadZipFile

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import DamagedFileError, InputError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.wire import Fields

T = TypeVar("T")
VERSION_KEY = "format_version"
# What parsers raise for a damaged file, and what code raises for fields that are not as written.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
_DAMAGE_IN_ARCHIVES = (EOFError, BadZipFile, zlib.error)


class Encoding(NamedTuple):
    dumps: Callable[[Fields], bytes]
    loads: Callable[[bytes], Any]


def _as_json(fields: Fields, indent: int | None = 2) -> bytes:
    return (json.dumps(fields, indent=indent, ensure_ascii=False, allow_nan=False) + "\n").encode()


def _as_archive(arrays: Fields) -> bytes:
    np.savez_compressed(file := BytesIO(), allow_pickle=False, **arrays)
    return file.getvalue()


JSON = Encoding(_as_json, json.loads)
ONE_LINE_JSON = Encoding(lambda fields: _as_json(fields, None), json.loads)
ARRAYS = Encoding(_as_archive, lambda stored: dict(np.load(BytesIO(stored), allow_pickle=False)))
CHECKSUMMED = Encoding(wire.with_checksum, wire.if_intact)


@dataclass(frozen=True)
class Format:
    """One kind of file. It opens every version up to the one that it writes.

    Attributes:
        name: What an error calls such a file.
        remedy: What to do about a damaged one.
        private: Whether only the file's owner may read it.
        most_bytes: No more is read of a file that others hand in. -1 is all.
    """

    name: str
    version: int
    remedy: str
    encoding: Encoding = JSON
    private: bool = False
    most_bytes: int = -1

    def write(self, path: Path, fields: Fields) -> None:
        content = self.encoding.dumps({VERSION_KEY: self.version} | fields)
        write_atomically(path, content, private=self.private)

    @contextmanager
    def opened(self, path: Path) -> Iterator[Fields]:
        """Yield the file's fields. If the block trips over them, the file counts as damaged."""
        with path.open("rb") as file:
            content = file.read(self.most_bytes)
        with self._as_damage(path):
            fields = self.encoding.loads(content)
            version = int(fields[VERSION_KEY])
        require_version(path, version, self.version)
        with self._as_damage(path):
            yield fields

    def load(self, path: Path, kind: type[T]) -> T:
        """The file as the dataclass `kind`."""
        with self.opened(path) as fields:
            return as_dataclass(kind, fields)

    @contextmanager
    def _as_damage(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (*_DAMAGE, *_DAMAGE_IN_ARCHIVES):
            raise DamagedFileError(f"{path} is not a whole {self.name}. {self.remedy}") from None


def require_version(path: str | Path, found: int, latest: int) -> None:
    """Refuse a file that a later release wrote."""
    if found > latest:
        raise InputError(
            f"{path} has format version {found}, from a later release. "
            "Upgrade flwr-vertical-gmm to open it."
        )


def as_dataclass(kind: type[T], fields: Any) -> T:
    """The dataclass `kind` from plain values. A fault is named by its key."""
    from pydantic import ValidationError  # Slow to import.

    try:
        checked: T = _adapter(kind).validate_python(fields)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
            raise cause from None
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            raise InputError(f"{key} is missing. Add it.") from None
        raise InputError(f"{key} cannot be {fault['input']!r}. {fault['msg']}.") from None
    return checked


@cache
def _adapter(kind: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(kind)
