"""Federations in which one node does not trust the coordinator."""

from dataclasses import replace

import pytest

from flwr_vertical_gmm import ArrayHolding, FarmModel
from flwr_vertical_gmm.model import Part
from tests.harness import Federation

SHORT = {"kmeans_rounds": 0, "max_iter": 1, "tol": 0}


def wary(folder, rows, parties=4, helpers=0, *, protocol=(), **model):
    federation = of_arrays(folder, rows, parties, helpers, protocol, model)
    last = federation.names[-1]
    federation.policies[last] = replace(federation.policies[last], trust_coordinator=False)
    return federation


def pooled(folder, rows, parties=4, **model):
    """Its fit, from the same partition."""
    federation = of_arrays(folder / "pooled", rows, parties, 0, {"name": "pooled"}, model)
    return federation.fit().outcome, federation.model().mixture


def of_arrays(folder, rows, parties, helpers, protocol, model):
    width = rows.shape[1] // parties
    holdings = {f"farm {k}": ArrayHolding(rows[:, k * width :][:, :width]) for k in range(parties)}
    holdings |= {f"helper {k}": None for k in range(helpers)}
    return Federation(folder, holdings, model=model, protocol=dict(protocol))


def give_start(federation, mixture):
    farms = [name for name, each in federation.holdings.items() if each]
    parts = tuple(Part(name, mixture.means.shape[1] // len(farms), ()) for name in farms)
    for name in federation.names:
        model = FarmModel(name, mixture, parts, federation.settings.layout)
        model.save(federation.folder / name / "model.npz")


class PowerCut(BaseException):
    pass


def stop_at(federation, step):
    def relay(name, packet, deliver):
        if packet.step == step and name == "farm 2":
            raise PowerCut
        return deliver(packet)

    federation.relay, path = relay, federation.folder / "checkpoint"
    with pytest.raises(PowerCut):
        federation.fit(checkpoint=path, resume=path.exists())
    federation.watch()
    return path
