import numpy as np
import pytest

from tests.data.exports import (
    valued,
)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (valued("1.234,5", "12"), [], [1234.5, 12]),
        (valued("1'234.5", "\u22120.5"), [], [1234.5, -0.5]),
        (valued("(1,5)", "2,5-"), [], [-1.5, -2.5]),
        (valued("1.234", "12"), ["decimal=,"], [1234, 12]),
        (valued("1.234", "0.123"), [], [1.234, 0.123]),
        (valued("1.234", "12", separator=","), [], [1.234, 12]),
        (valued("1.234;7,25", "12;8", header="north;speed"), [], [1234, 12]),
        (
            valued("1", "-9999", "off", "3"),
            ["missing=-9999", "missing=OFF"],
            [1, np.nan, np.nan, 3],
        ),
        (valued("1", "-9999.00"), ["missing=-9999"], [1, np.nan]),
        (valued("980", "999", "1200", header="north (kW)"), [], [980, 999, 1200]),
    ],
)
def test_numbers(read, text, options, expected):
    np.testing.assert_array_equal(read(text, *options).farms[0].power, expected)
