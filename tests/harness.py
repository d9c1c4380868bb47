"""Small federations for tests, with a relay that a test can watch or meddle with."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from flwr.app import Message

from flwr_vertical_gmm import (
    EmbeddedGrid,
    FarmModel,
    Policy,
    VerticalGMMClient,
    VerticalGMMStrategy,
    make_client_app,
    wire,
)
from flwr_vertical_gmm.farm_columns import Table, View
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.forecasting.layouts import grid_size
from flwr_vertical_gmm.settings.layout import iso
from flwr_vertical_gmm.settings.parsing import settings_from

LAYOUT = {"start": "1970-01-01", "end": "1971-01-01", "step": 1, "gaps": "drop"}
HOURLY = {**LAYOUT, "step": 3600}
FILLING = {**HOURLY, "gaps": "fill", "lags": 1, "horizons": [1]}
MODEL = {"n_components": 2, "reg_covar": 1e-3}


def clustered(rows, columns, seed=0, components=2):
    generator = np.random.default_rng(seed)
    mixing = generator.normal(size=(components, columns, columns)) / np.sqrt(columns) / 2
    labels = generator.integers(components, size=rows)
    spread = np.einsum(
        "iab,ib->ia", (mixing + np.eye(columns))[labels], generator.normal(size=(rows, columns))
    )
    return spread + generator.normal(size=(components, columns))[labels]


def correlated(rows, columns, seed=0):
    """Every two columns have the covariance 1, and each the variance 2."""
    generator = np.random.default_rng(seed)
    return generator.normal(size=(rows, columns)) + generator.normal(size=(rows, 1))


def assert_same_mixture(found, expected, tolerance=1e-6):
    for name in ("weights", "means", "covariances"):
        reference = getattr(expected, name, None)
        reference = getattr(expected, f"{name}_") if reference is None else reference
        np.testing.assert_allclose(getattr(found, name), reference, rtol=0, atol=tolerance)


class Columns:
    """A holding whose row i is step i. Its last column is the target; NaN is a gap."""

    def __init__(self, values):
        self.values, self.answers = np.array(values), None

    def table(self, layout):
        slots = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        last = self.values.shape[1] - 1
        return Table(
            self.values[slots], slots, len(self.values), (View(tuple(range(last)), (last,)),)
        )

    def current(self, model, times):
        return self.values[times // model.layout.step_seconds]

    def receive(self, model, answers):
        self.answers = answers


class Hours(Columns):
    """The same, with a row for each hour since 1970, of which a fit gets its training period."""

    def table(self, layout):
        first, size = layout.start_time // 3600, grid_size(layout)
        table = Columns(self.values[first : first + size]).table(layout)
        return replace(table, grid_size=size)


class Federation:
    """`relay(name, packet, deliver)` carries each message. If it returns None, no reply comes."""

    def __init__(self, folder, holdings, **groups):
        self.folder, self.holdings, self.names = folder, holdings, list(holdings)
        groups = {"layout": LAYOUT, "runtime": {"workers": 1, "timeout": 0.1}, **groups}
        self.settings = settings_from(groups | {"model": MODEL | groups.get("model", {})})
        self.policies = dict.fromkeys(holdings, Policy.accepting(self.settings.protocol.name))
        self.rosters = dict.fromkeys(holdings, folder / "roster")
        self.relay = lambda name, packet, deliver: deliver(packet)
        for name in holdings:
            VerticalGMMClient.enrol(name, folder / name, folder / "roster")

    @classmethod
    def of(cls, folder, rows, widths, helpers=0, **groups):
        blocks = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        holdings = {f"farm {k:02}": Columns(block) for k, block in enumerate(blocks)}
        return cls(folder, holdings | {f"helper {k}": None for k in range(helpers)}, **groups)

    @classmethod
    def deployed(cls, folder, rows, widths, helpers=0, **groups):
        """Hourly series under the default policy."""
        federation = cls.of(folder, rows, widths, helpers, **{"layout": FILLING, **groups})
        federation.holdings = {k: v and Hours(v.values) for k, v in federation.holdings.items()}
        federation.policies = dict.fromkeys(federation.names, Policy())
        return federation

    @classmethod
    def owned(cls, folder, rows, owners, helpers=0, **groups):
        """Farm k has two columns, and belongs to `owners[k]`."""
        holdings = {owner: {} for owner in owners}
        for k, block in enumerate(np.split(rows, len(owners), axis=1)):
            holdings[owners[k]][f"farm {k:02}"] = Hours(block)
        groups = {"layout": {**FILLING, "end": iso(3600 * len(rows))}, **groups}
        return cls(folder, holdings | {f"helper {k}": None for k in range(helpers)}, **groups)

    @property
    def farms(self):
        """The holdings of all farms, by name."""
        held = (v if isinstance(v, dict) else {k: v} for k, v in self.holdings.items() if v)
        return dict(sorted(pair for each in held for pair in each.items()))

    def with_policies(self, **changes):
        self.policies = {name: replace(each, **changes) for name, each in self.policies.items()}
        return self

    def admit(self, name, holding):
        VerticalGMMClient.enrol(name, self.folder / name, self.folder / "roster")
        self.names.append(name)
        self.holdings[name], self.policies[name] = holding, Policy()
        self.rosters[name] = self.folder / "roster"

    def train(self, first, end, **model):
        """Fit on these hours."""
        self.settings.layout = replace(
            self.settings.layout, start=iso(3600 * first), end=iso(3600 * end)
        )
        self.settings.model = replace(self.settings.model, **model)
        return self.fit().outcome

    def node(self, name):
        return self.client(SimpleNamespace(node_config={"partition-id": self.names.index(name)}))

    def watch(self):
        """Returns a list that fills with the name of each message's step."""
        steps = []
        self.relay = lambda _, packet, deliver: (
            steps.append(step_name_of(packet)) or deliver(packet)
        )
        return steps

    def hold(self, rows):
        """Give the farms these rows in place of their own."""
        for holding in filter(None, self.holdings.values()):
            width = holding.values.shape[1]
            holding.values, rows = rows[:, :width].copy(), rows[:, width:]

    def client(self, context):
        name = self.names[context.node_config["partition-id"]]
        holding, roster, policy = self.holdings[name], self.rosters[name], self.policies[name]
        return VerticalGMMClient(self.folder / name, holding, roster, policy=policy)

    def grid(self):
        return _RelayedGrid(self)

    def strategy(self, **options):
        options = {"nodes": len(self.names), "on_round": lambda _: None, **options}
        return VerticalGMMStrategy(self.settings, on_warning=lambda _: None, **options)

    def fit(self, **options):
        strategy = self.strategy(**options)
        with self.grid() as grid:
            self.result = strategy.start(grid)
        return strategy

    def forecast(self, first, last):
        with self.grid() as grid:
            return self.strategy().forecast(grid, first, last)

    def model(self, name=None):
        return FarmModel.load(self.folder / (name or self.names[0]) / "model.npz")

    def meddle(self, name, step_name, change):
        """Let `change(packet, deliver)` carry the messages of one step to one node."""

        def relay(to, packet, deliver):
            hit = to == name and step_name_of(packet) == step_name
            return change(packet, deliver) if hit else deliver(packet)

        self.relay = relay


def step_name_of(packet):
    return wire.decode(packet.body)["name"] if packet.parts == 1 and not packet.fetch else None


def edited(packet, edit):
    request = wire.decode(packet.body)
    edit(request)
    return replace(packet, body=wire.encode(request))


class _RelayedGrid(EmbeddedGrid):
    def __init__(self, federation):
        super().__init__(make_client_app(federation.client), len(federation.names), workers=1)
        self.federation = federation

    def send_and_receive(self, messages, *, timeout=None):
        replies = []
        for message in messages:
            node, kind = message.metadata.dst_node_id, message.metadata.message_type

            def deliver(packet, node=node, kind=kind):
                (reply,) = EmbeddedGrid.send_and_receive(
                    self, [Message(packet.content(), node, kind)]
                )
                return Packet.of(reply.content)

            name = self.federation.names[list(self.get_node_ids()).index(node)]
            if reply := self.federation.relay(name, Packet.of(message.content), deliver):
                replies.append(Message(reply.content(), reply_to=message))
        return replies
