"""The noise on forecasts, measured on what farms really receive."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from flwr_vertical_gmm.federation.server.strategy import VerticalGMMStrategy
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.model import FarmModel
from flwr_vertical_gmm.protocols.blind.forecast_noise import SPREAD_FLOOR
from flwr_vertical_gmm.secure.identity import Identity
from flwr_vertical_gmm.simulation import fleet
from flwr_vertical_gmm.simulation.nodes import SimulatedNodes
from tests.audit.small import small

# The forecast's committee is the first three farms, so both kinds of target are here.
FARMS, HOURS = 4, 3000


class Farm:
    """A holding that keeps what it put in and what it got."""

    def __init__(self, forecaster):
        self.forecaster, self.table, self.answers = forecaster, forecaster.table, []

    def current(self, model, times):
        self.values = self.forecaster.current(model, times)
        return self.values

    def receive(self, model, answers):
        self.answers += answers


class Federation:
    def __init__(self, folder):
        settings = small(FARMS, days=130, layout={"horizons": [1, 3]}, reg_covar=0.01)
        farms = fleet.load(settings).farms
        self.settings = fleet.scheduled(settings, farms)
        self.farms = {farm.name: Farm(Forecaster(farm)) for farm in farms}
        self.nodes = SimulatedNodes(folder, self.farms, self.settings)
        with self.nodes.grid() as grid:
            VerticalGMMStrategy(self.settings, nodes=FARMS, on_round=lambda _: None).start(grid)
        self.model = FarmModel.load(self.nodes.model_file(farms[0].name))

    def ask(self, noise=None, hours=range(HOURS)):
        """Each farm's mixture. None is the default noise."""
        protocol = replace(self.settings.protocol, forecast_noise=noise)
        strategy = VerticalGMMStrategy(replace(self.settings, protocol=protocol), nodes=FARMS)
        start = self.settings.layout.start_time
        with self.nodes.grid() as grid:
            strategy.forecast(grid, start + 3600 * hours[0], start + 3600 * hours[-1])
        return [each.answers.pop().mixture for each in self.farms.values()]

    def exact(self):
        """Plain conditioning, at the issue times that were last asked for."""
        views = [self.model.view(name, 0) for name in self.farms]
        given = [column for view in views for column in view.given]
        values = np.hstack([each.values for each in self.farms.values()])[:, given]
        return [self.model.mixture.condition(given, values, view.targets) for view in views]

    def units(self):
        """For each farm, (J, K) what the level of noise is relative to."""
        weights, means, covariances = vars(self.model.mixture).values()
        squares = np.diagonal(covariances, axis1=1, axis2=2) + np.square(means - weights @ means)
        whole = np.sqrt(weights @ squares)
        return [
            np.maximum(
                exact.scales[0], SPREAD_FLOOR * whole[list(self.model.view(name, 0).targets)]
            )
            for name, exact in zip(self.farms, self.exact(), strict=True)
        ]

    def noises(self, noise):
        """(farms, 5, hours) on the log-odds and four means, over the size that they should have."""
        level, found = 0.1 if noise is None else noise, []
        answers = self.ask(noise)
        for noisy, exact, units in zip(answers, self.exact(), self.units(), strict=True):
            on_odds = (log_odds(noisy) - log_odds(exact)) / (4 * np.sqrt(2))
            on_means = ((noisy.means - exact.means) / units).reshape(HOURS, -1)
            found.append(np.vstack([on_odds, *on_means.T]) / level)
        return np.stack(found)


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    return Federation(tmp_path_factory.mktemp("federation"))


def log_odds(mixture):
    return np.log(mixture.weights) @ [1, -1]


def numbers(mixture):
    return np.column_stack([log_odds(mixture), mixture.means.reshape(len(mixture), -1)])


@pytest.mark.parametrize("noise", [None, 0.4])
def test_the_noise_is_normal_and_of_the_stated_size(federation, noise):
    noises = federation.noises(noise)
    # Six standard errors. One node's part too few would be 18 % off.
    np.testing.assert_allclose(noises.std(axis=2), 1, atol=6 / np.sqrt(2 * HOURS))
    assert kstest(noises.ravel(), "norm").pvalue > 1e-9


def test_no_noise_can_be_cancelled_with_another(federation):
    """Between farms, components, horizons, levels and successive times."""
    noises = np.concatenate([federation.noises(0.1), federation.noises(0.2)]).reshape(-1, HOURS)
    correlations = np.corrcoef(np.vstack([noises[:, 1:], noises[:, :-1]]))
    assert np.abs(correlations - np.eye(len(correlations))).max() < 6.5 / np.sqrt(HOURS)


def test_the_variances_widen_by_the_noise(federation):
    answers = federation.ask(0.5, range(5))
    for noisy, exact, units in zip(answers, federation.exact(), federation.units(), strict=True):
        widening = np.square(0.5 * units)[:, None] * np.eye(2)
        np.testing.assert_allclose(noisy.covariances, exact.covariances + widening)


def test_no_noise_gives_the_exact_conditional_mixture(federation):
    for found, exact in zip(federation.ask(0.0, range(300)), federation.exact(), strict=True):
        np.testing.assert_allclose(numbers(found), numbers(exact), rtol=0, atol=1e-7)
        np.testing.assert_allclose(found.covariances, exact.covariances, rtol=1e-12)


@pytest.mark.parametrize("again", [range(100), range(40, 60), range(99, 300), range(7, 8)])
def test_asking_again_gives_the_same_answer_in_any_batch(federation, again):
    both = range(again[0], min(100, again[-1] + 1))
    first, second = federation.ask(hours=range(100)), federation.ask(hours=again)
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(numbers(one)[both], numbers(other)[: len(both)])


@pytest.mark.parametrize("changed", range(3))
def test_a_node_adds_noise_for_the_others_and_none_for_itself(federation, monkeypatch, changed):
    before, name = federation.ask(hours=range(50)), list(federation.farms)[changed]
    key = Identity.key
    monkeypatch.setattr(
        Identity, "key", lambda self, purpose: key(self, purpose + "!" * (self.name == name))
    )
    after = federation.ask(hours=range(50))
    moves = [
        np.abs(numbers(a) - numbers(b)).max(axis=0) for a, b in zip(before, after, strict=True)
    ]
    assert moves.pop(changed).max() < 1e-10
    assert np.min(moves) > 1e-3
