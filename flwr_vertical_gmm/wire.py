"""Fields as bytes: MessagePack, with one extension for plain numeric arrays. No pickle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields as fields_of
from dataclasses import is_dataclass
from functools import cache
from hashlib import sha256
from math import prod
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.errors import RefusalError

Fields = dict[str, Any]
T = TypeVar("T")

_ARRAY = 1
_CHECKSUM_BYTES = 32
DTYPES = frozenset({"<f8", "<f4", "<i8", "<i4", "<u8", "|u1", "|b1"})
# MessagePack reserves room for a list or a map before it reads the items.
_MOST_ITEMS = 1 << 16


def encode(fields: Fields) -> bytes:
    encoded: bytes = msgpack.packb(fields, default=_from_numpy)
    return encoded


def decode(encoded: bytes) -> Fields:
    """Arrays are read-only views of the bytes that came, so a claimed shape allocates nothing."""
    try:
        fields = msgpack.unpackb(
            encoded, ext_hook=_to_array, max_array_len=_MOST_ITEMS, max_map_len=_MOST_ITEMS
        )
    except (ValueError, TypeError, IndexError, msgpack.UnpackException):
        fields = None
    if not isinstance(fields, dict):
        raise RefusalError("A payload is damaged. Check that all parties run the same release.")
    return fields


def plain(value: Any) -> Any:
    """A dataclass as a dict and a tuple as a list, at every depth, just as they would arrive."""
    if isinstance(value, tuple | list):
        return [plain(each) for each in value]
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in fields_of(value)}
    return value


def restored(kind: type[T], value: Any) -> T:
    """The way back from `plain`, by the type's annotations. It checks no value."""
    typed: T = _restorer(kind)(value)  # type: ignore[arg-type]
    return typed


@cache
def _restorer(kind: Any) -> Callable[[Any], Any]:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        some = _restorer(next(each for each in arguments if each is not NoneType))
        return lambda value: None if value is None else some(value)
    if origin in (dict, Mapping):
        item = _restorer(arguments[1])
        return lambda value: {key: item(each) for key, each in value.items()}
    if origin in (list, Sequence) or (origin is tuple and arguments[-1] is Ellipsis):
        item, collect = _restorer(arguments[0]), tuple if origin is tuple else list
        return collect if item is _unchanged else lambda value: collect(map(item, value))
    if origin is tuple:
        items = [_restorer(each) for each in arguments]
        return lambda value: tuple(item(each) for item, each in zip(items, value, strict=True))
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        return _unchanged
    named = {name: _restorer(hint) for name, hint in get_type_hints(kind).items()}

    def record(value: Any) -> Any:
        pairs = value.items() if isinstance(value, dict) else zip(named, value, strict=False)
        return kind(**{name: named[name](each) for name, each in pairs})

    return record


def _unchanged(value: T) -> T:
    return value


def with_checksum(fields: Fields) -> bytes:
    """For a file, which a crash or a full disk may have cut short."""
    encoded = encode(fields)
    return sha256(encoded).digest() + encoded


def if_intact(stored: bytes) -> Fields | None:
    """The fields that `with_checksum` stored, or None if they are damaged."""
    checksum, encoded = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return decode(encoded) if sha256(encoded).digest() == checksum else None


def checked(array: Any, shape: tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """`array`, if it is what this step expects."""
    if not (isinstance(array, np.ndarray) and array.shape == shape and array.dtype == dtype):
        raise wrong_shape()
    return array


def wrong_shape() -> RefusalError:
    return RefusalError(
        "A payload has the wrong shape for its step. Check that all parties run the same release."
    )


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.str not in DTYPES:
        raise TypeError(f"A {type(value).__name__} of this kind cannot be sent.")
    header = msgpack.packb([value.dtype.str, value.shape]).ljust(63)
    return msgpack.ExtType(_ARRAY, b"".join([header, b"\0", np.ascontiguousarray(value).data]))


def _to_array(code: int, content: bytes) -> NDArray[Any]:
    header = msgpack.Unpacker()
    header.feed(content[:64])
    dtype, shape = header.unpack()
    if code != _ARRAY or dtype not in DTYPES or min(shape, default=0) < 0:
        raise ValueError
    if len(content) - 64 != prod(shape) * np.dtype(dtype).itemsize:
        raise ValueError
    return np.frombuffer(content, dtype, offset=64).reshape(shape)
