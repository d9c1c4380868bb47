import gzip
import io
import zipfile

import pytest

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.errors import InputError
from tests.data.exports import (
    WIDE,
    table,
)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("limit", "pack", "what"),
    [
        ("FILE_BYTES", bytes, "bytes in a file"),
        ("UNPACKED_BYTES", gzip.compress, "unpacked bytes"),
        ("UNPACKED_BYTES", zipped, "unpacked bytes"),
        ("COLUMNS", bytes, "columns"),
        ("CELLS", bytes, "cells"),
    ],
)
def test_limits(read, monkeypatch, limit, pack, what):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"export.csv: .*limit of 2 {what}"):
        read(pack(WIDE.encode()))


def test_a_mistyped_year_cannot_exhaust_memory(read):
    with pytest.raises(InputError, match=r"line 5 has 2094.*past the limit of 10,000,000"):
        read(table("north", [1, 2, 3], 1) + "2094-01-31T00:03Z,4\n")
