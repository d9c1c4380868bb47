"""On shares, a mask hides a value only within its bound, and a node that lies can break that."""

from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import FederationError, Policy
from flwr_vertical_gmm.protocols.blind import plausibility
from flwr_vertical_gmm.protocols.blind.on_shares.sizes import FORM_BITS
from flwr_vertical_gmm.secure import exchange, series
from tests.harness import Federation, correlated

COLUMN, STEEP = 5, 2.0**23


def is_forms(request):
    """Those of EM, and not of k-means."""
    return request.bits == FORM_BITS and request.value.shape[1] > 9


def read_by_the_first_node(federation, patch):
    """It makes the log-odds a huge multiple of one column, and reports them as small."""
    send, receive, seen = exchange.send, exchange.receive, []
    fold = series.folds(series.folds_for(0))[0]

    def lying(request, seat, *, deals):
        sent = send(request, seat, deals=deals)
        if not seat.place and isinstance(request, exchange.ToCut) and is_forms(request):
            error = np.zeros(request.value.shape)
            error[1, 1 + COLUMN] = STEEP
            seen.append(None)
        elif not seat.place and isinstance(request, exchange.ToOpen) and request.bits == 0 and seen:
            error = np.array([-(2.0**70)])
        else:
            return sent
        part = sent.part + sent.awaited.summed_in.encode(error.ravel(), request.value.bits)
        return sent._replace(part=part)

    def reading(awaited, total, shares, seat):
        if not seat.place and seen and awaited.cut and awaited.cut.bound == fold.bound:
            seen.append(np.cbrt(awaited.summed_in.decode(total, awaited.cut.bits) / -fold.c))
        return receive(awaited, total, shares, seat)

    patch.setattr(exchange, "send", lying)
    patch.setattr(exchange, "receive", reading)
    with pytest.raises(FederationError) as stopped:
        federation.train(0, 2000, kmeans_rounds=1)
    return seen[1:], str(stopped.value)


@pytest.mark.slow
def test_it_reads_a_column_to_within_the_blur_unless_an_owner_keeps_to_one_component(
    tmp_path, monkeypatch
):
    rows, wary = correlated(2000, 8), Policy(trust_coordinator=False)
    federation = Federation.deployed(tmp_path, rows, [2] * 4).with_policies(**vars(wary))
    federation.policies["farm 02"] = replace(wary, max_components=1)
    with monkeypatch.context() as patch:
        found, why = read_by_the_first_node(federation, patch)
    assert not found and "max_components is 1" in why

    federation.policies["farm 02"] = wary
    with monkeypatch.context() as patch:
        found, why = read_by_the_first_node(federation, patch)
    assert not found and "The size of the log-odds cannot be right" in why

    # That stops only this lie, which overshoots. A subtler one may pass the check.
    monkeypatch.setattr(plausibility, "require_spread", lambda *_: None)
    (found,), why = read_by_the_first_node(federation, monkeypatch)
    assert "a node has departed from the protocol" in why
    left = np.sqrt(1 - np.corrcoef(found, rows[:, COLUMN])[0, 1] ** 2)
    assert left == pytest.approx(0.2, abs=0.03)
