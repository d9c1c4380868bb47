from collections import defaultdict

import numpy as np
import pytest

from experiments import traffic_formulas as formulas
from flwr_vertical_gmm import EmbeddedGrid, make_client_app, wire
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.secure import series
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


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "components"), [(1, 2), (1, 5), (2, 3), (3, 2)])
def test_rounds_on_shares_follow_the_formulas(tmp_path, monkeypatch, threshold, components):
    nodes, rows, columns, folds = 3 * threshold + 1, 900, 4, 12
    federation = Federation.of(
        tmp_path,
        clustered(rows, 4 * columns, components=components),
        [columns] * 4,
        nodes - 4,
        protocol={"trust_coordinator": False, "min_component_rows": 0},
        model={"n_components": components, "kmeans_rounds": 1, "max_iter": 0},
    )
    needed = series.folds_for  # The secret factor could add one.
    monkeypatch.setattr(series, "folds_for", lambda bound: max(needed(bound), folds))
    rounds = {"1": formulas.KMEANS, "2": formulas.ITERATION}
    measured, pending = defaultdict(lambda: np.zeros(4, dtype=int)), {}

    def meter(message, reply):
        """What a step sends up comes down with the next, and counts for the same round."""
        down, up = (Packet.of(each.content).body for each in (message, reply))
        request, node = wire.decode(down), message.metadata.dst_node_id
        items = 1 + len(request["fields"]) + len(request["mail"])
        measured[pending.get(node)] += 0, 0, len(down), items
        part = pending[node] = rounds.get(message.metadata.group_id)
        measured[part] += 1, len(up), 0, 0

    with EmbeddedGrid(make_client_app(federation.client), nodes, workers=1, observer=meter) as grid:
        federation.strategy().start(grid)
    size = formulas.Size(nodes, 4, columns, rows, components, threshold)
    for part, (exchanges, *expected) in formulas.on_shares(size, folds).items():
        messages, up, down, items = measured[part]
        assert messages == exchanges * nodes, part
        for framing in np.subtract([up, down], expected):
            assert 0 <= framing <= formulas.FRAMING_BYTES * items, part


@pytest.mark.parametrize("threshold", [1, 2, 3])
@pytest.mark.parametrize("components", range(2, 17))
def test_a_round_on_shares_has_30_exchanges_and_25_more_for_each_doubling(threshold, components):
    """With 17 folds, which take log-odds up to 13 million."""
    size = formulas.Size(10, 10, 7, 17_520, components, threshold)
    for cost in formulas.on_shares(size, folds=17).values():
        assert cost.exchanges <= 30 + 25 * (np.ceil(np.log2(components)) - 1)
