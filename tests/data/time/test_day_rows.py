import numpy as np
import pytest


@pytest.mark.parametrize(
    "headings",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour:02}:00" for hour in range(1, 25)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"H{hour:02}" for hour in range(1, 25)],
        [str(hour) for hour in range(24)],
    ],
)
def test_a_row_per_day(read, headings):
    days = [["Date", *headings], ["2024-01-30", *range(24)], ["2024-01-31", *range(24, 48)]]
    (farm,) = read("\n".join(",".join(map(str, row)) for row in days)).farms
    assert farm.times[0] == np.datetime64("2024-01-30T00:00:00").astype(int)
    np.testing.assert_array_equal(farm.power, np.arange(48))
