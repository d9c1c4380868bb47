"""Fields as bytes: MessagePack, with one extension for plain numeric arrays. No pickle."""

from hashlib import sha256
from math import prod
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm.errors import RefusalError

Fields = dict[str, Any]

_ARRAY = 1
_CHECKSUM_BYTES = 32
_DTYPES = frozenset({"<f8", "<f4", "<i8", "<i4", "<u8", "|u1", "|b1"})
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
    if not isinstance(value, np.ndarray) or value.dtype.str not in _DTYPES:
        raise TypeError(f"A {type(value).__name__} of this kind cannot be sent.")
    header = msgpack.packb([value.dtype.str, value.shape]).ljust(63)
    return msgpack.ExtType(_ARRAY, b"".join([header, b"\0", np.ascontiguousarray(value).data]))


def _to_array(code: int, content: bytes) -> NDArray[Any]:
    header = msgpack.Unpacker()
    header.feed(content[:64])
    dtype, shape = header.unpack()
    if code != _ARRAY or dtype not in _DTYPES or min(shape, default=0) < 0:
        raise ValueError
    if len(content) - 64 != prod(shape) * np.dtype(dtype).itemsize:
        raise ValueError
    return np.frombuffer(content, dtype, offset=64).reshape(shape)
