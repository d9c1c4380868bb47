"""The fit that needs no trust in the strategy."""

from dataclasses import replace
from math import isnan, prod

import numpy as np
import pytest
from scipy.stats import kstest
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import FederationError, Policy, wire
from flwr_vertical_gmm.protocols.blind.filling import FILLING_RING
from flwr_vertical_gmm.protocols.blind.precision import Precision
from flwr_vertical_gmm.protocols.blind.setup import SLOT_RING
from flwr_vertical_gmm.secure import masking, sealed_sum
from flwr_vertical_gmm.settings import ModelSettings
from tests.harness import HOURLY, Federation, assert_same_mixture, correlated, edited, step_name_of

WARY = Policy(trust_coordinator=False)


def wary(folder, rows, width=2, **groups):
    groups = {"layout": {**HOURLY, "gaps": "fill"}, "model": {"n_components": 1}, **groups}
    federation = Federation.of(folder, rows, [width] * 4, **groups)
    federation.policies = dict.fromkeys(federation.names, WARY)
    return federation


def gappy(rows=700, columns=8):
    values = correlated(rows, columns)
    values[100:200, 0] = values[300:330] = np.nan
    return values


def test_it_equals_scikit_learn_in_ten_exchanges_at_most(tmp_path):
    rows = correlated(800, 8)
    federation = wary(tmp_path, rows).with_policies(blur=0)
    federation.settings.model = ModelSettings()
    strategy = federation.fit()
    assert strategy.traffic()["exchanges"] == 10
    assert "'farm 03' will not trust the coordinator" in strategy.outcome.notes[0]
    assert strategy.outcome.converged
    assert isnan(strategy.outcome.log_likelihood)
    assert_same_mixture(federation.model().mixture, GaussianMixture(reg_covar=1e-3).fit(rows))


def test_a_trusted_strategy_is_told_the_likelihood(tmp_path):
    rows = correlated(800, 8)
    outcome = Federation.of(tmp_path, rows, [2] * 4, model={"n_components": 1}).fit().outcome
    expected = GaussianMixture(reg_covar=1e-3).fit(rows)
    assert outcome.log_likelihood == pytest.approx(expected.score(rows), abs=1e-6)
    assert (outcome.n_iter, outcome.converged) == (expected.n_iter_, True)


def test_one_wary_node_keeps_the_likelihood_from_the_strategy(tmp_path):
    federation = Federation.of(tmp_path, correlated(800, 8), [2] * 4, model={"n_components": 1})
    federation.policies["farm 02"] = replace(
        federation.policies["farm 02"], trust_coordinator=False
    )
    replies = []
    federation.relay = lambda _, packet, deliver: replies.append(deliver(packet)) or replies[-1]
    federation.fit()
    assert not any(b"likelihoods" in each.body for each in replies)


def test_a_refit_works_without_trust(tmp_path):
    rows = correlated(2400, 8)
    federation = wary(tmp_path, rows[:800], model={"n_components": 1, "max_iter": 1})
    federation.policies = dict.fromkeys(federation.names, Policy())
    federation.fit()
    federation.policies["farm 01"] = WARY
    federation.with_policies(blur=0).hold(rows)
    federation.settings.model = ModelSettings(warm_start=True)
    federation.fit()
    assert_same_mixture(federation.model().mixture, GaussianMixture(reg_covar=1e-3).fit(rows))


def test_an_owner_can_keep_to_one_component(tmp_path):
    federation, steps = wary(tmp_path, correlated(800, 8), model={"n_components": 2}), set()
    federation.policies = federation.policies | {"farm 02": replace(WARY, max_components=1)}
    federation.relay = lambda _, packet, deliver: steps.add(step_name_of(packet)) or deliver(packet)
    with pytest.raises(FederationError, match=r"'farm 02'.*max_components is 1"):
        federation.fit()
    assert steps == {"announce", "close"}


def test_the_steps_of_several_components_are_refused(tmp_path):
    federation = wary(tmp_path, correlated(800, 8))
    to_store = lambda packet, deliver: deliver(edited(packet, lambda r: r.update(name="store")))  # noqa: E731
    federation.meddle("farm 01", "product", to_store)
    with pytest.raises(FederationError, match="'store' is out of order"):
        federation.fit()


def received(folder):
    """Each step's replies, in a fit with gaps."""
    federation, replies = wary(folder, gappy(800, 32), width=8), {}
    federation.policies = dict.fromkeys(federation.names, replace(WARY, values_per_equation=0))

    def relay(name, packet, deliver):
        reply = deliver(packet)
        replies.setdefault(step_name_of(packet), []).append(wire.decode(reply.body))
        return reply

    federation.relay = relay
    federation.fit()
    return replies


def sums_are_uniform(replies):
    """For each sum, whether every part and the total are."""
    rings = {
        "align": SLOT_RING,
        "pilot": FILLING_RING,
        "product": Precision(770, 32, False).product,
    }
    for name, ring in rings.items():
        parts = [each["fields"]["sum"] for each in replies[name] if "sum" in each["fields"]]
        shape = (len(parts[0]) // 3 // ring.size,)
        every = [*(ring.unpack(part, shape) for part in parts), masking.total(ring, parts, shape)]
        places = [ring.decode(each, 0) / prod(ring.primes) + 0.5 for each in every]
        # Zeros among uniform elements would count rows, and so would repeated ones.
        distinct = all(len(np.unique(each)) > 0.99 * len(each) for each in places)
        yield distinct and all(kstest(each, "uniform").pvalue > 1e-10 for each in places)


def test_all_that_the_strategy_receives_is_uniform_or_a_size(tmp_path):
    replies = received(tmp_path)
    assert all(sums_are_uniform(replies))
    later = [reply for name, each in replies.items() if name != "announce" for reply in each]
    fields = {key for reply in later for key in reply.get("fields", {})}
    assert fields == {"sum", "primes", "rows", "fullest", "fills", "fingerprint"}
    mail = b"".join(sealed for reply in later for _, sealed in reply.get("mail", []))
    counts = np.bincount(np.frombuffer(mail, np.uint8))
    assert np.abs(counts / counts.mean() - 1).max() < 7 / np.sqrt(counts.mean())


def test_that_check_fails_without_the_pad(tmp_path, monkeypatch):
    monkeypatch.setattr(sealed_sum, "_pad", lambda ring, size, key: np.zeros((ring.size, size)))
    assert not any(sums_are_uniform(received(tmp_path)))
