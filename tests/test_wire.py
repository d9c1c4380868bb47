import msgpack
import numpy as np
import pytest

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import RefusalError


@pytest.mark.parametrize(
    "array", [np.arange(6.0).reshape(2, 3).T, np.array([True]), np.zeros((0, 3)), np.array(5)]
)
def test_arrays_come_back_as_they_went(array):
    np.testing.assert_array_equal(
        wire.decode(wire.encode({"a": [array]}))["a"][0], array, strict=True
    )


def claimed(dtype, shape):
    header = msgpack.packb([dtype, shape]).ljust(64)
    return msgpack.packb({"a": msgpack.ExtType(1, header + bytes(8))})


@pytest.mark.parametrize(
    "encoded",
    [
        b"",
        b"\x01",
        wire.encode({"a": b"abc"})[:-1],
        b"\x81\xa1a\xdd\x7f\xff\xff\xff",
        claimed("<f8", [10**6, 10**6]),
        claimed("<f8", [-1, -1]),
        claimed("|O", [1]),
        claimed(["<f8"], "x"),
        msgpack.packb({"a": msgpack.ExtType(1, b"")}),
    ],
)
def test_damaged_or_boastful_payloads_are_refused(encoded):
    with pytest.raises(RefusalError, match="damaged"):
        wire.decode(encoded)
