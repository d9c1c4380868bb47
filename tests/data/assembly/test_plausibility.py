import numpy as np
import pytest

from flwr_vertical_gmm.data.assembly.plausibility import suspicious_stretches
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Suspicion
from tests.data.exports import (
    check,
    remedies,
    table,
    told,
)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1000, 2000, 3000, 4000], "line 2: .*wrong unit"),
        ([1, 2, -77, 4], "line 4: .*sentinel"),
        (np.arange(1, 201) / 1e5, "wrong unit"),
    ],
)
def test_values_far_from_the_capacity(read, values, message):
    with pytest.raises(InputError, match=message):
        read(table("north", values), capacities="north,10\n")


def test_slightly_negative_and_above_capacity_are_kept(read):
    check(read(table("north", [-0.1, 10.4]), capacities="north,10\n"), north=[-0.1, 10.4])


def test_suspicious_stretches(read):
    (farm,) = read(table("north", [1, *[2] * 7, 3, *[0] * 80])).farms
    assert list(suspicious_stretches(farm)) == [
        "frozen at 2 MW for 7 h from 2024-01-31T01:00:00Z",
        "standing at 0 MW for 80 h from 2024-01-31T09:00:00Z",
    ]


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([1, *[9] * 20] * 3, []),
        ([1, *[9] * 20, 1], ["frozen at 9 MW for 20 h"]),
        ([1, 9, 9, 1, 9, 9, 1, *[9] * 80], ["frozen at 9 MW for 80 h"]),
        ([*[1, 9, 9] * 3, *[5] * 20], ["frozen at 5 MW for 20 h"]),
    ],
)
def test_hours_at_full_output_are_not_frozen(read, values, found):
    (farm,) = read(table("north", values)).farms
    assert [text.partition(" from ")[0] for text in suspicious_stretches(farm)] == found


def test_a_stretch_is_a_warning_until_it_is_excluded(read, write):
    text = table("north", [1, *[2] * 7, 3])
    assert isinstance(*told(read(text), "frozen at"), Suspicion)
    (remedy,) = remedies(*told(read(text), "stay in the data"))
    stops = write("start,end\n2024-01-31T01:00Z,2024-01-31T08:00Z\n", "stops.csv")
    assert not told(read(text, remedy.replace("FILE", str(stops))), "frozen")
