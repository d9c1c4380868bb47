import numpy as np
import pytest

from flwr_vertical_gmm.errors import FederationError
from flwr_vertical_gmm.protocols.paper import limits
from flwr_vertical_gmm.protocols.paper.secure_sum import FRACTION_BITS, RING
from flwr_vertical_gmm.protocols.steps import Node
from tests.harness import Federation, clustered, edited

WIDTHS = [2, 4, 3]
ROWS = clustered(200, 9, components=3) * np.geomspace(0.1, 100, 9) - 50


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    model = {"n_components": 3, "max_iter": 1, "kmeans_rounds": 1}
    folder = tmp_path_factory.mktemp("paper")
    federation = Federation.of(folder, ROWS, WIDTHS, 1, protocol={"name": "paper"}, model=model)
    federation.fit()
    return federation


@pytest.fixture
def federation(fitted):
    fitted.relay = lambda _, packet, deliver: deliver(packet)
    for name, block in zip(fitted.names, np.split(ROWS, [2, 6], axis=1), strict=False):
        fitted.holdings[name].values, fitted.holdings[name].answers = block.copy(), None
    return fitted


def assert_exact(federation, name, missing_by_time):
    model, seen = federation.model(name), {}
    for answer in federation.holdings[name].answers:
        present = [part.name for part in model.parts if part.name not in answer.missing]
        given = [column for each in present for column in model.view(each, 0).given]
        values, targets = ROWS[answer.times][:, given], model.view(name, 0).targets
        for key, expected in vars(model.mixture.condition(given, values, targets)).items():
            np.testing.assert_allclose(getattr(answer.mixture, key), expected, rtol=0, atol=1e-9)
        seen |= dict.fromkeys(answer.times.tolist(), answer.missing)
    assert seen == missing_by_time


def test_each_farm_gets_the_exact_conditional_pdf_whoever_has_a_gap(federation):
    federation.holdings["farm 00"].values[[1, 2, 4], 0] = np.nan
    federation.holdings["farm 01"].values[4, 1] = np.inf
    federation.holdings["farm 02"].values[[2, 3, 4], 1] = 1e30
    federation.forecast(0, 5)
    missing = {0: (), 1: ("farm 00",), 2: ("farm 00", "farm 02"), 3: ("farm 02",), 5: ()}
    for name in federation.names[:3]:
        assert_exact(federation, name, missing)


@pytest.mark.parametrize("absent", [("farm 00",), ("farm 00", "farm 02")])
def test_absent_farms_are_marginalised_out(federation, absent):
    federation.relay = lambda name, packet, deliver: None if name in absent else deliver(packet)
    assert len(federation.forecast(0, 1).absent) == len(absent)
    assert_exact(federation, "farm 01", {0: absent, 1: absent})


def test_a_time_with_no_values_has_no_forecast(federation):
    for name in federation.names[:3]:
        federation.holdings[name].values[0] = np.nan
    federation.forecast(0, 0)
    assert federation.holdings["farm 01"].answers == []


def test_running_sums_are_under_a_fresh_z_and_means_are_never_shared(federation, monkeypatch):
    sent, send = [], Node.send
    monkeypatch.setattr(
        Node, "send", lambda seat, to, fields: sent.append(fields) or send(seat, to, fields)
    )
    federation.forecast(0, 3)
    federation.forecast(0, 3)
    running = [value for each in sent for value in each.values() if isinstance(value, bytes)]
    # Each run has three hops of C, S and three farms' means.
    assert len(set(running)) == len(running) == 2 * 3 * 5
    for packed in running:
        elements = RING.unpack(packed, (len(packed) // 3 // RING.size,))
        assert np.abs(RING.decode(elements, FRACTION_BITS)).min() > 1e12
    plain = {key for each in sent for key, value in each.items() if not isinstance(value, bytes)}
    assert plain == {"present", "C", "S"}


def test_a_sum_is_not_opened_before_it_has_gone_round(federation):
    def early(_, packet, deliver):
        def edit(request):
            if packet.step == 5:  # One hop of three is done.
                assert request["name"] == "pass_c"
                request["name"] = "start_s"

        return deliver(edited(packet, edit))

    federation.relay = early
    with pytest.raises(FederationError, match="'start_s' is out of order"):
        federation.forecast(0, 0)
    assert federation.holdings["farm 00"].answers is None


def test_too_many_issue_times_are_refused_with_an_estimate(federation, monkeypatch):
    monkeypatch.setattr(limits, "MOST_EXCHANGE_BYTES", 1000)
    with pytest.raises(FederationError, match=r"GB in one exchange.*fewer issue times"):
        federation.forecast(0, 100)
