"""What crosses the grid in the blind protocol.

Each check passes on the real protocol, and fails when its own protection alone is taken away.
A check errs by chance less than once in a million runs.
"""

from collections import Counter
from functools import cached_property
from itertools import combinations, pairwise
from math import prod

import numpy as np
import pytest
from scipy.stats import kstest, spearmanr

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.audit.evidence import MessageReader
from flwr_vertical_gmm.audit.party_view import Party, PartyView
from flwr_vertical_gmm.audit.transcript import Recorder
from flwr_vertical_gmm.audit.trial import run_trial
from flwr_vertical_gmm.federation.node.holdings import ArrayHolding
from flwr_vertical_gmm.federation.server.listener import Listener
from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.mixture.moments import from_moments
from flwr_vertical_gmm.mixture.scaling import Scaling
from flwr_vertical_gmm.protocols.blind import precision
from flwr_vertical_gmm.protocols.blind.forecast import _ODDS_RING
from flwr_vertical_gmm.protocols.blind.iteration import Course
from flwr_vertical_gmm.protocols.blind.phase import Secrets
from flwr_vertical_gmm.secure import masking, products, sharing
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes, forecast_test_period
from tests.audit import faults
from tests.audit.small import small

WATCHED = (Secrets, Course)
READER = type("Reader", (MessageReader,), {"WATCHED": WATCHED})
KEYS = ("Secrets.group", "Course.rotation_key", "Dispatcher.private_key")


def recorded_forecast(trial, folder):
    holdings = {each.forecaster.farm.name: each for each in trial.witnesses}
    settings = trial.session.settings
    nodes = SimulatedNodes(folder / "nodes", holdings, settings)
    recorder = Recorder(folder / "forecast", lambda name: nodes.model_file(name).parent, WATCHED)
    with nodes.grid(recorder) as grid:
        forecast_test_period(grid, VerticalGMMStrategy(settings, nodes=len(nodes.names)))
    return recorder.transcripts[0]


class Run:
    """A recorded fit and forecast with two components, and each part as it was before masking."""

    def __init__(self, folder, threshold=1):
        settings = small(protocol={"threshold": threshold}, kmeans_rounds=1, max_iter=2)
        self.unmasked, masked = {}, masking.masked

        def noting(ring, part, *more):
            packed = masked(ring, part, *more)
            self.unmasked[packed] = ring, part.copy()
            return packed

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(masking, "masked", noting)
            farms, quiet = fleet.load(settings), Listener(on_round=lambda _: None)
            self.trial = trial = run_trial(settings, farms, folder, 1000, READER, quiet)
            self.forecast = recorded_forecast(trial, folder)
        self.fit, self.nodes = trial.fit, trial.session.everyone
        self.rows, self.width = trial.rows.shape
        self.rings = precision.Precision(self.rows, self.width, sharp=False)

    def opened(self, step, ring, size):
        parts = (self.fit.reply(step, node)["sum"] for node in self.nodes)
        return masking.total(ring, parts, (2, size))

    def letters(self, transcript, step_name):
        """With every node's keys."""
        party_view = PartyView(transcript, Party(tuple(self.nodes)))
        return list(party_view.letters(transcript.steps(step_name)[0]))

    @cached_property
    def e_steps(self):
        """What the strategy opens in each E-step."""
        return [self.opened(step, self.rings.forms, self.rows) for step in self.fit.steps("e_step")]

    @cached_property
    def log_odds(self):
        """Each E-step's first entry of a row against its second, up to a power of two."""
        ring = self.rings.forms
        return [ring.decode(ring.reduce(each[:, 0] - each[:, 1]), 0) for each in self.e_steps]

    @cached_property
    def true_log_odds(self):
        return self.trial.model.mixture.log_joint(self.trial.rows) @ [1, -1]

    @cached_property
    def estimates(self):
        """What the strategy reads from each M-step after k-means."""
        ring, size = self.rings.moments, products.triangle_size(self.width + 1)
        bits = precision.RESPONSIBILITY_BITS + precision.PRODUCT_BITS
        sums = [ring.decode(self.opened(s, ring, size), bits) for s in self.fit.steps("m_step")[1:]]
        return [from_moments(products.unfold(each, self.width + 1)) for each in sums]

    @cached_property
    def scaled_model(self):
        scaling = Scaling.of(self.trial.rows, self.trial.session.settings.model.reg_covar)
        return scaling.apply_to(self.trial.model.mixture)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"))


def on_the_circle(ring, elements):
    """Each element's place in the ring, from 0 to 1. Real data lies in the very middle."""
    return ring.decode(ring.reduce(elements), 0).ravel() / prod(ring.primes) + 0.5


def uniform(ring, elements):
    return kstest(on_the_circle(ring, elements), "uniform").pvalue > 1e-10


def unrelated(first, second):
    return abs(spearmanr(first, second).statistic) < 6.5 / np.sqrt(len(first))


def masks(run):
    """Every part of a secure sum that was sent, less what it would have been with no mask."""
    steps = run.fit.steps("align", "m_step", "e_step")
    replies = [run.fit.reply(step, node) for step in steps for node in run.nodes]
    sent = [reply["sum"] for reply in replies if "sum" in reply]
    for letter in run.letters(run.forecast, "collect"):
        sent += [each[key][1] for each in letter.fields["sums"] for key in ("odds", "means")]
    for packed in sent:
        ring, part = run.unmasked[packed]
        yield ring, ring.unpack(packed, part.shape[1:]) - part


def parts_are_masked(run):
    return all(uniform(*each) for each in masks(run))


def rows_are_offset(run):
    return all(uniform(run.rings.forms, each[:, 0]) for each in run.e_steps)


def offsets_are_fresh(run):
    places = [np.sort(on_the_circle(run.rings.forms, each[:, 0])) for each in run.e_steps]
    return all(np.median(np.abs(first - second)) > 1e-4 for first, second in pairwise(places))


def rows_are_shuffled(run):
    return unrelated(np.abs(run.log_odds[-1]), np.abs(run.true_log_odds))


def components_are_shuffled(run):
    """Rows are matched by the size of their log-odds. The signs must then say nothing."""
    seen, true = (each[np.abs(each).argsort()] for each in (run.log_odds[-1], run.true_log_odds))
    return unrelated(seen > 0, true > 0)


def shuffles_are_fresh(run):
    return all(unrelated(*np.abs(pair)) for pair in pairwise(run.log_odds))


def moments_are_rotated(run):
    gaps = np.abs(run.estimates[-1].covariances - run.scaled_model.covariances)
    return gaps.max(axis=(1, 2)).min() > 0.05


def components_are_rotated_apart(run):
    """One rotation for both would keep the angles between them."""

    def angles(mixture):
        (first, second), spreads = mixture.means, mixture.covariances
        return [first @ second, first @ spreads[1] @ first, np.sum(spreads[0] * spreads[1])]

    return not np.allclose(angles(run.estimates[-1]), angles(run.scaled_model), rtol=0, atol=1e-3)


def rotations_are_fresh(run):
    """EM moves the means little, so under one rotation they would keep their directions."""
    means = np.stack([each.means for each in run.estimates])
    directions = means / np.linalg.norm(means, axis=2, keepdims=True)
    return (directions[1:] * directions[:-1]).sum(axis=2).min() < 0.9


def strategy_holds_no_secret(run):
    """Look for keys, data, the model and forecasts in all that the strategy sent or received."""
    carried, secrets = [], [letter.fields["part"] for letter in run.letters(run.fit, "mark")]
    found = set()
    for transcript in (run.fit, run.forecast):
        for step in transcript.step_names:
            for node in run.nodes:
                messages = [transcript.request(step, node), transcript.reply(step, node)]
                carried.append(wire.encode({"both": messages}))
                held = transcript.secrets(step, node)
                secrets += [held[key] for key in KEYS if key in held]
                secrets += held.get("Dispatcher.channels", {"secrets": []})["secrets"]
                found |= held.keys()
    assert found > {*KEYS, "Dispatcher.channels"}
    numbers = [run.trial.rows[run.trial.rows % 1 > 0][:20]]
    for mixture in (run.trial.model.mixture, run.scaled_model):
        numbers += [mixture.means, mixture.covariances[:, 0]]
    numbers += [each.batches[-1][0].mixture.means[:5] for each in run.trial.witnesses]
    secrets += [number.tobytes() for each in numbers for number in each.ravel()]
    everything = b"".join(carried)
    return not any(secret in everything for secret in set(secrets))


CAUGHT_BY = {
    faults.no_mask: {parts_are_masked},
    faults.no_offset: {rows_are_offset, offsets_are_fresh},
    faults.no_shuffle: {rows_are_shuffled, components_are_shuffled, shuffles_are_fresh},
    faults.no_row_shuffle: {rows_are_shuffled, shuffles_are_fresh},
    faults.no_component_shuffle: {components_are_shuffled},
    faults.no_rotation: {
        moments_are_rotated,
        components_are_rotated_apart,
        rotations_are_fresh,
        strategy_holds_no_secret,
    },
    faults.one_rotation_for_all_components: {components_are_rotated_apart},
    faults.the_same_rotations_in_every_step: {rotations_are_fresh},
    faults.the_same_shuffle_and_offsets_in_every_step: {offsets_are_fresh, shuffles_are_fresh},
    faults.no_seal: {strategy_holds_no_secret},
}
CHECKS = sorted(set().union(*CAUGHT_BY.values()), key=lambda check: check.__name__)


@pytest.mark.parametrize("check", CHECKS)
def test_the_real_protocol_passes(run, check):
    assert check(run)


@pytest.mark.slow
@pytest.mark.parametrize("fault", CAUGHT_BY)
def test_a_fault_fails_its_own_checks_and_no_others(tmp_path, monkeypatch, fault):
    fault(monkeypatch)
    broken = Run(tmp_path)
    assert {check for check in CHECKS if not check(broken)} == CAUGHT_BY[fault]


def test_no_mask_serves_twice(run):
    firsts = [ring.reduce(mask).reshape(ring.size, -1)[0, :3] for ring, mask in masks(run)]
    assert len(np.unique(firsts, axis=0)) == len(firsts) > 40


def test_the_checks_read_the_real_log_odds_and_moments(run):
    seen, true = np.sort(np.abs(run.log_odds[-1])), np.sort(np.abs(run.true_log_odds))
    np.testing.assert_allclose(seen * true.sum() / seen.sum(), true, atol=1e-3)
    spectra = [np.linalg.eigvalsh(m.covariances) for m in (run.estimates[-1], run.scaled_model)]
    np.testing.assert_allclose(*spectra, rtol=1e-4)


def test_in_a_forecast_the_strategy_gets_only_ciphertext(run):
    party_view = PartyView(run.forecast, Party(strategy=True))
    steps = run.forecast.steps("attend", "offer", "condition", "collect")
    assert [party_view.replies(step) for step in steps] == [{node: {} for node in run.nodes}] * 4
    assert not [letter for step in steps for letter in party_view.letters(step)]
    assert run.letters(run.forecast, "collect")


def dealings(run):
    """Each shared quantity's ring, and its shares by holder."""
    for ring, transcript, step_name in (
        (run.rings.forms, run.fit, "store"),
        (_ODDS_RING, run.forecast, "condition"),
    ):
        letters = run.letters(transcript, step_name)
        for farm in run.trial.session.owners:
            own = {node: fields.get("share") for sender, node, fields in letters if sender == farm}
            yield ring, {node: share for node, share in own.items() if share}
    for ring, step_name in ((run.rings.moments, "m_step"), (run.rings.forms, "e_step")):
        step = run.fit.steps(step_name)[-1]
        yield ring, {node: run.fit.request(step, node)["fields"]["share"] for node in run.nodes}


def interpolations(run, count):
    """Whether each `count` shares of each quantity interpolate to uniform elements."""
    for ring, shares in dealings(run):
        shape = (max(map(len, shares.values())) // (3 * ring.size),)
        held = {node: sharing.receive(ring, share, shape) for node, share in shares.items()}
        for nodes in combinations(held, count):
            yield uniform(ring, sum(sharing.summand(ring, held[n], n, nodes) for n in nodes))


def test_t_shares_are_uniform_and_one_more_is_not(tmp_path):
    run = Run(tmp_path, threshold=2)
    assert set(interpolations(run, 1)) == set(interpolations(run, 2)) == {True}
    assert set(interpolations(run, 3)) == {False}


@pytest.mark.slow
def test_shares_of_too_low_a_degree_are_caught(tmp_path, monkeypatch):
    faults.too_low_a_degree(monkeypatch)
    assert set(interpolations(Run(tmp_path, threshold=2), 2)) == {False}


@pytest.mark.parametrize("iterations", [1, 4])
def test_an_iteration_takes_exactly_two_exchanges(tmp_path, iterations):
    settings, sent = small(max_iter=iterations, layout={"end": "2024-01-01"}), Counter()
    columns = np.random.default_rng(0).normal(size=(4, 100, 2))
    holdings = {f"farm {k}": ArrayHolding(each) for k, each in enumerate(columns)}
    strategy = VerticalGMMStrategy(settings, nodes=4, on_round=lambda _: None)

    def count(message, _):
        sent[message.metadata.group_id, message.metadata.message_type] += 1

    with SimulatedNodes(tmp_path, holdings, settings).grid(count) as grid:
        strategy.start(grid)
    rounds = settings.model.kmeans_rounds + 1 + iterations
    # Seven exchanges set a fit up and two end it, however long it is.
    expected = {(str(k + 1), phase): 4 for k in range(rounds) for phase in ("train", "evaluate")}
    assert sent == {**expected, ("", "query"): 4 * 9}
    assert strategy.traffic()["exchanges"] == 2 * rounds + 9
