"""What a node refuses, and what it keeps to itself."""

import shutil
import stat
from dataclasses import replace

import numpy as np
import pytest

from flwr_vertical_gmm import (
    EmbeddedGrid,
    FarmHolding,
    FederationError,
    InputError,
    Policy,
    VerticalGMMClient,
    VerticalGMMStrategy,
    make_client_app,
)
from flwr_vertical_gmm.federation.node.training import FitOwner
from flwr_vertical_gmm.secure.identity import Identity
from tests.harness import Federation, clustered, edited, step_name_of

ROWS = clustered(300, 8)
SHORT = {"max_iter": 1, "kmeans_rounds": 1}
# The default policy, but for the limits in days: a row here is a second.
UNTIMED = Policy(values_per_equation=0, min_days=0, backfill_days=np.inf)
SECRET = "1234.5678"


@pytest.fixture
def federation(tmp_path):
    return Federation.of(tmp_path, ROWS, [2] * 4, model=SHORT)


def refusal(federation, **options):
    with pytest.raises(FederationError) as caught:
        federation.fit(**options)
    return str(caught.value)


def flip_mail(request):
    sealed = request["mail"][2][1]
    request["mail"][2][1] = sealed[:20] + bytes([sealed[20] ^ 1]) + sealed[21:]


def swap_mail(request):
    request["mail"][2][1] = request["mail"][3][1]


@pytest.mark.parametrize("step_name", ["mark", "align", "store"])
@pytest.mark.parametrize("edit", [flip_mail, swap_mail, lambda request: request["mail"].pop(2)])
def test_a_tampered_peer_payload_is_refused(federation, step_name, edit):
    federation.meddle("farm 01", step_name, lambda packet, deliver: deliver(edited(packet, edit)))
    assert "'farm 01': The payload from 'farm 02' is missing, altered" in refusal(federation)


@pytest.mark.parametrize(
    ("step_name", "edit", "words"),
    [
        ("m_step", lambda request: request.update(name="release"), "out of order"),
        ("m_step", lambda request: request.update(name="commit"), "out of order"),
        ("m_step", lambda request: request.update(name="_deal"), "out of order"),
        ("e_step", lambda request: request.update(name="m_step"), "out of order"),
        ("e_step", lambda request: request["fields"].update(share=bytes(33)), "wrong shape"),
        ("e_step", lambda request: request["fields"].update(ticket=bytes(80)), "altered"),
        ("m_step", lambda request: request["fields"].update(plan=[2, 5, 6, True]), "wrong shape"),
        (
            "m_step",
            lambda request: request["fields"].update(plan=[10**9, 0, 300, True]),
            "wrong shape",
        ),
        (
            "announce",
            lambda request: request["fields"]["settings"]["model"].update(seed=9),
            "other settings",
        ),
        ("agree", lambda request: request["announced"].pop(), "Missing: 'farm 03'"),
        (
            "agree",
            lambda request: request["announced"].append(request["announced"][-1]),
            "Two nodes",
        ),
    ],
)
def test_an_altered_request_is_refused(federation, step_name, edit, words):
    federation.meddle("farm 01", step_name, lambda packet, deliver: deliver(edited(packet, edit)))
    message = refusal(federation)
    assert words in message
    assert "'farm 01'" in message


def test_a_step_is_answered_once(federation):
    history = []

    def relay(name, packet, deliver):
        reply = deliver(packet)
        if name == "farm 01":
            assert deliver(packet) == reply
            other = deliver(edited(packet, lambda request: request.update(other=1)))
            assert "another message" in other.refusal
            assert "out of order" in deliver(replace(packet, step=packet.step + 2)).refusal
            assert all("replayed" in deliver(earlier).refusal for earlier in history)
            history.append(packet)
        return reply

    federation.relay = relay
    assert federation.fit().outcome.n_iter == 1
    assert len(history) == 15


def test_a_key_that_is_not_the_rosters_is_refused(federation, tmp_path):
    Identity("farm 02").save(tmp_path / "farm 02" / "identity.json")
    assert "The key announced for 'farm 02' is not the one in its roster" in refusal(federation)


def test_a_stranger_and_an_absent_member_are_refused(federation, tmp_path):
    federation.rosters["farm 00"] = own = shutil.copytree(tmp_path / "roster", tmp_path / "own")
    Identity("farm 04").card.save_in(own)
    assert "'farm 00': Its roster has 5 nodes" in refusal(federation)
    (own / "farm 03.json").unlink()
    assert "'farm 00': 'farm 03' is not in its roster" in refusal(federation)


def test_a_second_node_of_the_same_name_is_refused(federation, tmp_path):
    with pytest.raises(InputError, match="another node named 'farm 01'"):
        VerticalGMMClient.enrol("farm 01", tmp_path / "again", tmp_path / "roster")
    shutil.copy(tmp_path / "farm 01" / "identity.json", tmp_path / "farm 02")
    assert "Two nodes are named 'farm 01'" in refusal(federation)


@pytest.mark.parametrize(
    ("policy", "protocol", "words"),
    [
        (Policy(), {"name": "pooled"}, "does not allow the protocol 'pooled'"),
        (Policy(), {"name": "paper"}, "does not allow the protocol 'paper'"),
        (Policy(), {"threshold": 1}, "threshold is 1, and its policy requires at least 2"),
        (Policy(min_threshold=3), {}, "threshold is 2, and its policy requires at least 3"),
        (replace(UNTIMED, min_rows=301), {}, "rows is 300, and its policy requires at least 301"),
        (replace(UNTIMED, max_payload_bytes=10_000), {}, "exceeds the 10,000 bytes"),
    ],
)
def test_the_owners_policy_outranks_the_coordinator(tmp_path, policy, protocol, words):
    federation = Federation.of(tmp_path, ROWS, [2] * 4, 3, model=SHORT, protocol=protocol)
    federation.policies["farm 02"] = policy
    message = refusal(federation)
    assert "'farm 02'" in message
    assert words in message
    assert not list(tmp_path.glob("*/model.npz"))


def test_a_node_holds_a_careless_strategy_to_its_smallest_component(federation, monkeypatch):
    federation.policies["farm 02"] = replace(UNTIMED, min_component_rows=200)
    assert "this model needs 400" in refusal(federation)
    monkeypatch.setattr(FitOwner, "smallest_component", lambda _: 0)
    assert "'farm 02': A component holds fewer than the 200 rows" in refusal(federation)


@pytest.mark.parametrize(
    ("gap", "changed"), [(slice(0, 9), 1), (slice(1, 11), 2), (slice(0, 10), 0), (slice(0, 4), 6)]
)
def test_a_refit_may_not_differ_by_only_a_few_rows(federation, gap, changed):
    federation.policies["farm 02"] = UNTIMED
    values = federation.holdings["farm 00"].values
    values[:10] = np.nan
    federation.fit()
    values[:] = ROWS[:, :2]
    values[gap] = np.nan
    if changed in (1, 2):
        assert f"'farm 02': Only {changed} rows differ" in refusal(federation)
    else:
        assert federation.fit().outcome.rows == 290 + changed


def test_a_farm_stays_out_of_forecasts_with_too_little_noise(tmp_path):
    federation = Federation.of(
        tmp_path, ROWS, [2] * 4, model=SHORT, protocol={"forecast_noise": 0.05}
    )
    federation.policies["farm 02"] = UNTIMED
    federation.fit()
    assert "forecast noise is 0.05" in federation.forecast(0, 3).absent["farm 02"]
    assert federation.holdings["farm 00"].answers[0].missing == ("farm 02",)


@pytest.mark.parametrize("kind", [InputError, ZeroDivisionError, OSError])
def test_an_errors_text_stays_on_its_node(federation, tmp_path, caplog, capfd, kind):
    def failing(layout):
        raise kind(f"bad value {SECRET}")

    federation.holdings["farm 02"].table = failing
    message = refusal(federation)
    assert "'farm 02'" in message
    assert "last-error.txt" in message
    assert SECRET not in message + caplog.text + "".join(capfd.readouterr())
    assert SECRET in (tmp_path / "farm 02" / "last-error.txt").read_text()


def test_a_failing_client_function_gives_nothing_away(federation):
    federation.client = lambda context: float(f"{SECRET} MW")
    message = refusal(federation)
    assert "ValueError in test_client.py" in message
    assert SECRET not in message


def test_a_holding_with_infinity_is_refused(federation, tmp_path):
    federation.holdings["farm 02"].values[5] = np.inf
    assert "'farm 02': It cannot use its data" in refusal(federation)
    assert "NaN or infinity" in (tmp_path / "farm 02" / "last-error.txt").read_text()


@pytest.mark.parametrize("fails", [False, True])
def test_shares_are_private_and_deleted_when_the_fit_ends(federation, tmp_path, fails):
    def state():
        return list(tmp_path.glob("farm 01/state/fit/*"))

    def relay(name, packet, deliver):
        if (name, step_name_of(packet)) == ("farm 01", "e_step"):
            assert sum(path.stat().st_size for path in state()) > 50_000
            for path in [*state(), tmp_path / name / "identity.json", tmp_path / name]:
                assert not stat.S_IMODE(path.stat().st_mode) & 0o077
            if fails:
                return None
        return deliver(packet)

    federation.relay = relay
    assert refusal(federation).count("did not answer") if fails else federation.fit()
    assert sum(path.stat().st_size for path in state()) < 300


@pytest.mark.parametrize(
    ("holding", "words"),
    [
        ({name: FarmHolding(None, "f.csv") for name in "ab"}, "'a' and 'b' .* one folder"),
        ({"a": FarmHolding(None, "a.csv"), "b": FarmHolding(None, "x/../b.csv")}, "one folder"),
        ([FarmHolding(None, "f.csv")], "cannot be a list"),
        ((), "cannot be a tuple"),
    ],
)
def test_holdings_that_would_lose_forecasts_are_refused_with_the_remedy(tmp_path, holding, words):
    VerticalGMMClient.enrol("owner", tmp_path, tmp_path / "roster")

    def client(context):
        return VerticalGMMClient(tmp_path, holding, tmp_path / "roster")

    with pytest.raises(InputError, match=words):
        client(None)
    grid = EmbeddedGrid(make_client_app(client), nodes=4)
    with grid, pytest.raises(FederationError, match=words):
        VerticalGMMStrategy(nodes=4).start(grid)
