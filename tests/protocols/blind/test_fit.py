"""The blind fit and forecast against plain arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from flwr_vertical_gmm import ArrayHolding, FarmModel, FederationError
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from flwr_vertical_gmm.mixture import moments
from flwr_vertical_gmm.model import Part
from flwr_vertical_gmm.protocols.blind import memory
from flwr_vertical_gmm.protocols.blind.committees import Committees, committee_count
from flwr_vertical_gmm.protocols.session import Pass
from flwr_vertical_gmm.settings import LayoutSettings
from flwr_vertical_gmm.settings.layout import iso, seconds
from tests.harness import Federation, assert_same_mixture, clustered, step_name_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
EXACT = {"forecast_noise": 0}


def assert_plain_conditioning(model, answers, values_at):
    """Return how many issue times were compared."""
    for answer in answers:
        present = [part.name for part in model.parts if part.name not in answer.missing]
        given = [column for name in present for column in model.view(name, answer.view).given]
        targets = model.view(model.name, answer.view).targets
        expected = model.mixture.condition(given, values_at(answer.times)[:, given], targets)
        assert_same_mixture(answer.mixture, expected)
    return sum(len(answer.times) for answer in answers)


@pytest.mark.parametrize(
    ("widths", "helpers", "threshold"),
    [
        ([2, 3], 2, None),
        ([3, 2, 4], 1, None),
        pytest.param([2] * 13, 0, None, marks=pytest.mark.slow),
        ([2] * 9, 0, 1),
    ],
    ids=["2 farms", "3 farms", "13 farms", "2 committees"],
)
def test_fit_and_forecast_equal_the_pooled_ones(tmp_path, widths, helpers, threshold):
    rows = clustered(601, sum(widths))
    rows[10:30, 0] = rows[25:40, -2] = np.nan
    model = {"n_components": 2, "max_iter": 4, "tol": 0}
    protocol = {**EXACT, "threshold": threshold}
    blind = Federation.of(tmp_path / "b", rows, widths, helpers, model=model, protocol=protocol)
    pooled = Federation.of(tmp_path / "p", rows, widths, model=model, protocol={"name": "pooled"})
    found, expected = blind.fit().outcome, pooled.fit().outcome
    assert found.rows == expected.rows == 571
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert_same_mixture(blind.model().mixture, pooled.model().mixture)
    assert len({blind.model(name).fingerprint for name in blind.names}) == 1

    for federation in (blind, pooled):
        federation.forecast(0, 99)
        for name in federation.names[: len(widths)]:
            answers = federation.holdings[name].answers
            compared = assert_plain_conditioning(federation.model(name), answers, rows.__getitem__)
            assert compared == (95 if len(widths) == 2 else 100)
            assert ("farm 00",) in [answer.missing for answer in answers]


@pytest.mark.slow
@pytest.mark.parametrize("select", ["bic", "heldout"])
def test_the_protocol_finds_the_number_of_components(tmp_path, select):
    rows = clustered(1000, 8)
    rows[::2] += 4
    model = {"n_components": 3, "select": select, "max_iter": 3, "kmeans_rounds": 2}
    blind = Federation.of(tmp_path / "b", rows, [1] * 8, model=model, protocol={"threshold": 1})
    pooled = Federation.of(tmp_path / "p", rows, [1] * 8, model=model, protocol={"name": "pooled"})
    found, expected = blind.fit().outcome, pooled.fit().outcome
    assert found.scores == pytest.approx(expected.scores, rel=1e-7)
    assert found.n_components == min(found.scores, key=found.scores.get) > 1
    assert found.rows == 1000
    assert_same_mixture(blind.model().mixture, pooled.model().mixture)
    plain = GaussianMixture(1, reg_covar=1e-3).fit(rows if select == "bic" else rows[:800])
    one = plain.bic(rows) if select == "bic" else -plain.score(rows[800:])
    assert found.scores[1] == pytest.approx(one, rel=1e-7)


def test_one_row_that_holds_nearly_all_the_variance_overflows_nothing(tmp_path):
    rows = clustered(2000, 4) / 100
    rows[7] = 20
    model = {"n_components": 2, "max_iter": 2, "reg_covar": 1e-4}
    holdings = {f"party {k}": ArrayHolding(rows[:, [k]]) for k in range(4)}
    blind = Federation(tmp_path / "b", holdings, model=model, protocol={"min_component_rows": 0})
    pooled = Federation(tmp_path / "p", holdings, model=model, protocol={"name": "pooled"})
    assert blind.fit().outcome.lower_bound == pytest.approx(
        pooled.fit().outcome.lower_bound, abs=1e-6
    )
    assert_same_mixture(blind.model().mixture, pooled.model().mixture)


def test_a_component_of_a_few_rows_is_never_released(tmp_path):
    rows = clustered(300, 4)
    rows[:3] += 100
    holdings = {f"party {k}": ArrayHolding(rows[:, [k]]) for k in range(4)}
    federation, step_names = Federation(tmp_path, holdings), []
    federation.relay = lambda _, packet, deliver: (
        step_names.append(step_name_of(packet)) or deliver(packet)
    )
    with pytest.raises(FederationError, match=r"fewer than 4 rows.*fewer components"):
        federation.fit()
    assert "e_step" in step_names
    assert "release" not in step_names
    assert not list(tmp_path.glob("*/model*"))


@pytest.mark.parametrize("components", [1, 2])
def test_a_forecast_holds_50_standard_deviations_away(tmp_path, components):
    rows = clustered(300, 8)
    model = {"n_components": components, "max_iter": 2}
    federation = Federation.of(tmp_path, rows, [2] * 4, model=model, protocol=EXACT)
    federation.fit()
    rows[:2] = 50 * rows.std(axis=0) * [[1], [-1]]
    for k, holding in enumerate(federation.holdings.values()):
        holding.values = rows[:, 2 * k : 2 * k + 2]
    federation.forecast(0, 1)
    answers = federation.holdings["farm 00"].answers
    assert assert_plain_conditioning(federation.model(), answers, rows.__getitem__) == 2


@pytest.mark.parametrize(("first", "last"), [(0, 23), (0, 19), (19, 23), (7, 8)])
def test_committees_cover_each_row_of_a_pass_once(first, last):
    committees, rows = Committees(1, 4, 3), np.arange(23)
    seen = []
    for node in (0, 5, 11):
        held, of_pass = committees.rows_in(node, Pass(2, first, last))
        np.testing.assert_array_equal(rows[committees.rows(node)][held], rows[first:last][of_pass])
        seen += list(rows[first:last][of_pass])
    assert sorted(seen) == list(range(first, last))


@pytest.mark.parametrize(("rows", "count"), [(100, 1), (8760, 3), (87_600, 10)])
def test_a_hundred_farms_form_as_many_committees_as_the_rows_keep_busy(rows, count):
    assert committee_count(100, 10, rows, 700) == count


def test_a_fit_that_cannot_fit_is_refused_before_any_data_is_shared(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_available", lambda: 100_000)
    federation, step_names, sizes = Federation.of(tmp_path, clustered(300, 8), [2] * 4), [], []

    def relay(_, packet, deliver):
        step_names.append(step_name_of(packet))
        reply = deliver(packet)
        sizes.append(len(reply.body) * (step_names[-1] == "share"))
        return reply

    federation.relay = relay
    with pytest.raises(FederationError, match=r"300 rows by 8 columns need about .* GB"):
        federation.fit()
    assert step_names[-5:] == ["share"] + ["close"] * 4
    assert max(sizes) < 100


class RealFarm:
    def __init__(self, farm):
        forecaster = Forecaster(farm)
        self.table, self.current = forecaster.table, forecaster.current

    def receive(self, model, answers):
        self.answers = answers


def thirteen(farms):
    """Three more farms: the first three, as they were 100 days earlier."""
    later = [replace(f, name=f"{f.name} 2", power=np.roll(f.power, 2400)) for f in farms[:3]]
    return [*farms, *later]


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", [{"lags": 2, "horizons": [1]}, {"periods": 24}], ids=["windows", "days"]
)
@pytest.mark.parametrize("count", [2, 3, 10, 13])
def test_real_farms_get_scikit_learns_model(tmp_path, real_data, layout, count):
    fleet = load_fleet(real_data / "nz/hourly.csv", real_data / "nz/capacities.csv").farms
    farms = sorted(thirteen(fleet)[:count], key=lambda farm: farm.name)
    layout = {
        **layout,
        "gaps": "drop",
        "stage": "none",
        "start": iso(farms[0].times[0]),
        "end": "2024-01-01",
    }
    tables = [Forecaster(farm).table(LayoutSettings(**layout)) for farm in farms]
    common = sorted(set.intersection(*(set(table.slots) for table in tables)))
    rows = np.hstack([table.values[np.isin(table.slots, common)] for table in tables])
    thirds = np.argsort(np.argsort(rows.mean(axis=1))) * 3 // len(rows)
    start = moments.estimate(rows, moments.one_hot(thirds, 3), 1e-3)
    model = {"n_components": 3, "max_iter": 30, "tol": 0, "reg_covar": 1e-4}
    expected = GaussianMixture(
        **model,
        weights_init=start.weights,
        means_init=start.means,
        precisions_init=np.linalg.inv(start.covariances),
    ).fit(rows)

    holdings = {farm.name: RealFarm(farm) for farm in farms} | {
        f"~{k}": None for k in range(4 - count)
    }
    federation = Federation(
        tmp_path, holdings, layout=layout, model={**model, "warm_start": True}, protocol=EXACT
    )
    parts = tuple(
        Part(f.name, t.values.shape[1], t.views) for f, t in zip(farms, tables, strict=True)
    )
    for name in holdings:
        FarmModel(name, start, parts, federation.settings.layout).save(
            tmp_path / name / "model.npz"
        )
    outcome = federation.fit().outcome
    assert (outcome.n_iter, outcome.rows) == (30, len(rows))
    assert outcome.lower_bound == pytest.approx(expected.lower_bound_, abs=1e-6)
    assert_same_mixture(federation.model().mixture, expected)

    def values_at(times):
        return np.hstack([holdings[f.name].current(federation.model(f.name), times) for f in farms])

    issued = federation.forecast(seconds("2024-03-01"), seconds("2024-03-03")).times
    for farm in (farms[0], farms[-1]):
        model, answers = federation.model(farm.name), holdings[farm.name].answers
        assert assert_plain_conditioning(model, answers, values_at) == len(issued) >= 46
