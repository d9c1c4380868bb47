from dataclasses import replace

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import Policy, VerticalGaussianMixture, wire
from flwr_vertical_gmm.errors import FederationError, RefusalError, TooFewRowsError
from flwr_vertical_gmm.federation.packets import Packet
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.protocols.paper import limits, scalar_product
from flwr_vertical_gmm.protocols.session import FIT, Member, Session
from flwr_vertical_gmm.settings.parsing import settings_from
from tests.harness import Federation, assert_same_mixture, clustered, edited, step_name_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT = {"max_iter": 2, "tol": 0, "kmeans_rounds": 1}


def federation(folder, rows, widths, name="paper", helpers=0, **model):
    groups = {"protocol": {"name": name}, "model": SHORT | model}
    return Federation.of(folder / name, rows, widths, helpers, **groups)


def against_scikit_learn(rows, widths, components, iterations, means=None):
    width = rows.shape[1]
    options = {
        "max_iter": iterations,
        "tol": 0,
        "weights_init": np.full(components, 1 / components),
        "means_init": rows[:components] if means is None else means,
        "precisions_init": np.tile(np.diag(1 / rows.var(axis=0)), (components, 1, 1)),
    }
    parts = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    assert sum(widths) == width
    with pytest.warns(UserWarning, match="The paper protocol is not private"):
        found = VerticalGaussianMixture(components, protocol="paper", **options).fit(parts)
    expected = GaussianMixture(components, init_params="random", **options).fit(rows)
    assert_same_mixture(found.mixture_, expected)
    assert found.lower_bound_ == pytest.approx(expected.lower_bound_, abs=1e-6)
    return found


@pytest.mark.parametrize(
    ("rows", "widths", "components"),
    [(60, [1, 1], 1), (201, [2, 1, 3], 3), (2003, [1, 3, 2, 1], 2)],
)
def test_it_equals_scikit_learn(rows, widths, components):
    against_scikit_learn(clustered(rows, sum(widths)), widths, components, 3)


def test_large_offsets_and_unlike_units_lose_no_digits():
    against_scikit_learn(clustered(200, 3) * [300, 1, 0.01] + [1e6, -1e4, 5], [1, 2], 2, 2)


def test_an_empty_component_is_not_swamped_by_its_mask():
    rows = clustered(100, 3)
    options = {"weights_init": [0.5, 0.5], "precisions_init": [np.eye(3)] * 2, "max_iter": 2}
    found, expected = (
        VerticalGaussianMixture(2, protocol=name, means_init=[[0] * 3, [99] * 3], **options).fit(
            [rows[:, :1], rows[:, 1:]]
        )
        for name in ("paper", "pooled")
    )
    assert found.weights_[1] < 1e-12
    np.testing.assert_allclose(found.covariances_, expected.covariances_, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_it_equals_scikit_learn_at_the_papers_size():
    rows = clustered(1000, 240)
    against_scikit_learn(rows, [24] * 10, 2, 2, means=rows[:2] / 10)


@pytest.mark.parametrize(
    "model", [{"n_components": 3, "n_init": 2, "seed": 1}, {"select": "heldout"}], ids=str
)
def test_it_follows_the_centralised_fit_with_gaps_and_a_helper(tmp_path, model):
    rows = clustered(150, 4)
    rows[[3, 70], 0] = rows[[70, 149], 3] = np.nan
    paper, pooled = (
        federation(tmp_path, rows, [1, 3], name, helpers=1, **model) for name in ("paper", "pooled")
    )
    step_names = []
    paper.relay = lambda _, packet, deliver: (
        step_names.append(step_name_of(packet)) or deliver(packet)
    )
    found, expected = paper.fit().outcome, pooled.fit().outcome
    assert found.rows == 147
    assert found.scores == pytest.approx(expected.scores, abs=1e-9)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    assert_same_mixture(paper.model("helper 0").mixture, pooled.model().mixture, 1e-9)
    # With this seed the first of the two starts wins, so its estimate has to be brought back.
    assert ("recall" in step_names) == ("n_init" in model)


def test_each_half_step_stays_in_its_phase_and_the_strategy_sees_no_parameters(tmp_path):
    paper, phases, replied = federation(tmp_path, clustered(60, 3), [1, 2]), {}, set()
    with paper.grid() as grid:
        carry = grid.send_and_receive

        def watch(messages, timeout):
            replies = carry(messages)
            request, reply = (
                wire.decode(Packet.of(each[0].content).body) for each in (messages, replies)
            )
            phases.setdefault(messages[0].metadata.message_type, set()).add(request["name"])
            if request["name"] != "announce":
                replied.update(reply.get("fields", ()))
            return replies

        grid.send_and_receive = watch
        paper.strategy().start(grid)
    assert phases["train"] == {"centres", "request", "reply", "unmask", "assemble"}
    assert phases["evaluate"] == {"distances", "assign", "send_c", "send_s", "weigh"}
    assert replied == {"rows", "fullest", "counts", "ticket", "log_likelihood", "fingerprint"}


@pytest.mark.parametrize("step_name", ["assign", "send_s"])
def test_a_stopped_fit_resumes_but_not_on_other_data(tmp_path, step_name):
    rows, checkpoint = clustered(80, 3), tmp_path / "checkpoint"
    paper, pooled = (federation(tmp_path, rows, [2, 1], name) for name in ("paper", "pooled"))
    undisturbed = paper.relay
    paper.meddle("farm 01", step_name, lambda packet, deliver: None)
    with pytest.raises(FederationError, match="did not answer"):
        paper.fit(checkpoint=checkpoint)
    paper.relay = undisturbed
    paper.holdings["farm 01"].values[0, 0] += 1
    with pytest.raises(FederationError, match="'farm 01': The estimate was made from other"):
        paper.fit(checkpoint=checkpoint, resume=True)
    paper.holdings["farm 01"].values[0, 0] = rows[0, 2]
    paper.fit(checkpoint=checkpoint, resume=True)
    pooled.fit()
    assert_same_mixture(paper.model().mixture, pooled.model().mixture, 1e-9)


def test_farms_with_no_common_row_are_told_so(tmp_path):
    rows = clustered(20, 2)
    rows[:10, 0] = rows[10:, 1] = np.nan
    with pytest.raises(TooFewRowsError, match="no training rows in common"):
        federation(tmp_path, rows, [1, 1]).fit()


def test_a_farm_runs_it_only_if_its_owner_allows_it(tmp_path):
    paper = federation(tmp_path, clustered(20, 2), [1, 1])
    paper.policies["farm 01"] = Policy()
    with pytest.raises(FederationError, match="does not allow the protocol 'paper'"):
        paper.fit()


def test_a_stage_out_of_order_is_refused(tmp_path):
    paper = federation(tmp_path, clustered(20, 2), [1, 1])
    skip = lambda request: request.update(name="unmask")  # noqa: E731
    paper.meddle("farm 00", "reply", lambda packet, deliver: deliver(edited(packet, skip)))
    with pytest.raises(FederationError, match="'unmask' is out of order"):
        paper.fit()


def test_a_job_that_is_too_large_stops_before_its_first_step(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_EXCHANGE_BYTES", 1000)
    paper, step_names = federation(tmp_path, clustered(200, 2), [1, 1]), set()
    paper.relay = lambda _, packet, deliver: step_names.add(step_name_of(packet)) or deliver(packet)
    with pytest.raises(FederationError, match="GB in one exchange"):
        paper.fit()
    assert step_names == {"announce", "align", "scale", "close"}


def test_the_limits_admit_the_papers_size_and_estimate_a_larger_one():
    settings = settings_from({"model": {"n_components": 5}})
    session = Session(
        FIT, settings, 10, tuple(Member(str(k), (Part(str(k), 24, ()),)) for k in range(10))
    )
    limits.require_feasible_fit(session, 1000)
    with pytest.raises(RefusalError, match=r"relay 8\.6 GB"):
        limits.require_feasible_fit(session, 100_000)
    hurried = replace(settings, runtime=replace(settings.runtime, timeout=1))
    wide = replace(session, asked=hurried, members=(Member("a", (Part("a", 1000, ()),)),) * 2)
    with pytest.raises(RefusalError, match="about 30 s, and the time-out is 1 s"):
        limits.require_feasible_fit(wide, 1000)


@pytest.mark.parametrize("rows", [1, 2, 7, 1000, 1001, 1999, 3001])
def test_the_scalar_product_is_exact_and_masked(rows):
    x, y = np.random.default_rng(rows).normal(size=(2, rows, 3))
    seed, r = bytes(32), scalar_product.random_vectors(b"r" * 32, rows, np.ones(3))
    s_m = scalar_product.mask(seed, x, r)
    (s_n1,), s_n2 = scalar_product.answer(seed, [s_m], y)
    np.testing.assert_allclose(scalar_product.unmask(s_n1, s_n2, r), x.T @ y, rtol=0, atol=1e-9)
    assert s_n2.shape == (rows // 2, 3)
    assert rows == 1 or (s_m != x).all()
    heights = [len(block.matrix) for block in scalar_product.u_blocks(seed, rows)]
    assert max(heights) <= scalar_product.BLOCK_ROWS + 1
    assert (len(heights) == 1) == (rows <= 1000)


@pytest.mark.parametrize("count", range(2, 8))
def test_each_pair_of_farms_runs_one_scalar_product(count):
    farms = list(range(1, 2 * count, 2))
    pairs = [sorted([m, n]) for m in farms for n in scalar_product.partners(farms, m)]
    assert sorted(pairs) == [[m, n] for m in farms for n in farms if m < n]


def test_u_and_r_are_fresh_in_every_step_and_run(tmp_path, monkeypatch):
    secrets, mask = [], scalar_product.mask

    def spy(seed, x, r):
        secrets.extend([seed, np.sign(r).tobytes()])
        return mask(seed, x, r)

    monkeypatch.setattr(scalar_product, "mask", spy)
    paper = federation(tmp_path, clustered(200, 2), [1, 1], max_iter=1)
    paper.fit()
    paper.fit()
    assert len(set(secrets)) == len(secrets) == 8
