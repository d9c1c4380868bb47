from collections import defaultdict

import numpy as np
import pytest

from experiments import traffic_formulas as formulas
from flwr_vertical_gmm import EmbeddedGrid, make_client_app, wire
from flwr_vertical_gmm.federation.packets import Packet
from tests.harness import Federation, clustered

# Round 1 gets the start's number in place of responsibilities.
ROUNDS = {"1": "first round", "2": formulas.KMEANS, "3": formulas.ITERATION}


class Meter:
    """For each part of a run: messages, bytes up and down, and the items that have framing."""

    def __init__(self):
        self.parts, self.part = defaultdict(lambda: np.zeros(4, dtype=int)), formulas.SET_UP

    def __call__(self, message, reply):
        down, up = (Packet.of(each.content).body for each in (message, reply))
        request = wire.decode(down)
        if request["name"] == "release":
            self.part = formulas.RELEASE
        items = 1 + len(request["mail"]) + len(request.get("announced", ()))
        self.parts[ROUNDS.get(message.metadata.group_id, self.part)] += 1, len(up), len(down), items


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "farms", "helpers", "threshold", "components"),
    [
        ("pooled", 3, 1, 0, 3),
        ("paper", 2, 1, 0, 2),
        ("paper", 4, 0, 0, 3),
        ("blind", 3, 1, 1, 3),
        ("blind", 4, 3, 2, 2),
        ("blind", 3, 6, 1, 2),
    ],
)
def test_bytes_and_exchanges_follow_the_formulas(
    tmp_path, name, farms, helpers, threshold, components
):
    nodes, rows, columns, times = farms + helpers, 601, 16, 400
    federation = Federation.of(
        tmp_path,
        clustered(rows, farms * columns, components=components),
        [columns] * farms,
        helpers,
        protocol={"name": name, "threshold": threshold or None, "min_component_rows": 0},
        model={"n_components": components, "kmeans_rounds": 2, "max_iter": 0},
    )
    guarded = helpers != 1
    federation.with_policies(min_error_left=0.01 * guarded)
    meter, strategy = Meter(), federation.strategy()
    with EmbeddedGrid(make_client_app(federation.client), nodes, workers=1, observer=meter) as grid:
        strategy.start(grid)
        meter.part = formulas.FORECAST
        strategy.forecast(grid, 0, times - 1)

    size = formulas.Size(
        nodes,
        farms,
        columns,
        rows,
        components,
        threshold,
        rows,
        times,
        columns - 1,
        1,
        False,
        guarded,
    )
    for part, (exchanges, *expected) in formulas.FORMULAS[name](size).items():
        messages, up, down, items = meter.parts[part]
        assert messages == exchanges * nodes, part
        for framing in np.subtract([up, down], expected):
            assert 0 <= framing <= formulas.FRAMING_BYTES * items, part

    messages, up, down, _ = sum(meter.parts.values())
    reported = strategy.traffic()
    assert reported["exchanges"] * nodes == messages
    assert sum(each["up"] for each in reported["bytes"].values()) == up
    assert sum(each["down"] for each in reported["bytes"].values()) == down
